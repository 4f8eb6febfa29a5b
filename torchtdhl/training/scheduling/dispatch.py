"""Keep a pool supplied with jobs from a list of runs, until they finish or are stopped."""

import logging
import math
import queue
import threading
import time
from collections import defaultdict, deque
from collections.abc import Iterator
from concurrent.futures import FIRST_COMPLETED, wait
from contextlib import contextmanager, nullcontext
from pathlib import Path

from torchtdhl.engines.notices import telling_of_compiling
from torchtdhl.engines.records import AgentRecord
from torchtdhl.errors import Interrupted, StorageError
from torchtdhl.training.monitor.progress import Progress
from torchtdhl.training.scheduling.active_run import ActiveRun, RunRequest
from torchtdhl.training.scheduling.chunks import steps_together
from torchtdhl.training.scheduling.interrupts import stop_requests
from torchtdhl.training.scheduling.jobs import Hooks, Job
from torchtdhl.training.scheduling.pools import Outcome, Pool, local_pool, pool_key

log = logging.getLogger("torchtdhl")
# After a stop, how long jobs get to hand in their last trials. One may be stuck compiling.
_GRACE_S = 4.0


def train_all(
    requests: list[RunRequest], cluster: Pool | None, quiet: bool, resume_with: str
) -> dict[Path, Exception]:
    """Train every run, and return the errors of those that failed."""
    groups, total = defaultdict(list), 0
    for request in requests:
        settings = request.condition.settings
        groups[None if cluster else pool_key(settings)].append(request)
        total += settings.agents * settings.trials_per_agent
    failures: dict[Path, Exception] = {}
    bar = Progress(total, "trial", quiet)
    with stop_requests() as stop, bar, telling_of_compiling(quiet):
        for group in groups.values():
            settings = group[0].condition.settings
            with nullcontext(cluster) if cluster else local_pool(settings) as pool:
                failures |= _Dispatcher(pool, stop, bar).run(group)
            if stop.is_set():
                raise Interrupted(f"Stopped and saved. To go on: {resume_with}")
    return failures


class _Dispatcher:
    def __init__(self, pool: Pool, stop: threading.Event, bar: Progress) -> None:
        self._pool, self._stop, self._bar = pool, stop, bar
        self._aborted = False
        self._runs: list[ActiveRun] = []
        self._jobs: dict[Outcome, ActiveRun] = {}
        self._checkpoints: queue.SimpleQueue[tuple[ActiveRun, list[AgentRecord]]]
        self._checkpoints = queue.SimpleQueue()
        self._failures: dict[Path, Exception] = {}
        # Trials of each run on the bar, and trials reported by threads since it was drawn.
        self._counted: dict[ActiveRun, int] = defaultdict(int)
        self._reported: deque[ActiveRun] = deque()

    def run(self, requests: list[RunRequest]) -> dict[Path, Exception]:
        unopened = deque(requests)
        try:
            while not self._stop.is_set() and (unopened or self._runs):
                self._submit(unopened)
                self._tend_runs()
                self._collect()
            deadline = time.monotonic() + (0 if self._pool.remote else _GRACE_S)
            while self._jobs and time.monotonic() < deadline:
                self._collect()
            for run in self._runs:
                run.close(draw=False)
        finally:
            self._aborted = True
            for outcome in self._jobs:
                outcome.cancel()
            for run in self._runs:
                run.release()
        return self._failures

    def _submit(self, unopened: deque[RunRequest]) -> None:
        while len(self._jobs) < self._pool.capacity():
            going = (run for run in self._runs if run.folder not in self._failures)
            found = next(((run, job) for run in going if (job := run.next_job())), None)
            if found:
                self._jobs[self._pool.submit(found[1], self._hooks(*found))] = found[0]
            elif unopened and len(self._runs) <= self._pool.capacity():
                self._open(unopened.popleft())
            else:
                return

    def _open(self, request: RunRequest) -> None:
        with self._failing_alone(request.folder):
            run = ActiveRun(request, self._pool.remote, self._stop.is_set)
            self._runs.append(run)
            self._count(run, run.settled_trials)

    @contextmanager
    def _failing_alone(self, folder: Path) -> Iterator[None]:
        """An error ends one run. A disk that cannot be written would end them all."""
        try:
            yield
        except StorageError:
            raise
        except Exception as error:
            self._failures.setdefault(folder, error)

    def _hooks(self, run: ActiveRun, job: Job) -> Hooks:
        hooks = Hooks(
            stop=lambda: self._aborted or self._stop.is_set() or run.folder in self._failures,
            on_trial=lambda: self._reported.append(run),
        )
        if steps_together(job.settings) or job.seconds == math.inf:
            hooks.on_checkpoint = lambda records: self._checkpoints.put((run, records))
        return hooks

    def _collect(self) -> None:
        done, _ = wait(self._jobs, timeout=0.2, return_when=FIRST_COMPLETED)
        while not self._checkpoints.empty():
            run, records = self._checkpoints.get()
            with self._failing_alone(run.folder):
                run.store(records, job_ended=False)
        while self._reported:
            run = self._reported.popleft()
            self._count(run, self._counted[run] + 1)
        for outcome in done:
            run = self._jobs.pop(outcome)
            with self._failing_alone(run.folder):
                run.store(outcome.result(), job_ended=True)
            if self._bar.shown:
                self._count(run, run.settled_trials)

    def _count(self, run: ActiveRun, trials: int) -> None:
        if trials > self._counted[run]:
            self._bar.advance(trials - self._counted[run])
            self._counted[run] = trials

    def _tend_runs(self) -> None:
        for run in list(self._runs):
            failed = run.folder in self._failures
            if self._stop.is_set():
                return
            with self._failing_alone(run.folder):
                if run not in self._jobs.values() and (failed or run.finished):
                    self._runs.remove(run)
                    del self._counted[run]
                    run.close(draw=not failed)
                elif not failed:
                    run.keep_up()
