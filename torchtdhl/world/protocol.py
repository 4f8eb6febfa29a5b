"""Stages, sessions and trials: what each agent is asked to do, in order."""

from typing import NamedTuple

import numpy as np

from torchtdhl.randomness import generator
from torchtdhl.settings.schema import Settings
from torchtdhl.settings.task import Stage
from torchtdhl.settings.values import Point


class Trial(NamedTuple):
    """Sessions, trials within a session, and cues count from 1."""

    stage: Stage
    session: int
    number: int
    cue: int
    start: Point
    goal: Point
    probe: bool

    @property
    def ends_session(self) -> bool:
        return self.number == self.stage.trials_per_session


class Schedule:
    """One agent's trials, by their place in the whole protocol. Sessions are drawn on demand."""

    def __init__(self, settings: Settings, agent: int) -> None:
        self._settings = settings
        self._agent = agent
        self._length = settings.trials_per_agent
        self._session: list[Trial] = []

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, index: int) -> Trial:
        for stage in self._settings.stages:
            session, within = divmod(index, stage.trials_per_session)
            if session < stage.sessions:
                drawn = self._session
                if not drawn or drawn[0].stage is not stage or drawn[0].session != session + 1:
                    self._session = self._draw(stage, session + 1)
                return self._session[within]
            index -= stage.sessions * stage.trials_per_session
        raise IndexError(index)

    def _draw(self, stage: Stage, session: int) -> list[Trial]:
        arena = self._settings.arena
        rng = generator(self._settings.seed, self._agent, "session", stage.name, session)
        rounds = stage.trials_per_session // len(stage.goals)
        order = np.concatenate([rng.permutation(len(stage.goals)) for _ in range(rounds)])
        starts = rng.integers(len(arena.start_points), size=len(order))
        return [
            Trial(
                stage,
                session,
                number,
                stage.goals[goal].cue,
                arena.start_points[start],
                stage.goals[goal].location(arena),
                session in stage.probes,
            )
            for number, (goal, start) in enumerate(zip(order, starts, strict=True), start=1)
        ]
