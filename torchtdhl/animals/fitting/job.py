"""One simulation: each of some agents lives an animal's life, and only its measures are kept."""

import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from torchtdhl.analysis.path_measures import MEASURES
from torchtdhl.analysis.paths import SessionPath, TrialPath, agent_path
from torchtdhl.animals.fitting.animals import session_means, sessions_of, with_logarithms
from torchtdhl.animals.fitting.comparable import comparable_measures
from torchtdhl.animals.fitting.lives import Life
from torchtdhl.engines.learner import Learner
from torchtdhl.engines.make import make_engine
from torchtdhl.engines.records import AgentRecord
from torchtdhl.models.model import Parts
from torchtdhl.settings.schema import Settings
from torchtdhl.training.scheduling.chunks import chunk_size, steps_together
from torchtdhl.training.scheduling.jobs import Hooks, on_device
from torchtdhl.training.scheduling.sizes import agent_bytes

_MOST_BYTES_BUILT_AT_ONCE = 1e8


class Measured(NamedTuple):
    """`means` is [agents, measures, sessions], and is NaN for an agent that `diverged`."""

    means: np.ndarray
    diverged: np.ndarray
    engine_seconds: float = 0.0


@dataclass
class SimulationJob:
    """There is a life for each agent, and an offset for each measure."""

    settings: Settings
    parts: Parts
    lives: list[Life]
    measures: tuple[str, ...] = ()
    log_offsets: np.ndarray = field(default_factory=lambda: np.zeros(0))
    remote: bool = False
    _engine_seconds: float = 0.0

    def copy(self) -> "SimulationJob":
        return replace(self)

    def run(self, device: str, hooks: Hooks) -> Measured | None:
        """None if it was stopped."""
        sessions = sessions_of(self.settings)
        places = {key: index for index, key in enumerate(sessions)}
        fitted = [MEASURES.index(name) for name in self.measures]
        records = [AgentRecord(agent) for agent in range(len(self.lives))]
        labels, rows = [], []
        for agent, path in self.paths(records, device, hooks):
            stage, session = path.labels["stage"], path.labels["session"]
            lived = self.lives[agent].trials.get((stage, session, path.labels["trial"]))
            if lived is not None:
                measured = comparable_measures(path, lived.sample_s, self.measures)
                row = np.array([measured[name] for name in self.measures])
                rows.append(np.where(lived.is_measured[fitted], row, np.nan))
                labels.append((agent, places[stage, session]))
        if hooks.stop():
            return None
        agents, in_session = np.array(labels, dtype=int).reshape(-1, 2).T
        values, shape = np.reshape(rows, (-1, len(fitted))), (len(records), len(sessions))
        means = session_means(agents, in_session, with_logarithms(values, self.log_offsets), shape)
        # Where the animals have only means, those are what their logarithms were taken of.
        plain = session_means(agents, in_session, values, shape).swapaxes(1, 2)
        of_means = [stage in self.lives[0].of_means for stage, _ in sessions]
        means = np.where(of_means, with_logarithms(plain, self.log_offsets).swapaxes(1, 2), means)
        diverged = np.array([record.diverged for record in records])
        means[diverged] = np.nan
        return Measured(means, diverged, self._engine_seconds)

    def paths(
        self, records: list[AgentRecord], device: str, hooks: Hooks
    ) -> Iterator[tuple[int, TrialPath]]:
        size, seen = self._agents_at_once(), Counter[int]()
        for first in range(0, len(records), size):
            learners = [
                Learner(record, self.lives[record.agent].schedule(self.settings, record.agent))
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

    simulation: SimulationJob
    sessions: list[tuple[str, int]]
    settings: Settings

    def copy(self) -> "PathsJob":
        return self

    def run(self, device: str, hooks: Hooks) -> list[SessionPath]:
        records, found = [AgentRecord(agent) for agent in range(self.settings.agents)], {}
        for agent, path in self.simulation.paths(records, device, hooks):
            stage, session, trial = (path.labels[name] for name in ("stage", "session", "trial"))
            is_shown = trial - 1 == agent % path.stage.trials_per_session
            if is_shown and (stage, session) in self.sessions and path.track is not None:
                found[agent, stage, session] = (stage, session, path.track.position)
        return [found[key] for key in sorted(found)]
