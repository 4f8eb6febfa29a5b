"""What each animal lived through, as a schedule that an agent can take."""

import math
from collections import Counter
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely

from torchtdhl.analysis.path_measures import MEASURES
from torchtdhl.errors import InputError
from torchtdhl.settings.geometry import check_places, discs, outline
from torchtdhl.settings.schema import Settings
from torchtdhl.settings.task import Stage
from torchtdhl.settings.values import Point
from torchtdhl.world.protocol import Target, Trial, counted_goals, draw_session

# The columns of a fit's animals that say what a trial was. Each is empty where it is unknown.
OF_THE_SCHEDULE = ("cue", "start_x", "start_y", "goal_x", "goal_y", "reward", "sample_s")
# A stage's name, a session, and a trial's number in it.
When = tuple[str, int, int]


class LivedTrial(NamedTuple):
    """None stands for what the data do not say. `is_measured` is by MEASURES."""

    probe: bool | None
    cue: int | None
    start: Point | None
    goal: Point | None
    reward: float | None
    sample_s: float
    is_measured: np.ndarray


@dataclass(frozen=True)
class Life:
    """One animal's trials. An agent also does those that the data lack, but is not measured there.

    In the stages `of_means`, the data have only each session's mean. `usual_probes` are the trials
    that were probes for most animals, and so also for one whose trial is missing.
    """

    trials: dict[When, LivedTrial]
    of_means: frozenset[str] = frozenset()
    usual_probes: frozenset[When] = frozenset()

    def schedule(self, settings: Settings, agent: int) -> list[Trial]:
        """The task's own draws fill in what the data do not say."""
        schedule = []
        for stage in settings.stages:
            for session in range(1, stage.sessions + 1):
                drawn = draw_session(settings, agent, stage, session)
                lived = [self.trials.get((stage.name, session, trial.number)) for trial in drawn]
                for trial, cue, as_lived in zip(drawn, _cues(drawn, lived), lived, strict=True):
                    schedule.append(self._as_lived(trial._replace(cue=cue), as_lived))
        return schedule

    def _as_lived(self, trial: Trial, lived: LivedTrial | None) -> Trial:
        targets = trial.targets
        if trial.cued and (goal := self._nearest_goal(trial)) is not None:
            others = (target for target in targets if target not in trial.counted)
            first = counted_goals(targets, trial.cue)[0]._replace(position=goal)
            targets = tuple(sorted([first, *others]))
        if lived is None:
            is_usual_probe = (trial.stage.name, trial.session, trial.number) in self.usual_probes
            return trial._replace(targets=targets, probe=trial.probe or is_usual_probe)
        if lived.reward is not None and len(trial.cued) == 1:
            targets = tuple(_paying(target, trial.cue, lived.reward) for target in targets)
        probe = trial.probe if lived.probe is None else lived.probe
        return trial._replace(targets=targets, start=lived.start or trial.start, probe=probe)

    def _nearest_goal(self, trial: Trial) -> Point | None:
        """Where the cue's goal stood in this trial, or else in the stage's nearest known one."""
        own = self.trials.get((trial.stage.name, trial.session, trial.number))
        if own is not None:
            return own.goal
        known = [
            (abs(session - trial.session), abs(number - trial.number), lived.goal)
            for (stage, session, number), lived in self.trials.items()
            if stage == trial.stage.name and lived.goal and lived.cue in (None, trial.cue)
        ]
        return min(known)[2] if known else None


def _paying(target: Target, cue: int, reward: float) -> Target:
    return target._replace(reward=reward) if target.cue == cue else target


def _cues(drawn: list[Trial], lived: list[LivedTrial | None]) -> list[int]:
    """The cues that the data do not give go to the other trials, in their drawn order."""
    given = [None if trial is None else trial.cue for trial in lived]
    remaining = [trial.cue for trial in drawn]
    for cue in given:
        if cue in remaining:
            remaining.remove(cue)
    return [remaining.pop(0) if cue is None else cue for cue in given]


