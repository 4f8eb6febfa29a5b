"""Where jobs run: threads of this process, or a Dask cluster."""

import queue
import time
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, Protocol

import torch
from threadpoolctl import threadpool_limits

from torchtdhl.edits.record import package_digest
from torchtdhl.errors import InputError
from torchtdhl.records import AgentRecord
from torchtdhl.scheduling.chunks import worker_count
from torchtdhl.scheduling.gpus import usable_gpus
from torchtdhl.scheduling.jobs import Hooks, Job, compute_threads
from torchtdhl.settings.schema import Settings
from torchtdhl.torch_state import standard_arithmetic

Outcome = Future[list[AgentRecord]]


class Pool(Protocol):
    remote: bool

    def capacity(self) -> int:
        """How many jobs to keep submitted."""

    def submit(self, job: Job, hooks: Hooks) -> Outcome: ...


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

    def submit(self, job: Job, hooks: Hooks) -> Outcome:
        return self.executor.submit(self._run, job, hooks)

    def _run(self, job: Job, hooks: Hooks) -> list[AgentRecord]:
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
    with compute_threads(workers if batched else 1, tf32):
        try:
            yield pool
        finally:
            pool.executor.shutdown(wait=False, cancel_futures=True)


class ClusterPool:
    remote = True

    def __init__(self, client: Any) -> None:
        self._client = client
        self._executor = client.get_executor(pure=False)
        self._threads, self._asked = 0, -float("inf")
        self._code = package_digest()

    def capacity(self) -> int:
        # Workers come and go, as under SLURM.
        if time.monotonic() - self._asked > 2:
            self._threads, self._asked = sum(self._client.nthreads().values()), time.monotonic()
        return 2 * max(self._threads, 1)

    def submit(self, job: Job, hooks: Hooks) -> Outcome:
        return self._executor.submit(_run_on_worker, _Parcel(job, self._code))


class _Parcel:
    """Keeps Dask from searching a job's contents for tasks."""

    def __init__(self, job: Job, code: str) -> None:
        self.job, self.code = job, code


def _run_on_worker(parcel: _Parcel) -> list[AgentRecord]:
    if parcel.code != package_digest():
        raise InputError(
            "A worker has other code in circuit/ or world/ than this process. Install the same "
            "edited package on the workers and restart them. A patch or a hook made in a script "
            "does not reach them."
        )
    settings = parcel.job.settings
    device = settings.device
    if device == "auto":
        device = next(iter(usable_gpus()), "cpu")
    if settings.engine != "torch":
        # As in a local run: the worker's threads are the parallelism, and sums keep their order.
        threadpool_limits(1, "blas")
        torch.set_num_threads(1)
    # A worker that shares this process, or a job that is retried, must not see changed records.
    records = [record.snapshot() for record in parcel.job.records]
    with standard_arithmetic(settings.tf32):
        return Job(settings, records, parcel.job.seconds, parcel.job.parts).run(device, Hooks())


@contextmanager
def cluster_pool(scheduler: Any) -> Iterator[Pool | None]:
    """Connect to an address, or use a Client as it is. None means no cluster."""
    if scheduler is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "scheduler needs Dask: install torchtdhl with its cluster extra."
        ) from None
    if isinstance(scheduler, Client):
        yield ClusterPool(scheduler)
        return
    if not isinstance(scheduler, str) or not scheduler.strip():
        raise InputError(f"scheduler = {scheduler!r}: should be an address or a Dask Client.")
    try:
        client = Client(scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"scheduler = {scheduler!r} cannot be reached: {error}") from None
    with client:
        yield ClusterPool(client)
