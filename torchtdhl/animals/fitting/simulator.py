"""Run a fit's simulations on a pool, and keep each one, so that a resume does not repeat it."""

import json
import logging
import threading
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, wait
from contextlib import nullcontext, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchtdhl._base.randomness import stream_key
from torchtdhl.analysis.path_measures import MEASURES
from torchtdhl.analysis.paths import SessionPath
from torchtdhl.animals.fitting.animals import Animals
from torchtdhl.animals.fitting.free import FitCondition, without_learning
from torchtdhl.animals.fitting.job import Measured, PathsJob, SimulationJob
from torchtdhl.errors import InputError, Interrupted, first_line
from torchtdhl.settings.schema import EXECUTION
from torchtdhl.storage.disk import writing
from torchtdhl.training.monitor.progress import Progress
from torchtdhl.training.scheduling.jobs import Hooks
from torchtdhl.training.scheduling.pools import Pool, Work, local_pool

log = logging.getLogger("torchtdhl")
_AGENTS_DRAWN, _MOST_TRIES = 8, 5
Purpose = tuple[str | int, ...]


class Request(NamedTuple):
    """`purpose` seeds the agents, so that no two purposes share any, nor any with a user's run."""

    # In the unit cube. None stands for the default settings.
    point: np.ndarray | None
    purpose: Purpose
    # The animal whose life each agent lives.
    lives: np.ndarray
    all_measures: bool = False
    learns: bool = True


class Simulated(NamedTuple):
    """`means` is [agents, measures, sessions], and is NaN for an agent that `diverged`."""

    point: np.ndarray
    lives: np.ndarray
    means: np.ndarray
    diverged: np.ndarray


class Simulator:
    def __init__(
        self,
        log_file: Path,
        animals: Animals,
        cluster: Pool | None,
        progress: Progress,
        stop: threading.Event,
        how_to_resume: str,
        processes: Pool | None = None,
    ) -> None:
        """Jobs run on the `cluster`, or else in the `processes`, or else in threads."""
        self._processes, self._suits_processes = processes, dict[str, bool]()
        self._log_file, self._animals, self._cluster = log_file, animals, cluster
        self._progress, self._stop, self._how_to_resume = progress, stop, how_to_resume
        self._stored = _read_log(log_file)
        # Of the simulations that were run now, and not taken from the log.
        self.engine_seconds = 0.0
        self.simulations = 0

    def simulate(
        self, condition: FitCondition, requests: Sequence[Request], any_point: bool = False
    ) -> list[Simulated]:
        """With `any_point`, a stored simulation of the same purpose will do, wherever it was.

        Another machine rounds differently, and would otherwise search at other points on resuming.
        """
        by_key = {json.dumps([condition.name, *request.purpose]): request for request in requests}
        jobs: dict[str, Callable[[], Work]] = {}
        for key, request in by_key.items():
            stored = self._stored.get(key)
            if stored is None or not (any_point or np.array_equal(stored.point, _point(request))):
                jobs[key] = partial(self._job, condition, request)
            else:
                self._progress.advance(len(request.lives))
        for key, measured in self._run(condition, jobs):
            request = by_key[key]
            self._append(key, request, measured or self._as_diverged(request))
            self._progress.advance(len(request.lives))
        self.simulations += len(requests)
        return [self._stored[key] for key in by_key]

    def agents(self, condition: FitCondition, requests: Sequence[Request]) -> list[Simulated]:
        """Like `simulate`, but a request may have many agents, which several jobs share."""
        size, pieces = condition.settings.agents, []
        for request in requests:
            firsts = range(0, len(request.lives), size)
            pieces.append(
                [
                    request._replace(purpose=(*request.purpose, n), lives=request.lives[n:][:size])
                    for n in firsts
                ]
            )
        done = iter(self.simulate(condition, [piece for some in pieces for piece in some]))
        joined = []
        for some in pieces:
            points, *others = zip(*(next(done) for _ in some), strict=True)
            joined.append(Simulated(points[0], *map(np.concatenate, others)))
        return joined

    def paths(
        self, condition: FitCondition, point: np.ndarray, sessions: list[tuple[str, int]]
    ) -> list[SessionPath]:
        lives = len(self._animals.lives) * np.arange(_AGENTS_DRAWN) // _AGENTS_DRAWN
        job = self._job(condition, Request(point, ("paths",), lives))
        work = PathsJob(job, sessions, job.settings)
        return dict(self._run(condition, {"paths": lambda: work}))["paths"]

    def check_not_stopped(self) -> None:
        if self._stop.is_set():
            raise Interrupted(f"Stopped and saved. To go on: {self._how_to_resume}")

    def _job(self, condition: FitCondition, request: Request) -> SimulationJob:
        return job_for(condition, request, self._animals, self._cluster is not None)

    def _as_diverged(self, request: Request) -> Measured:
        measures = MEASURES if request.all_measures else self._animals.measures
        shape = (len(request.lives), len(measures), len(self._animals.sessions))
        return Measured(np.full(shape, np.nan), np.ones(len(request.lives), bool))

    def _run(
        self, condition: FitCondition, jobs: dict[str, Callable[[], Work]]
    ) -> Iterator[tuple[str, Any]]:
        """Each job's result, as it comes in. It is None if the job's values do not go together."""
        self.check_not_stopped()
        if not jobs:
            return
        waiting, tries = deque(jobs), Counter[str]()
        running: dict[Any, str] = {}
        has_ended = False
        hooks = Hooks(stop=lambda: has_ended or self._stop.is_set())
        elsewhere = self._cluster or self._processes_for(condition, hooks)
        with nullcontext(elsewhere) if elsewhere else local_pool(condition.settings) as pool:
            try:
                while waiting or running:
                    while waiting and len(running) < pool.capacity():
                        key = waiting.popleft()
                        try:
                            job = jobs[key]()
                        except InputError:
                            # Three or more values may clash, where no two do.
                            yield key, None
                            continue
                        running[pool.submit(job, hooks)] = key
                        tries[key] += 1
                    done, _ = wait(running, timeout=0.2, return_when=FIRST_COMPLETED)
                    self.check_not_stopped()
                    for outcome in done:
                        key = running.pop(outcome)
                        if _was_lost_with_its_worker(outcome) and tries[key] < _MOST_TRIES:
                            waiting.append(key)
                        else:
                            yield key, outcome.result()
            finally:
                has_ended = True
                for outcome in running:
                    outcome.cancel()

    def _processes_for(self, condition: FitCondition, hooks: Hooks) -> Pool | None:
        if self._processes is None or condition.settings.engine == "torch":
            return None
        if condition.name not in self._suits_processes:
            request = Request(np.full(len(condition.ranges), 0.5), ("check",), np.arange(2))
            reason = _why_not_in(self._processes, self._job(condition, request), hooks)
            self.check_not_stopped()
            self._suits_processes[condition.name] = reason is None
            if reason:
                log.warning(
                    "%s is simulated in threads, which is slower: %s", condition.name, reason
                )
        return self._processes if self._suits_processes[condition.name] else None

    def _append(self, key: str, request: Request, measured: Measured) -> None:
        self.engine_seconds += measured.engine_seconds
        # A fit works with the rounded numbers, which are those that a resume has.
        means = [None if np.isnan(x) else float(f"{x:.6g}") for x in measured.means.ravel()]
        entry = {
            "key": key,
            "point": _point(request).tolist(),
            "lives": request.lives.tolist(),
            "diverged": measured.diverged.astype(int).tolist(),
            "shape": measured.means.shape,
            "means": means,
        }
        self._stored[key] = _from_entry(entry)
        # A line begins with its line break, so one that a kill cuts short spoils no other.
        with writing(self._log_file), self._log_file.open("a", encoding="utf-8") as file:
            file.write("\n" + json.dumps(entry, separators=(",", ":")))


