"""Stages, sessions and trials: what each agent is asked to do, in order.

Whatever can be settled between trials is settled here, and reaches the engines in a `Trial`.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from torchtdhl._base.randomness import generator
from torchtdhl.settings.schema import Settings
from torchtdhl.settings.task import Stage
from torchtdhl.settings.values import Point
from torchtdhl.world.draws import Rounds, goal_places


class Target(NamedTuple):
    """A goal as it stands in one trial. `number` counts from 1 in the stage's list."""

    number: int
    cue: int
    position: Point
    scored: bool
    reward: float
    expected_reward: float


def counted_goals(targets: Iterable[Target], cue: int) -> list[Target]:
    """The goals that measures refer to: the cued ones, less any unscored among scored ones."""
    cued = [target for target in targets if target.cue == cue]
    return [target for target in cued if target.scored] or cued


class Trial(NamedTuple):
    """Sessions, trials within a session, and cues count from 1.

    `targets` has all of the stage's goals, and `settings` are those in the stage.
    """

    stage: Stage
    session: int
    number: int
    cue: int
    start: Point
    targets: tuple[Target, ...]
    probe: bool
    settings: Settings
    ends_session: bool
    # For a replay: x, y, the reward rate and `World.reached` after each step.
    led: np.ndarray | None = None

    @property
    def cued(self) -> list[Target]:
        return [target for target in self.targets if target.cue == self.cue]

    @property
    def counted(self) -> list[Target]:
        return counted_goals(self.targets, self.cue)

    @property
    def goal(self) -> Point | None:
        return next((target.position for target in self.counted), None)

    @property
    def live(self) -> list[Target]:
        """The goals that end the trial."""
        return [] if self.probe else self.cued

    @property
    def guide_to(self) -> int:
        """Which live goal, from 1, an agent that runs out of time is put on; 0 for none."""
        if not self.stage.guide or self.probe:
            return 0
        return 1 + int(np.argmax([target.expected_reward for target in self.live]))

    @property
    def limit(self) -> int:
        return self.settings.step_limit(self.probe)


class Schedule:
    """One agent's trials, by their place in the whole protocol. Sessions are drawn on demand."""

    def __init__(self, settings: Settings, agent: int) -> None:
        self._settings = settings
        self._agent = agent
        self._sizes = [(stage, stage.trials_per_session) for stage in settings.stages]
        self._length = settings.trials_per_agent
        self._session: list[Trial] = []

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, index: int) -> Trial:
        for stage, size in self._sizes:
            session, within = divmod(index, size)
            if session < stage.sessions:
                drawn = self._session
                if not drawn or drawn[0].stage is not stage or drawn[0].session != session + 1:
                    self._session = draw_session(self._settings, self._agent, stage, session + 1)
                return self._session[within]
            index -= stage.sessions * size
        raise IndexError(index)


def draw_session(settings: Settings, agent: int, stage: Stage, session: int) -> list[Trial]:
    settings, cues, size = settings.in_stage(stage), stage.cues, stage.trials_per_session
    seed, points = settings.seed, settings.arena.start_points
    rng = generator(seed, agent, "session", stage.name, session)
    order = [cue for _ in range(size // len(cues)) for cue in rng.permutation(len(cues)).tolist()]
    starts = rng.integers(len(points), size=size).tolist()
    if settings.arena.start_order == "balanced":
        turns = range((session - 1) * size, session * size)
        rounds = Rounds(seed, agent, ("starts", stage.name))
        starts = [rounds.choice(len(points), turn) for turn in turns]
    targets = [place_goals(settings, agent, stage, session)] * size
    if any(goal.probability < 1 for goal in stage.goals):
        draws = generator(seed, agent, "pays", stage.name, session).random((size, len(stage.goals)))
        targets = [
            tuple(
                target if draw < goal.probability else target._replace(reward=0.0)
                for goal, target, draw in zip(stage.goals, targets[0], row, strict=True)
            )
            for row in draws
        ]
    probes = stage.probes_in(session)
    return [
        Trial(
            stage,
            session,
            number,
            cues[cue],
            points[start],
            goals,
            number in probes,
            settings,
            ends_session=number == size,
        )
        for number, (cue, start, goals) in enumerate(zip(order, starts, targets, strict=True), 1)
    ]


def place_goals(settings: Settings, agent: int, stage: Stage, session: int) -> tuple[Target, ...]:
    """The stage's goals in one session, each paying. `settings` are those in the stage."""
    targets, places = [], goal_places(settings, agent, stage, session)
    for number, (goal, place) in enumerate(zip(stage.goals, places, strict=True), start=1):
        reward = settings.reward if goal.reward is None else goal.reward
        targets.append(
            Target(number, goal.cue, place, goal.scored, reward, reward * goal.probability)
        )
    return tuple(targets)
