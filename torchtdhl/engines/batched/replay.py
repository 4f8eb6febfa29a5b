"""Run a block of steps: eagerly, or by replaying a CUDA graph."""

import threading
from collections.abc import Callable

import torch

from torchtdhl.assembly.attributes import changed_state, python_state
from torchtdhl.edits.link import has_hooks
from torchtdhl.engines.batched.simulation import Simulation
from torchtdhl.errors import first_line, warn_once

# PyTorch allows one capture at a time in a process, and a sweep has a thread per GPU.
CAPTURE_LOCK = threading.Lock()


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
        with CAPTURE_LOCK, torch.cuda.stream(self._stream), capture:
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
        simulation = self._simulation
        if any(map(has_hooks, simulation.modules())):
            warn_once("No CUDA graph is used, as one would not call a module's forward hook.")
            block()
            return
        before = list(simulation.buffers())
        # The package's own modules are known to keep no state in Python.
        watched = [simulation.agent, simulation.world] if simulation.first_change() else []
        states = [python_state(module) for module in watched]
        self._capture.warm_up(block)
        if list(map(id, before)) != list(map(id, simulation.buffers())):
            warn_once("A module replaces a buffer instead of updating it in place: no CUDA graph.")
            return
        for module, state in zip(watched, states, strict=True):
            if change := changed_state(state, module):
                warn_once(f"No CUDA graph is used, as one would freeze Python's state: {change}")
                return
        try:
            self._replay = self._capture.record(block)
        except torch.OutOfMemoryError:
            raise
        except RuntimeError as error:
            warn_once(f"No CUDA graph could be captured, so steps run eagerly: {first_line(error)}")
