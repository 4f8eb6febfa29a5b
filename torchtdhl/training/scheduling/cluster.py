"""Run jobs on a Dask cluster."""

import threading
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from threadpoolctl import threadpool_limits

from torchtdhl._base.torch_state import standard_arithmetic
from torchtdhl.errors import InputError
from torchtdhl.training.scheduling.gpus import check_gpu, usable_gpus
from torchtdhl.training.scheduling.jobs import Hooks
from torchtdhl.training.scheduling.pools import Outcome, Pool, Work
from torchtdhl.usercode.edits.record import package_digest
from torchtdhl.usercode.model_file import loaded_modules

# In a worker's process: how many of its jobs are on each GPU.
_jobs_on_gpu: Counter[str] = Counter()
_counting = threading.Lock()


class ClusterPool:
    remote = True

    def __init__(self, client: Any) -> None:
        self._client = client
        self._executor = client.get_executor(pure=False)
        self._threads: dict[str, int] = {}
        self._asked = -float("inf")
        self._code = package_digest()

    def capacity(self) -> int:
        # Workers come and go, as under SLURM.
        if time.monotonic() - self._asked > 2:
            self._threads, self._asked = self._client.nthreads(), time.monotonic()
        return 2 * max(sum(self._threads.values()), 1)

    def submit(self, job: Work, hooks: Hooks) -> Outcome:
        return self._executor.submit(run_on_worker, Parcel(job, self._code, self._threads))


class Parcel:
    """Keeps Dask from searching a job's contents for tasks. `threads` is by worker's address."""

    def __init__(self, job: Work, code: str, threads: dict[str, int]) -> None:
        self.job, self.code, self.threads = job, code, threads

    def __reduce__(self) -> tuple[Any, ...]:
        if not loaded_modules:
            return Parcel, (self.job, self.code, self.threads)
        import cloudpickle

        # A model that was loaded from a file travels as code, since a worker cannot import it.
        for module in loaded_modules:
            cloudpickle.register_pickle_by_value(module)
        return _unpacked, (cloudpickle.dumps(self.job), self.code, self.threads)


def _unpacked(job: bytes, code: str, threads: dict[str, int]) -> Parcel:
    import cloudpickle

    return Parcel(cloudpickle.loads(job), code, threads)


def run_on_worker(parcel: Parcel) -> Any:
    if parcel.code != package_digest():
        raise InputError(
            "A worker has other code in circuit/ or world/ than this process. Install the same "
            "edited package on the workers and restart them. A patch or a hook made in a script "
            "does not reach them."
        )
    settings = parcel.job.settings
    if settings.engine != "torch":
        # As in a local run: the worker's threads are the parallelism, and sums keep their order.
        threadpool_limits(1, "blas")
        torch.set_num_threads(1)
    with standard_arithmetic(settings.tf32), _device_for_job(parcel) as device:
        return parcel.job.copy().run(device, Hooks())


@contextmanager
def _device_for_job(parcel: Parcel) -> Iterator[str]:
    """Unless a device is named, the worker's least busy GPU."""
    asked = parcel.job.settings.device
    gpus = usable_gpus() if asked in ("auto", "cuda") else []
    if not gpus:
        if asked.startswith("cuda"):
            check_gpu(asked)
        yield "cpu" if asked == "auto" else asked
        return
    # Workers on one machine cannot see each other's jobs, so each prefers GPUs of its own.
    first = _threads_before_this_worker(parcel.threads) % len(gpus)
    with _counting:
        gpu = min(gpus[first:] + gpus[:first], key=_jobs_on_gpu.__getitem__)
        _jobs_on_gpu[gpu] += 1
    try:
        yield gpu
    finally:
        with _counting:
            _jobs_on_gpu[gpu] -= 1


def _threads_before_this_worker(threads: dict[str, int]) -> int:
    """Of the workers on this machine, in the order of their addresses."""
    from distributed import get_worker
    from distributed.comm import get_address_host

    this_worker = get_worker().address
    return sum(
        count
        for address, count in threads.items()
        if address < this_worker and get_address_host(address) == get_address_host(this_worker)
    )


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
