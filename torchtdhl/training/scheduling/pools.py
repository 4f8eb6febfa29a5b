"""Where jobs run: what a pool is, and the pool of this process's threads."""

import queue
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, Protocol

from torchtdhl.settings.schema import Settings
from torchtdhl.training.scheduling.chunks import threads_per_job, worker_count
from torchtdhl.training.scheduling.gpus import usable_gpus
from torchtdhl.training.scheduling.jobs import Hooks, compute_threads

Outcome = Future[Any]


class Work(Protocol):
    """What a pool can run: a training job, or one of a fit's simulations."""

    settings: Settings

    def run(self, device: str, hooks: Hooks) -> Any: ...

    def copy(self) -> "Work": ...


class Pool(Protocol):
    remote: bool

    def capacity(self) -> int:
        """How many jobs to keep submitted."""

    def submit(self, job: Work, hooks: Hooks) -> Outcome: ...


class ThreadPool:
    """One thread per lane. A lane is a core of the fused engine, a GPU, or all of the CPU."""

    remote = False

    def __init__(self, lanes: list[str], queued: int) -> None:
        self.executor = ThreadPoolExecutor(len(lanes), thread_name_prefix="torchtdhl")
        self._capacity = len(lanes) + queued
        self._free: queue.SimpleQueue[str] = queue.SimpleQueue()
        for lane in lanes:
            self._free.put(lane)

    def capacity(self) -> int:
        return self._capacity

    def submit(self, job: Work, hooks: Hooks) -> Outcome:
        return self.executor.submit(self._run, job, hooks)

    def _run(self, job: Work, hooks: Hooks) -> Any:
        device = self._free.get()
        try:
            return job.run(device, hooks)
        finally:
            self._free.put(device)


def pool_key(settings: Settings) -> tuple[Any, ...]:
    """Runs with the same key can share a local pool."""
    return settings.engine == "torch", settings.device, worker_count(settings), settings.tf32


@contextmanager
def local_pool(settings: Settings) -> Iterator[Pool]:
    batched, device, workers, tf32 = pool_key(settings)
    lanes = usable_gpus() if device == "cuda" else [device] * (1 if batched else workers)
    # Queued jobs keep the cores busy while this thread saves and draws.
    pool = ThreadPool(lanes, queued=0 if batched else workers)
    with compute_threads(threads_per_job(settings), tf32):
        try:
            yield pool
        finally:
            pool.executor.shutdown(wait=False, cancel_futures=True)
