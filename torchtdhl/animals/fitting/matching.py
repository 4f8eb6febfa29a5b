"""Check that the animals' trials are those of the task."""

import itertools
import logging
import math
from typing import Any

import pandas as pd

from torchtdhl.analysis.path_measures import MEASURES
from torchtdhl.analysis.subjects import subjects
from torchtdhl.animals.fitting.animals import ALL
from torchtdhl.animals.fitting.lives import OF_THE_SCHEDULE, has_only_means
from torchtdhl.errors import InputError
from torchtdhl.settings.schema import Settings
from torchtdhl.settings.task import Stage
from torchtdhl.settings.validation import stage_named
from torchtdhl.world.protocol import place_goals

log = logging.getLogger("torchtdhl")
TRIAL_LABELS = ("source", "animal", "group", "stage", "session", "trial", "probe")


def checked_trials(trials: pd.DataFrame, task: Settings) -> pd.DataFrame:
    """With a group for every trial, and only the columns that a fit uses."""
    trials = trials.reindex(columns=[*TRIAL_LABELS, *OF_THE_SCHEDULE, *MEASURES])
    trials = trials.reset_index(drop=True)
    for label in ("animal", "session"):
        if (unknown := trials[label].isna()).any():
            raise InputError(
                f"A trial in {trials['source'][unknown].iloc[0]} has no {label}. A fit needs each "
                "trial's animal and session, from the table itself or from --sheet."
            )
    text = dict.fromkeys(("animal", "group", "stage"), object)
    trials = trials.astype(text | {"session": int, "trial": "Int64", "probe": "Int64"})
    trials["group"] = trials["group"].fillna("no group").replace(ALL, f"{ALL} (a group)")
    trials["group"] = _groups_of_whole_animals(trials, task)
    for name, in_stage in trials.groupby("stage"):
        stage = stage_named(task, str(name))
        _check_stage(in_stage, stage)
        _tell_of_other_goals_and_probes(in_stage, stage, task)
    _tell_of_groups_with_goals_of_their_own(trials)
    numbered = trials.dropna(subset="trial")
    if (twice := numbered.duplicated(["group", "animal", "stage", "session", "trial"])).any():
        trial = numbered[twice].iloc[0]
        raise InputError(f"{_who_and_when(trial)} has two trials numbered {trial['trial']}.")
    return trials.astype(dict.fromkeys((*OF_THE_SCHEDULE, *MEASURES), float))


def _groups_of_whole_animals(trials: pd.DataFrame, task: Settings) -> pd.Series:
    """An agent has one set of settings for life, so a crossover's groups are its orders."""
    stages = {stage.name: index for index, stage in enumerate(task.stages)}
    in_order = trials.assign(stage=trials["stage"].map(stages), subject=subjects(trials))
    by_animal = in_order.sort_values(["stage", "session", "trial"]).groupby("subject")["group"]
    groups = in_order["subject"].map(by_animal.unique().map(", then ".join))
    if (changed := groups[groups != trials["group"]]).size:
        log.warning(
            "A fit gives each animal one group, which in a crossover is the order, such as %r.",
            changed.iloc[0],
        )
    return groups


def _who_and_when(trial: Any) -> str:
    return f"In session {trial['session']}, animal {trial['animal']!r}"


def _check_stage(trials: pd.DataFrame, stage: Stage) -> None:
    lead = f"The animals' sessions do not match stage {stage.name!r} of the task"
    first, last = trials["session"].min(), trials["session"].max()
    if first < 1 or last != stage.sessions:
        raise InputError(
            f"{lead}: they run from {first} to {last}, and the task's from 1 to {stage.sessions}. "
            "Number them from 1, and give the task as many."
        )
    if (is_wrong := (trials["probe"] != 1) & trials["session"].isin(stage.probes)).any():
        raise InputError(
            f"{lead}. {_who_and_when(trials[is_wrong].iloc[0])} has probe = 0, and the task's "
            f"probes are {list(stage.probes)}."
        )
    counts = trials.groupby(["group", "animal", "session"]).size().rename("count").reset_index()
    fullest = counts.loc[counts["count"].idxmax()]
    if fullest["count"] > stage.trials_per_session:
        raise InputError(
            f"{lead}. {_who_and_when(fullest)} has {fullest['count']} trials, and the task has "
            f"{stage.trials_per_session}. Set the stage's repeats."
        )
    # One row for a session may be that session's mean.
    if 1 < fullest["count"] < stage.trials_per_session:
        raise InputError(
            f"{lead}: no animal has more than {fullest['count']} trials in a session, and the task "
            f"has {stage.trials_per_session}. Set the stage's repeats."
        )
    most_trials = counts.groupby("session")["count"].max()
    short = most_trials[most_trials < stage.trials_per_session]
    if has_only_means(trials, stage):
        log.warning(
            "Each animal has one row for a session of stage %r, which is taken as the mean of its "
            "%d trials.",
            stage.name,
            stage.trials_per_session,
        )
    elif short_of_training := [session for session in short.index if session not in stage.probes]:
        log.warning(
            "In session %d of stage %r, no animal has more than %d of the task's %d trials. Agents "
            "do them all, and are measured in the same ones. If the session is a probe, mark it.",
            *(short_of_training[0], stage.name, short[short_of_training[0]]),
            stage.trials_per_session,
        )
    if cues := set(trials["cue"].dropna()) - set(stage.cues):
        raise InputError(f"{lead}: they have cue {min(cues):g}, and its cues are {stage.cues}.")
    if absent := set(range(1, last + 1)) - set(trials["session"]):
        log.warning("No animal has session %d of stage %r.", min(absent), stage.name)


def _tell_of_other_goals_and_probes(trials: pd.DataFrame, stage: Stage, task: Settings) -> None:
    """The agents of a fit take the animals' own, but a run of best.toml will not."""
    goals = [goal.position for goal in place_goals(task.in_stage(stage), 0, stage, 1)]
    places = trials[["goal_x", "goal_y"]].astype(float).dropna().to_numpy()
    is_elsewhere = (
        min((math.dist(place, goal) for goal in goals), default=0) > task.goal_radius / 2
        for place in places
    )
    others = []
    if not any(goal.draw for goal in stage.goals) and any(is_elsewhere):
        others.append("goals")
    if ((trials["probe"] == 1) & ~trials["session"].isin(stage.sessions_with_a_probe)).any():
        others.append("probes")
    if others:
        log.warning(
            "In stage %r, the animals have other %s than the task. The fit's agents take the "
            "animals', but best.toml keeps the task's.",
            stage.name,
            " and ".join(others),
        )


def _tell_of_groups_with_goals_of_their_own(trials: pd.DataFrame) -> None:
    places = trials.dropna(subset="goal_x").groupby("group")
    goals = {group: set(zip(rows["goal_x"], rows["goal_y"], strict=True)) for group, rows in places}
    for first, second in itertools.combinations(goals, 2):
        if goals[first].isdisjoint(goals[second]):
            log.warning(
                "Groups %r and %r had no goal in common. That alone can make them differ, with no "
                "difference in any setting.",
                first,
                second,
            )
            return