def job_for(
    condition: FitCondition, request: Request, animals: Animals, remote: bool
) -> SimulationJob:
    if request.point is None:
        execution = {name: getattr(condition.settings, name) for name in (*EXECUTION, "engine")}
        settings, parts = replace(condition.default_settings, **execution), condition.parts
    else:
        settings, parts = condition.model_at(condition.values_at(request.point))
    settings = replace(
        settings if request.learns else without_learning(settings),
        seed=stream_key(settings.seed, None, "fit", *request.purpose) % 2**63,
        agents=len(request.lives),
        tensorboard=False,
    )
    lives = [animals.lives[animal] for animal in request.lives]
    if request.all_measures:
        return SimulationJob(settings, parts, lives, MEASURES, animals.log_offsets, remote)
    offsets = animals.log_offsets[animals.measure_indices]
    return SimulationJob(settings, parts, lives, animals.measures, offsets, remote)


def _why_not_in(processes: Pool, job: SimulationJob, hooks: Hooks) -> str | None:
    """Another process may lack what a script has changed in this one."""
    expected = job.copy().run("cpu", hooks)
    try:
        found = processes.submit(job, hooks).result()
    except Exception as error:
        return f"another process cannot run it ({first_line(error)})."
    if expected is None or not np.array_equal(found.means, expected.means, equal_nan=True):
        return "another process gives other results."
    return None


def _point(request: Request) -> np.ndarray:
    return np.zeros(0) if request.point is None else request.point


def _was_lost_with_its_worker(outcome: Any) -> bool:
    """Dask gives a job up once a few workers have died under it, though it may not be the cause."""
    if outcome.cancelled():
        return True
    error = outcome.exception()
    return (
        isinstance(error, CancelledError | BrokenExecutor) or type(error).__name__ == "KilledWorker"
    )


def _from_entry(entry: dict[str, Any]) -> Simulated:
    means = np.array(entry["means"], dtype=float).reshape(entry["shape"])
    lives, diverged = np.array(entry["lives"]), np.array(entry["diverged"], dtype=bool)
    return Simulated(np.array(entry["point"], dtype=float), lives, means, diverged)


def _read_log(path: Path) -> dict[str, Simulated]:
    """A damaged line is simulated again, and so is one of format 3."""
    stored = {}
    for line in path.read_bytes().splitlines() if path.exists() else ():
        with suppress(ValueError, KeyError, TypeError):
            entry = json.loads(line)
            stored[entry["key"]] = _from_entry(entry)
    return stored
