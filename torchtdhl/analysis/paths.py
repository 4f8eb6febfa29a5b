"""Animals' and agents' trials in one form: a path, its task's goals, and who it was."""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchtdhl.analysis.arrivals import Arrival, find_arrival
from torchtdhl.analysis.maps import session_goals, whole_path
from torchtdhl.analysis.path_measures import (
    ALL_MEASURES,
    FIRST_ENTRY,
    MEASURES,
    OF_ITS_LOOK,
    measure_path,
)
from torchtdhl.analysis.track import Track
from torchtdhl.settings.schema import Settings
from torchtdhl.settings.task import Stage
from torchtdhl.settings.validation import stage_named
from torchtdhl.storage.run import Run, stored_trials
from torchtdhl.world.protocol import Target, counted_goals

LABELS = ("source", "animal", "group", "stage", "session", "trial", "cue", "probe")
# A column keeps the place that it was released with.
_FIRST_MEASURES = tuple(name for name in MEASURES if name not in OF_ITS_LOOK)
_COLUMNS = (*LABELS, *_FIRST_MEASURES, "lost_share", FIRST_ENTRY, *OF_ITS_LOOK)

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
        return table_row(self.labels, self.measures(), lost_share)

    def measures(self, wanted: Collection[str] = ALL_MEASURES) -> dict[str, float]:
        """A measure that is not `wanted` may be left empty."""
        known = self.known or {}
        if self.track is None:
            return dict.fromkeys(ALL_MEASURES, math.nan) | known
        return (
            measure_path(
                self.settings,
                self.track.time,
                self.track.position,
                [goal.position for goal in self.goals],
                bool(self.labels["probe"]),
                between=self.known is None or self.settings.whole_move,
                wanted={name for name in wanted if name not in known},
                repairs=self.track.repairs,
            )
            | known
        )

    def arrival(self, between: bool = True) -> Arrival | None:
        """On the track's clock. None if there is no track or no goal."""
        if self.track is None or not self.goals:
            return None
        track, goals = self.track, [goal.position for goal in self.goals]
        is_probe = bool(self.labels["probe"])
        return find_arrival(
            self.settings, track.time, track.position, goals, is_probe, between, track.repairs
        )


def table_row(
    labels: dict[str, Any], measures: dict[str, float], lost_share: float = math.nan
) -> dict[str, Any]:
    """A row of the table that `measure` gives."""
    values = labels | dict.fromkeys(ALL_MEASURES, math.nan) | measures | {"lost_share": lost_share}
    return {name: values.get(name) for name in _COLUMNS}


def group_names(runs: Sequence[Run]) -> list[str]:
    """Each run is a group, named by as much of its folder's path as tells the runs apart."""
    folders, depth = [run.path.parts for run in runs], 1
    while len({parts[-depth:] for parts in folders}) < len(set(folders)):
        depth += 1
    return ["/".join(parts[-depth:]) for parts in folders]


def agent_paths(run: Run, group: str) -> Iterator[TrialPath]:
    """Every trial of a stored run."""
    in_stage = {stage.name: run.settings.in_stage(stage) for stage in run.settings.stages}
    for agent, trials in run.trials.groupby("agent"):
        stored = {trial.Index: steps for trial, steps in stored_trials(run, agent=agent)}
        placed: dict[tuple[str, int], list[Target]] = {}
        for trial in trials.itertuples():
            labels = {name: getattr(trial, name) for name in LABELS[3:]}
            labels |= {"source": str(run.path), "animal": f"agent {agent}", "group": group}
            labels |= {"start_x": trial.start_x, "start_y": trial.start_y}
            if (trial.stage, trial.session) not in placed:
                goals = session_goals(run, trial.stage, trial.session, agent)
                placed[trial.stage, trial.session] = goals
            goals = counted_goals(placed[trial.stage, trial.session], trial.cue)
            if len(goals) == 1:
                labels["goal_x"], labels["goal_y"] = goals[0].position
            yield agent_path(labels, in_stage[trial.stage], trial, stored.get(trial.Index), goals)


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
        known[FIRST_ENTRY] = trial.latency_s if reached else math.nan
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
