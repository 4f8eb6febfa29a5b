"""The noise that goes into blocks and the ticks that come out, with no work per agent and block."""

import numpy as np
import torch
from torch import Tensor

from torchtdhl._base.torch_state import to_device
from torchtdhl.engines.noise import NoiseStream

_DRAWS_PER_AGENT = 2**15


class NoiseBank:
    """Each slot draws many blocks at once: a number that depends on nothing but the model."""

    def __init__(self, block: Tensor) -> None:
        self._depth = max(1, _DRAWS_PER_AGENT // block[0].numel())
        self._blocks = block.new_zeros(len(block), self._depth, *block.shape[1:])
        self._streams: list[NoiseStream | None] = [None] * len(block)
        self._next = np.zeros(len(block), dtype=np.int64)

    def open(self, slot: int, stream: NoiseStream) -> None:
        self._streams[slot], self._next[slot] = stream, self._depth

    def fill(self, out: Tensor, busy: np.ndarray) -> None:
        for slot in np.flatnonzero(busy & (self._next == self._depth)).tolist():
            stream = self._streams[slot]
            assert stream is not None
            stream(self._blocks[slot].flatten(0, 1))
        self._next %= self._depth
        rows = to_device(self._next + self._depth * np.arange(len(out)), out.device)
        torch.index_select(self._blocks.flatten(0, 1), 0, rows, out=out)
        self._next += busy

    def keep(self, slots: np.ndarray) -> None:
        self._blocks, self._next = self._blocks[slots.tolist()], self._next[slots]
        self._streams = [self._streams[slot] for slot in slots]


class Download:
    """Copies of some tensors, on their way to the host. Only `wait` waits for a GPU."""

    def __init__(self, tensors: dict[str, Tensor], device: torch.device) -> None:
        self._arrived = None
        if device.type != "cuda":
            self._copies = {name: values.clone() for name, values in tensors.items()}
            return
        self._copies = {}
        for name, values in tensors.items():
            pinned = torch.empty(values.shape, dtype=values.dtype, device="cpu", pin_memory=True)
            self._copies[name] = pinned.copy_(values, non_blocking=True)
        self._arrived = torch.cuda.current_stream(device).record_event()

    def wait(self) -> dict[str, np.ndarray]:
        if self._arrived is not None:
            self._arrived.synchronize()
        return {name: values.numpy() for name, values in self._copies.items()}


class TickLog:
    """The blocks of each slot's trial so far."""

    def __init__(self, block: Tensor) -> None:
        self._blocks = np.empty((len(block), 8, *block.shape[1:]), dtype=np.float32)
        self._filled = np.zeros(len(block), dtype=np.int64)

    def add(self, ticks: np.ndarray, busy: np.ndarray) -> None:
        if self._filled.max() == self._blocks.shape[1]:
            self._blocks = np.concatenate([self._blocks, np.empty_like(self._blocks)], axis=1)
        self._blocks[np.arange(len(ticks)), self._filled] = ticks
        self._filled += busy

    def take(self, slot: int, unused: int) -> np.ndarray:
        """The slot's ticks, less the last `unused` of them and the flag that ends each."""
        ticks = self._blocks[slot, : self._filled[slot]].reshape(-1, self._blocks.shape[-1])
        self._filled[slot] = 0
        return ticks[: len(ticks) - unused, :-1].copy()

    def keep(self, slots: np.ndarray) -> None:
        self._blocks, self._filled = self._blocks[slots], self._filled[slots]
