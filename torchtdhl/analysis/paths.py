"""Animals' and agents' trials in one form: a path, its task's goals, and who it was."""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchtdhl.analysis.maps import session_goals, whole_path
from torchtdhl.analysis.path_measures import MEASURES, entries, measure_path
from torchtdhl.analysis.track import Track
from torchtdhl.errors import InputError
from torchtdhl.settings.schema import Settings
from torchtdhl.settings.task import Stage
from torchtdhl.settings.validation import stage_named
from torchtdhl.storage.run import Run, stored_trials
from torchtdhl.world.protocol import Target, counted_goals, place_goals

LABELS = ("source", "animal", "group", "stage", "session", "trial", "cue", "probe")

# A stage's name, a session, and positions [samples, 2].
SessionPath = tuple[str, int, np.ndarray]


@dataclass(frozen=True)
class TrialPath:
    """`settings` are those in the stage. An agent's trial that was not recorded has no `track`."""

    labels: dict[str, Any]
    settings: Settings
    goals: tuple[Target, ...]
    track: Track | None
    # What a run itself knows of the trial.
    known: dict[str, float] | None = None

    @property
    def stage(self) -> Stage:
        return stage_named(self.settings, self.labels["stage"])

    def row(self) -> dict[str, Any]:
        lost_share = math.nan if self.track is None else self.track.lost_share
        labels = {name: self.labels.get(name) for name in LABELS}
        return labels | self.measures() | {"lost_share": lost_share}

    def measures(self, wanted: Collection[str] = MEASURES) -> dict[str, float]:
        """A measure that is not `wanted` may be left empty."""
        known = self.known or {}
        if self.track is None:
            return dict.fromkeys(MEASURES, math.nan) | known
        return (
            measure_path(
                self.settings,
                self.track.time,
                self.track.position,
                [goal.position for goal in self.goals],
                bool(self.labels["probe"]),
                between=self.known is None or self.settings.whole_move,
                wanted={name for name in wanted if name not in known},
            )
            | known
        )

    def arrival(self, between: bool = True) -> tuple[float, Target] | None:
        """When the animal first enters a goal, on the track's clock, and which."""
        assert self.track is not None
        time, position = self.track.time, self.track.position
        entered = (
            (entries(self.settings, time, position, g.position, between), g) for g in self.goals
        )
        return min(((float(times[0]), goal) for times, goal in entered if len(times)), default=None)


def animal_path(track: Track, task: Settings) -> TrialPath:
    """What the sheet does not say is the task's first stage, and that stage's only cue."""
    given = track.labels
    if track.number_in_file is not None:
        given = {"trial": track.number_in_file} | given
    stage = stage_named(task, given.get("stage", task.stages[0].name))
    settings, cue = task.in_stage(stage), given.get("cue", stage.cues[0])
    has_place = "goal_x" in given and "goal_y" in given
    if cue not in stage.cues or ("cue" not in given and len(stage.cues) > 1 and not has_place):
        raise InputError(f"the sheet should give its cue, one of {stage.cues}.")
    goals = counted_goals(place_goals(settings, 0, stage, 1), cue)
    if has_place:
        reward = goals[0].reward if goals else settings.reward
        goals = [Target(1, cue, (given["goal_x"], given["goal_y"]), True, reward, reward)]
    elif any(goal.draw for goal in stage.goals if goal.cue == cue):
        raise InputError("its goal is drawn, so the sheet should give goal_x and goal_y.")
    probe = int(bool(given.get("probe", given.get("session") in stage.probes)))
    labels = given | {"source": track.source, "stage": stage.name, "cue": cue, "probe": probe}
    return TrialPath(labels, settings, tuple(goals), track)


def agent_paths(run: Run) -> Iterator[TrialPath]:
    """Every trial of a stored run."""
    in_stage = {stage.name: run.settings.in_stage(stage) for stage in run.settings.stages}
    for agent, trials in run.trials.groupby("agent"):
        stored = {trial.Index: steps for trial, steps in stored_trials(run, agent=agent)}
        for trial in trials.itertuples():
            labels = {name: getattr(trial, name) for name in LABELS[3:]}
            labels |= {"source": str(run.path), "animal": f"agent {agent}", "group": run.path.name}
            steps, goals = stored.get(trial.Index), []
            if steps is not None:
                placed = session_goals(run, trial.stage, trial.session, agent)
                goals = counted_goals(placed, trial.cue)
            yield agent_path(labels, in_stage[trial.stage], trial, steps, goals)


def agent_path(
    labels: dict[str, Any],
    settings: Settings,
    trial: Any,
    steps: np.ndarray | None,
    goals: Sequence[Target],
) -> TrialPath:
    """`trial` is a row of trials.csv. A path ends on arrival, or before a guide carries it."""
    known = {}
    if not trial.probe:
        unknown = math.isnan(trial.guided)
        reached = trial.rewarded if unknown else trial.goal > 0 and not trial.guided
        known = {"reached": float(reached), "latency_s": trial.latency_s}
        known["duration_s"] = trial.duration_s if math.isnan(trial.latency_s) else trial.latency_s
    seconds = known.get("duration_s", trial.duration_s)
    if steps is None:
        length = trial.path_length_m
        known |= {"path_length_m": length, "speed_m_per_s": length / seconds}
        return TrialPath(labels, settings, (), None, known)
    position = whole_path(trial, steps[: round(seconds / settings.dt)])
    if trial.guided == 1:
        position[-1] = position[-2]
    track = Track(labels.get("source", ""), np.arange(len(position)) * settings.dt, position)
    return TrialPath(labels, settings, tuple(goals), track, known)