def lives_of(trials: pd.DataFrame, subjects: np.ndarray, task: Settings) -> list[Life]:
    """`subjects` numbers each row's animal, from 0."""
    lived: list[dict[When, LivedTrial]] = [{} for _ in range(subjects.max() + 1)]
    trials = trials.reindex(
        columns=[*dict.fromkeys([*trials, *OF_THE_SCHEDULE, *MEASURES, "probe"])]
    )
    trials = trials.assign(subject=subjects)
    of_means = set()
    for stage in task.stages:
        in_stage, starts = trials[trials["stage"] == stage.name], _Starts(task.in_stage(stage))
        if has_only_means(in_stage, stage):
            of_means.add(stage.name)
        is_measured = in_stage[list(MEASURES)].notna().to_numpy()
        rows = zip(in_stage.itertuples(), _numbers(in_stage, stage), is_measured, strict=True)
        for row, number, measured in rows:
            trial = _lived_trial(row, starts, measured)
            numbers = [number]
            if stage.name in of_means:
                # A session's mean leaves out a probe among its training trials.
                probes = stage.probes_in(row.session)
                numbers = list(range(1, stage.trials_per_session + 1))
                numbers = [n for n in numbers if trial.probe or n not in probes] or numbers
            for each in numbers:
                lived[row.subject][stage.name, row.session, each] = trial
    majorities = Counter[When]()
    for of_animal in lived:
        majorities.update({when: 1 if trial.probe else -1 for when, trial in of_animal.items()})
    usual_probes = frozenset(when for when, majority in majorities.items() if majority > 0)
    return [Life(of_animal, frozenset(of_means), usual_probes) for of_animal in lived]


def has_only_means(trials: pd.DataFrame, stage: Stage) -> bool:
    """Whether a table has one row for each of a stage's sessions, with no trial's number."""
    is_from_a_table = "sample_s" not in trials or trials["sample_s"].isna().all()
    has_one_row = not trials.duplicated(["group", "animal", "session"]).any()
    is_numbered = trials["trial"].notna().any()
    return is_from_a_table and has_one_row and not is_numbered and stage.trials_per_session > 1


def _numbers(trials: pd.DataFrame, stage: Stage) -> list[int]:
    """Each row's place in its session. Numbers may begin with 0, or go on through the sessions."""
    size, numbers = stage.trials_per_session, trials["trial"].astype(float)
    by_session = numbers.groupby(trials["session"])
    lowest, highest = by_session.transform("min"), by_session.transform("max")
    numbers = numbers.where((lowest >= 1) & (highest <= size), numbers - lowest + 1)
    own_session = [trials["subject"], trials["session"]]
    in_order = numbers.fillna(math.inf).groupby(own_session).rank(method="first")
    fits = numbers.between(1, size).groupby(own_session).transform("all")
    return numbers.where(fits, in_order).astype(int).tolist()


def _lived_trial(row: Any, starts: "_Starts", is_measured: np.ndarray) -> LivedTrial:
    def known(value: Any, kind: type) -> Any:
        return None if pd.isna(value) else kind(value)

    return LivedTrial(
        known(row.probe, bool),
        known(row.cue, int),
        None if pd.isna(row.start_x) else starts.on_the_floor((row.start_x, row.start_y)),
        None if pd.isna(row.goal_x) else (row.goal_x, row.goal_y),
        known(row.reward, float),
        known(row.sample_s, float) or 0.0,
        is_measured,
    )


class _Starts:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        barriers = [shapely.Point(x, y).buffer(radius) for x, y, radius in discs(settings)]
        barriers += [
            shapely.LineString([w.start, w.end]).buffer(1e-4) for w in settings.arena.walls
        ]
        floor = outline(settings.arena).difference(shapely.union_all(barriers))
        self._floor = floor.buffer(-1e-3 * settings.arena.size)

    def on_the_floor(self, start: Point) -> Point:
        """A tracker may first see an animal a little past a wall."""
        try:
            check_places(self._settings, [start], "A start")
        except InputError:
            (x, y), _ = shapely.shortest_line(self._floor, shapely.Point(start)).coords
            return x, y
        return start
