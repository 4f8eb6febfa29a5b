"""Run a fit's simulations on a pool, and keep each one, so that a resume does not repeat it."""

import hashlib
import json
import threading
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, wait
from contextlib import nullcontext, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchtdhl._base.randomness import stream_key
from torchtdhl.analysis.path_measures import MEASURES
from torchtdhl.analysis.paths import SessionPath
from torchtdhl.animals.fitting.animals import Animals
from torchtdhl.animals.fitting.free import FitCondition, Values, without_learning
from torchtdhl.animals.fitting.job import PathsJob, SimulationJob, Summary
from torchtdhl.errors import InputError, Interrupted
from torchtdhl.settings.schema import EXECUTION
from torchtdhl.storage.disk import writing
from torchtdhl.training.monitor.progress import Progress
from torchtdhl.training.scheduling.jobs import Hooks
from torchtdhl.training.scheduling.pools import Pool, Work, local_pool

_AGENTS_DRAWN = 8


class Request(NamedTuple):
    """`purpose` seeds the agents, so that no two purposes share any, nor any with a user's run."""

    # None stands for the default settings.
    values: Values | None
    purpose: tuple[str | int, ...]
    all_measures: bool = False
    learns: bool = True
    agents: int | None = None


class Simulator:
    def __init__(
        self,
        log_file: Path,
        animals: Animals,
        cluster: Pool | None,
        progress: Progress,
        stop: threading.Event,
        how_to_resume: str,
    ) -> None:
        self._log_file, self._animals, self._cluster = log_file, animals, cluster
        self._progress, self._stop, self._how_to_resume = progress, stop, how_to_resume
        self._stored = _read_log(log_file)
        # Of the simulations that were run now, and not taken from the log.
        self.engine_seconds = 0.0

    def simulate(self, condition: FitCondition, requests: Sequence[Request]) -> list[Summary]:
        keys = [_key(condition, request) for request in requests]
        jobs = {}
        for key, request in zip(keys, requests, strict=True):
            if key not in self._stored:
                try:
                    jobs[key] = self._job(condition, request)
                except InputError:
                    # Three or more values may clash, where no two do.
                    self._stored[key] = self._as_diverged(condition, request)
        self._progress.advance(len(keys) - len(jobs))
        for key, summary in self._run(condition, jobs):
            self._append(key, summary)
            self.engine_seconds += summary.engine_seconds
            self._progress.advance()
        return [self._stored[key] for key in keys]

    def paths(
        self, condition: FitCondition, values: Values, sessions: list[tuple[str, int]]
    ) -> list[SessionPath]:
        job = self._job(condition, Request(values, ("paths",), agents=_AGENTS_DRAWN))
        work = PathsJob(job.settings, job.parts, sessions, job.remote)
        results = dict(self._run(condition, {"paths": work}))
        return results["paths"]

    def check_not_stopped(self) -> None:
        if self._stop.is_set():
            raise Interrupted(f"Stopped and saved. To go on: {self._how_to_resume}")

    def _job(self, condition: FitCondition, request: Request) -> SimulationJob:
        return job_for(condition, request, self._animals, self._cluster is not None)

    def _as_diverged(self, condition: FitCondition, request: Request) -> Summary:
        measures = MEASURES if request.all_measures else self._animals.measures
        empty = np.full((len(measures), len(self._animals.sessions)), np.nan)
        return Summary(empty, empty, np.zeros(empty.shape), condition.settings.agents)

    def _run(self, condition: FitCondition, jobs: dict[str, Any]) -> Iterator[tuple[str, Any]]:
        """Each job's result, as it comes in."""
        self.check_not_stopped()
        if not jobs:
            return
        waiting: deque[tuple[str, Work]] = deque(jobs.items())
        running: dict[Any, str] = {}
        has_ended = False
        hooks = Hooks(stop=lambda: has_ended or self._stop.is_set())
        cluster = self._cluster
        with nullcontext(cluster) if cluster else local_pool(condition.settings) as pool:
            try:
                while waiting or running:
                    while waiting and len(running) < pool.capacity():
                        key, job = waiting.popleft()
                        running[pool.submit(job, hooks)] = key
                    done, _ = wait(running, timeout=0.2, return_when=FIRST_COMPLETED)
                    self.check_not_stopped()
                    for outcome in done:
                        yield running.pop(outcome), outcome.result()
            finally:
                has_ended = True
                for outcome in running:
                    outcome.cancel()

    def _append(self, key: str, summary: Summary) -> None:
        self._stored[key] = summary
        entry = {name: _as_json(value) for name, value in summary._asdict().items()}
        # A line begins with its line break, so one that a kill cuts short spoils no other.
        with writing(self._log_file), self._log_file.open("a", encoding="utf-8") as file:
            file.write("\n" + json.dumps({"key": key, **entry}))


def job_for(
    condition: FitCondition, request: Request, animals: Animals, remote: bool
) -> SimulationJob:
    if request.values is None:
        execution = {name: getattr(condition.settings, name) for name in (*EXECUTION, "engine")}
        settings, parts = replace(condition.default_settings, **execution), condition.parts
    else:
        settings, parts = condition.model_at(request.values)
    settings = replace(
        settings if request.learns else without_learning(settings),
        seed=stream_key(settings.seed, None, "fit", *request.purpose) % 2**63,
        agents=request.agents or settings.agents,
        tensorboard=False,
    )
    if request.all_measures:
        return SimulationJob(settings, parts, MEASURES, animals.log_offsets, remote)
    offsets = animals.log_offsets[animals.measure_indices]
    return SimulationJob(settings, parts, animals.measures, offsets, remote)


def _key(condition: FitCondition, request: Request) -> str:
    return hashlib.blake2b(
        json.dumps([condition.name, request]).encode(), digest_size=12
    ).hexdigest()


def _as_json(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return np.where(np.isnan(value), np.array(None), value).tolist()
    return value


def _read_log(path: Path) -> dict[str, Summary]:
    """A damaged line is simulated again."""
    stored = {}
    for line in path.read_bytes().splitlines() if path.exists() else ():
        with suppress(ValueError, KeyError, TypeError):
            entry = json.loads(line)
            arrays = [np.array(entry[name], dtype=float) for name in ("mean", "sd", "agents")]
            mean, sd, agents = arrays
            stored[entry["key"]] = Summary(
                mean, sd, agents, entry["diverged"], entry["engine_seconds"]
            )
    return stored
