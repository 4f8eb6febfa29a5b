"""Run a block of steps: eagerly, or by replaying a CUDA graph."""

import threading
from collections.abc import Callable, Iterable

import torch

from torchtdhl.engines.batched.simulation import Simulation
from torchtdhl.errors import first_line, warn_once
from torchtdhl.usercode.edits.link import has_users_hooks
from torchtdhl.usercode.edits.side_effects import SideEffects

# PyTorch allows one capture at a time in a process, and a sweep has a thread per GPU.
_CAPTURE_LOCK = threading.Lock()
_device_locks: dict[torch.device, threading.Lock] = {}


def device_lock(device: torch.device) -> threading.Lock:
    """Held during a capture on a GPU, and by whatever would spoil one."""
    if device == torch.device("cuda"):
        device = torch.device("cuda", torch.cuda.current_device())
    return _device_locks.setdefault(device, threading.Lock())


class CudaCapture:
    """PyTorch's recipe: warm up on a side stream, then capture on a side stream.

    Noise is drawn outside the graph, so no generator has to be registered with it.
    """

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._stream = torch.cuda.Stream(device)

    def warm_up(self, block: Callable[[], None]) -> None:
        main = torch.cuda.current_stream(self._device)
        self._stream.wait_stream(main)
        with torch.cuda.stream(self._stream):
            block()
        main.wait_stream(self._stream)

    def record(self, block: Callable[[], None]) -> Callable[[], None]:
        graph = torch.cuda.CUDAGraph()
        capture = torch.cuda.graph(graph, stream=self._stream, capture_error_mode="thread_local")
        # The outer stream context restores the current stream even if ending the capture fails.
        with device_lock(self._device), _CAPTURE_LOCK, torch.cuda.stream(self._stream), capture:
            block()
        return graph.replay


class BlockRunner:
    """Each call advances the simulation by one block. Make a new one when its buffers change."""

    def __init__(self, simulation: Simulation, capture: CudaCapture | None) -> None:
        self._simulation = simulation
        self._capture = capture
        self._replay: Callable[[], None] | None = None
        # What the first block did besides changing tensors, as in `SideEffects`.
        self.side_effect: str | None = None
        # None once a graph is captured.
        self.why_no_graph: str | None = "none was asked for"

    def __call__(self) -> None:
        if self._replay is not None:
            self._replay()
            return
        # The first block is both real work and the warm-up. Recording executes nothing.
        simulation, self._replay = self._simulation, self._simulation.run_block
        if self._capture is None:
            self._watched_block()
            return
        # Held, so that a new buffer cannot be given the address of an old one.
        buffers_before = [values.detach() for values in simulation.buffers()]
        self._capture.warm_up(self._watched_block)
        if any(map(has_users_hooks, simulation.modules())):
            self.why_no_graph = "one would not call a module's forward hook"
        elif _addresses(buffers_before) != _addresses(simulation.buffers()):
            self.why_no_graph = "a module replaces a buffer instead of updating it in place"
        elif self.side_effect:
            self.why_no_graph = f"a module {self.side_effect}"
        else:
            self._record(self._capture)
        if self.why_no_graph:
            warn_once(f"No CUDA graph is used, as {self.why_no_graph}. Steps run eagerly.")

    def _watched_block(self) -> None:
        # The package's own modules are known to keep no state in Python.
        if self._simulation.first_change() is None:
            self._simulation.run_block()
            return
        with SideEffects(self._simulation) as effects:
            self._simulation.run_block()
        self.side_effect = effects.first

    def _record(self, capture: CudaCapture) -> None:
        try:
            self._replay = capture.record(self._simulation.run_block)
            self.why_no_graph = None
        except torch.OutOfMemoryError:
            raise
        except RuntimeError as error:
            self.why_no_graph = f"its capture failed ({first_line(error)})"


def _addresses(tensors: Iterable[torch.Tensor]) -> list[int]:
    return [values.data_ptr() for values in tensors if values.layout == torch.strided]
