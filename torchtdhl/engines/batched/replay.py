"""Run a block of steps: eagerly, or by replaying a CUDA graph."""

import logging
import threading
from collections.abc import Callable

import torch

from torchtdhl.engines.batched.simulation import Simulation

log = logging.getLogger("torchtdhl")

# PyTorch allows one capture at a time in a process, and a sweep has a thread per GPU.
_CAPTURE_LOCK = threading.Lock()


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
        with _CAPTURE_LOCK, torch.cuda.stream(self._stream), capture:
            block()
        return graph.replay


class BlockRunner:
    """Each call advances the simulation by one block. Make a new one when its buffers change."""

    def __init__(self, simulation: Simulation, capture: CudaCapture | None) -> None:
        self._simulation = simulation
        self._capture = capture
        self._replay: Callable[[], None] | None = None if capture else simulation.run_block

    def __call__(self) -> None:
        if self._replay is not None:
            self._replay()
            return
        assert self._capture is not None
        # The first block is both real work and the warm-up. Recording executes nothing.
        block = self._replay = self._simulation.run_block
        before = list(self._simulation.buffers())
        self._capture.warm_up(block)
        if list(map(id, before)) != list(map(id, self._simulation.buffers())):
            log.warning(
                "A module replaces a buffer instead of updating it in place: no CUDA graph."
            )
            return
        try:
            self._replay = self._capture.record(block)
        except torch.OutOfMemoryError:
            raise
        except RuntimeError as error:
            log.warning("No CUDA graph could be captured, so steps run eagerly: %s", error)
