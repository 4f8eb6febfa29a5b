"""One simulation: some agents do the whole task, and only their measures are kept."""

import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from torchtdhl.analysis.paths import SessionPath, TrialPath, agent_path
from torchtdhl.animals.fitting.animals import mean_of_known, sd_of_known, session_means, sessions_of
from torchtdhl.engines.learner import Learner
from torchtdhl.engines.make import make_engine
from torchtdhl.engines.records import AgentRecord
from torchtdhl.models.model import Parts
from torchtdhl.settings.schema import Settings
from torchtdhl.training.scheduling.chunks import chunk_size, steps_together
from torchtdhl.training.scheduling.jobs import Hooks, on_device
from torchtdhl.training.scheduling.sizes import agent_bytes
from torchtdhl.world.protocol import Schedule

_MOST_BYTES_BUILT_AT_ONCE = 1e8


class Summary(NamedTuple):
    """Over the agents that did not diverge. The arrays are [measures, sessions]."""

    mean: np.ndarray
    sd: np.ndarray
    agents: np.ndarray
    diverged: int
    engine_seconds: float = 0.0


@dataclass
class SimulationJob:
    settings: Settings
    parts: Parts
    measures: tuple[str, ...] = ()
    log_offsets: np.ndarray = field(default_factory=lambda: np.zeros(0))
    remote: bool = False
    _engine_seconds: float = 0.0

    def copy(self) -> "SimulationJob":
        return type(self)(self.settings, self.parts, self.measures, self.log_offsets, self.remote)

    def run(self, device: str, hooks: Hooks) -> Summary | None:
        """None if it was stopped."""
        sessions = {key: index for index, key in enumerate(sessions_of(self.settings))}
        records = [AgentRecord(agent) for agent in range(self.settings.agents)]
        labels, values = [], []
        for agent, path in self.paths(records, device, hooks):
            measured = path.measures(self.measures)
            labels.append((agent, sessions[path.labels["stage"], path.labels["session"]]))
            values.append([measured[name] for name in self.measures])
        if hooks.stop():
            return None
        subjects, trial_sessions = np.array(labels, dtype=int).reshape(-1, 2).T
        means = session_means(
            subjects,
            trial_sessions,
            np.array(values, dtype=float).reshape(-1, len(self.measures)),
            self.log_offsets,
            (len(records), len(sessions)),
        )[[not record.diverged for record in records]]
        return Summary(
            mean_of_known(means),
            sd_of_known(means),
            (~np.isnan(means)).sum(axis=0),
            len(records) - len(means),
            self._engine_seconds,
        )

    def paths(
        self, records: list[AgentRecord], device: str, hooks: Hooks
    ) -> Iterator[tuple[int, TrialPath]]:
        size, seen = self._agents_at_once(), Counter[int]()
        for first in range(0, len(records), size):
            learners = [
                Learner(record, Schedule(self.settings, record.agent))
                for record in records[first : first + size]
            ]
            # A candidate that diverges is expected, and is not worth NumPy's warnings.
            with on_device(device), np.errstate(all="ignore"):
                began = time.thread_time()
                trials = make_engine(self.settings, learners, self.parts, device=device).run(
                    hooks.stop
                )
                for agent, trial, steps in trials:
                    self._engine_seconds += time.thread_time() - began
                    if not records[agent].diverged:
                        row = records[agent].rows[seen[agent]]
                        labels = {"stage": trial.stage.name, "session": trial.session}
                        labels |= {"trial": trial.number, "probe": trial.probe}
                        yield agent, agent_path(labels, trial.settings, row, steps, trial.counted)
                    seen[agent] += 1
                    began = time.thread_time()
            for learner in learners:
                # Nothing resumes from these.
                learner.record.weights.clear()
                learner.record.steps.clear()

    def _agents_at_once(self) -> int:
        settings = self.settings
        if steps_together(settings):
            return chunk_size(settings, self.remote)
        if settings.recurrent:
            return 1
        # Building a small agent takes nearly as long as running it, so many are built together.
        return max(1, int(_MOST_BYTES_BUILT_AT_ONCE // agent_bytes(settings)))


@dataclass
class PathsJob:
    """One trial of each agent in each of some sessions, for a figure."""

    settings: Settings
    parts: Parts
    sessions: list[tuple[str, int]]
    remote: bool = False

    def copy(self) -> "PathsJob":
        return self

    def run(self, device: str, hooks: Hooks) -> list[SessionPath]:
        records = [AgentRecord(agent) for agent in range(self.settings.agents)]
        job, found = SimulationJob(self.settings, self.parts, remote=self.remote), {}
        for agent, path in job.paths(records, device, hooks):
            stage, session, trial = (path.labels[name] for name in ("stage", "session", "trial"))
            is_shown = trial - 1 == agent % path.stage.trials_per_session
            if is_shown and (stage, session) in self.sessions and path.track is not None:
                found[agent, stage, session] = (stage, session, path.track.position)
        return [found[key] for key in sorted(found)]
