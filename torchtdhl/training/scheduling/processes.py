"""A pool of this machine's processes, for jobs with so much Python that threads take turns."""

import logging
import os
import signal
import threading
from concurrent.futures import BrokenExecutor
from contextlib import suppress
from typing import Any

import psutil

from torchtdhl.settings.schema import Settings
from torchtdhl.training.scheduling.chunks import worker_count
from torchtdhl.training.scheduling.cluster import Parcel, run_on_worker
from torchtdhl.training.scheduling.jobs import Hooks
from torchtdhl.training.scheduling.pools import Outcome, Work
from torchtdhl.training.scheduling.resources import usable_memory
from torchtdhl.training.scheduling.sizes import PROCESS_BYTES, bytes_to_run_one
from torchtdhl.usercode.edits.record import package_digest


class ProcessPool:
    """They start with the first job. Unlike Python's own, they do not run the script again."""

    remote = False

    def __init__(self, count: int) -> None:
        self._count, self._code = count, package_digest()
        self._executor: Any = None

    def capacity(self) -> int:
        return 2 * self._count

    def submit(self, job: Work, hooks: Hooks) -> Outcome:
        from loky import ProcessPoolExecutor

        parcel = Parcel(job, self._code, {})
        if self._executor is not None:
            # Once a process has been killed, all of them are started anew.
            with suppress(BrokenExecutor):
                return self._executor.submit(run_on_worker, parcel)
        self._executor = ProcessPoolExecutor(
            self._count, initializer=_begin_work, initargs=(os.getpid(),)
        )
        return self._executor.submit(run_on_worker, parcel)

    def close(self) -> None:
        if self._executor is not None:
            self._executor.shutdown(kill_workers=True)


def process_count(settings: Settings) -> int:
    """As many as there would be threads, if each can have PyTorch in memory."""
    fitting = usable_memory() // (PROCESS_BYTES + bytes_to_run_one(settings)) - 1
    return min(worker_count(settings), int(fitting))


def _begin_work(parent: int) -> None:
    """The parent answers Ctrl-C and gives the warnings, and no process outlives it."""

    def end_with_the_parent() -> None:
        with suppress(psutil.NoSuchProcess):
            psutil.Process(parent).wait()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    logging.getLogger("torchtdhl").disabled = True
    threading.Thread(target=end_with_the_parent, daemon=True).start()
