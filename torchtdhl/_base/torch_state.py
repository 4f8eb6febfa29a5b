"""Keep the host program's PyTorch settings out of our results, and ours out of its own."""

import random
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import torch


class _Override:
    """A process-wide setting that the first thread in replaces, and the last one out restores."""

    def __init__(self, read: Callable[[], Any], write: Callable[[Any], object]) -> None:
        self._read, self._write = read, write
        self._before: Any = None
        self._lock, self._users = threading.Lock(), 0

    @property
    def hosts(self) -> Any:
        with self._lock:
            return self._before if self._users else self._read()

    @contextmanager
    def __call__(self, value: Any) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._before = self._read()
                self._write(value)
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._write(self._before)


def _matmul_backends() -> list[Any]:
    """Since PyTorch 2.9 each has its own precision, and the older getter fails once one is set."""
    if not hasattr(torch.backends, "fp32_precision"):
        return []
    return [torch.backends.cuda.matmul, torch.backends.mkldnn.matmul]  # type: ignore[attr-defined]


def _read_precision() -> list[str]:
    precisions = [backend.fp32_precision for backend in _matmul_backends()]
    return precisions or [torch.get_float32_matmul_precision()]


def _write_precision(precisions: list[str]) -> None:
    if not (backends := _matmul_backends()):
        torch.set_float32_matmul_precision(precisions[0])
    for backend, precision in zip(backends, precisions, strict=False):
        # At "none" a backend follows PyTorch's general setting, and goes on following it.
        backend.fp32_precision = "none"
        if backend.fp32_precision != precision:
            backend.fp32_precision = precision


_default_dtype = _Override(torch.get_default_dtype, torch.set_default_dtype)
_precision = _Override(_read_precision, _write_precision)


def host_dtype() -> torch.dtype:
    """The default dtype as the host program set it."""
    return _default_dtype.hosts


@contextmanager
def standard_tensors() -> Iterator[None]:
    """New tensors are float32, on the CPU and fit to be changed in place."""
    with ExitStack() as stack:
        stack.enter_context(_default_dtype(torch.float32))
        if torch.get_default_device().type != "cpu":
            stack.enter_context(torch.device("cpu"))
        if torch.is_inference_mode_enabled():
            stack.enter_context(torch.inference_mode(False))
        for device in ("cpu", "cuda"):
            if torch.is_autocast_enabled(device):
                stack.enter_context(torch.autocast(device, enabled=False))
        yield


@contextmanager
def standard_arithmetic(tf32: bool = False) -> Iterator[None]:
    """Also matrix products in full float32, unless `tf32` allows less on CUDA."""
    if _matmul_backends():
        wanted = ["tf32" if tf32 else "ieee", "ieee"]
    else:
        wanted = ["high" if tf32 else "highest"]
    with standard_tensors(), _precision(wanted):
        yield


def can_read_values(tensor: torch.Tensor) -> bool:
    """Not on a GPU, which would have to wait, nor in a trace, which would keep today's values."""
    # These two ask about this thread. PyTorch's usual tests are true while any thread traces.
    if not tensor.is_cpu or torch.compiler.is_dynamo_compiling():
        return False
    return torch._C._len_torch_dispatch_stack() == 0


def to_device(values: np.ndarray, device: torch.device) -> torch.Tensor:
    """Copy without waiting for the work that a GPU has queued, which takes pinned memory."""
    on_host = torch.from_numpy(values)
    if device.type == "cuda":
        on_host = on_host.pin_memory()
    return on_host.to(device, non_blocking=device.type != "cpu")


@contextmanager
def seeded_draws(key: int) -> Iterator[None]:
    """Like one entry into a new `GlobalDraws`, but quick enough to use after every trial."""
    with GlobalDraws._lock:
        generators = [torch.default_generator]
        if torch.cuda.is_initialized():
            generators.append(torch.cuda.default_generators[torch.cuda.current_device()])
        python, numpy = random.getstate(), np.random.get_state()  # noqa: NPY002
        states = [generator.get_state() for generator in generators]
        random.seed(key)
        np.random.seed(key % 2**32)  # noqa: NPY002
        for generator in generators:
            generator.manual_seed(key % 2**63)
        try:
            yield
        finally:
            random.setstate(python)
            np.random.set_state(numpy)  # noqa: NPY002
            for generator, state in zip(generators, states, strict=True):
                generator.set_state(state)


class GlobalDraws:
    """A context in which the global generators, which a user's module may use, follow a key.

    Each entry goes on where the last one stopped. The host's own states are put back on leaving.
    """

    _lock = threading.RLock()

    def __init__(self, key: int, device: torch.device | None = None) -> None:
        self._generators = [torch.default_generator]
        if device is not None and device.type == "cuda":
            index = torch.cuda.current_device() if device.index is None else device.index
            self._generators.append(torch.cuda.default_generators[index])
        seeded = (
            torch.Generator(generator.device).manual_seed(key % 2**63)
            for generator in self._generators
        )
        self._states: list[Any] = [
            random.Random(key).getstate(),
            np.random.RandomState(key % 2**32).get_state(),
            *(generator.get_state() for generator in seeded),
        ]
        self._first = self._fingerprint()

    def __enter__(self) -> None:
        self._lock.acquire()
        self._swap()

    def __exit__(self, *_: object) -> None:
        self._swap()
        self._lock.release()

    @property
    def used(self) -> bool:
        return self._fingerprint() != self._first

    def _fingerprint(self) -> tuple[Any, ...]:
        python, (_, words, position, *_), *states = self._states
        return python, words.tobytes(), position, [state.numpy().tobytes() for state in states]

    def _swap(self) -> None:
        python, numpy, *states = self._states
        self._states = [random.getstate(), np.random.get_state()]  # noqa: NPY002
        self._states += [generator.get_state() for generator in self._generators]
        random.setstate(python)
        np.random.set_state(numpy)  # noqa: NPY002
        for generator, state in zip(self._generators, states, strict=True):
            generator.set_state(state)
