"""Turn a fit's animals into one table: what each trial was, and its measures."""

import logging
import math
from dataclasses import replace
from typing import Any

import pandas as pd

from torchtdhl._base.text import counted
from torchtdhl.analysis.path_measures import MEASURES
from torchtdhl.analysis.paths import SessionPath, TrialPath
from torchtdhl.animals.fitting.animals import sessions_of
from torchtdhl.animals.fitting.comparable import NEARLY, comparable_measures, sample_interval
from torchtdhl.animals.gather import Gathered, Sources, gather
from torchtdhl.animals.reading_messages import MOSTLY_LOST
from torchtdhl.errors import InputError
from torchtdhl.settings.geometry import outline
from torchtdhl.settings.schema import Settings
from torchtdhl.settings.validation import stage_named
from torchtdhl.storage.folders import PathLike

log = logging.getLogger("torchtdhl")
_PATHS_DRAWN, _MOST_SAMPLES_DRAWN = 8, 5000
_OF_TIME = ("reached", "latency_s", "duration_s")


def read_animals(
    sources: Sources, task: Settings, sheet: PathLike | None, quiet: bool, options: dict[str, Any]
) -> Gathered:
    gathered = gather(sources, task, sheet, quiet, options)
    for name in gathered.tables:
        if name in gathered.failures:
            raise InputError(f"The table {name} cannot be used: {gathered.failures[name]}")
    return gathered


def comparable_trials(gathered: Gathered, task: Settings, dt: float) -> pd.DataFrame:
    """`dt` is the agents' time step. No path is sampled more finely than theirs can be."""
    in_stage = {stage.name: task.in_stage(stage) for stage in task.stages}
    rows = []
    for trial in gathered.trials:
        stage = trial.labels["stage"]
        settings = in_stage[stage_named(task, stage).name]
        if isinstance(trial, TrialPath):
            rows.append(trial.labels | _of_a_path(trial, settings, dt))
        else:
            rows.append(trial.labels | trial.measures | _within_the_limit(trial.row(), settings))
    _tell_of_runs_in_another_world(gathered.paths, task)
    table = pd.DataFrame(rows)
    table = table.reindex(columns=list(dict.fromkeys([*table, *MEASURES, "doubt", "sample_s"])))
    for reason, count in table["doubt"].value_counts().items():
        log.warning("In %s, %s", counted(count, "trial"), reason)
    _count_misses_in_probes(table, in_stage)
    return table


def _tell_of_runs_in_another_world(paths: list[TrialPath], task: Settings) -> None:
    of_task = {"goal_radius": task.goal_radius, "arena": outline(task.arena)}
    for source, run in {
        path.labels["source"]: path.settings for path in paths if path.known
    }.items():
        of_run = {"goal_radius": run.goal_radius, "arena": outline(run.arena)}
        if others := [name for name in of_task if of_run[name] != of_task[name]]:
            log.warning(
                "The run %s has another %s than the task. The fit's agents get the task's.",
                source,
                " and ".join(others),
            )


def _of_a_path(path: TrialPath, settings: Settings, dt: float) -> dict[str, Any]:
    track = path.track
    if track is None:
        measures = path.measures() | {"sample_s": max(path.settings.dt, dt)}
        return measures | _within_the_limit(measures, settings)
    # A run keeps its own arena and goals, but the limits are the fit's.
    limits: dict[str, Any] = {"max_time": settings.max_time, "probe_time": settings.probe_time}
    sample_s = max(sample_interval(track.time), dt)
    path = replace(path, settings=replace(path.settings, **limits))
    row: dict[str, Any] = comparable_measures(path, sample_s, MEASURES)
    recorded = track.time[-1] - track.time[0] + (track.repairs.seconds_cut if track.repairs else 0)
    if not path.labels["probe"] and row["reached"] == 0 and recorded < NEARLY * settings.max_time:
        row = {"doubt": "the track ends before both an escape and max_time. It is not fitted."}
    elif track.lost_share >= MOSTLY_LOST:
        row = {name: row[name] for name in _OF_TIME}
        row["doubt"] = "most samples are lost. Only the measures of time are fitted."
    if path.known is None and "cue" not in track.labels:
        row["cue"] = None
    start_x, start_y = track.position[0]
    return row | {"start_x": start_x, "start_y": start_y, "sample_s": sample_s}


def _within_the_limit(measures: dict[str, Any], settings: Settings) -> dict[str, Any]:
    """What changes in a trial that is known only by its measures."""
    limit = settings.max_time
    if measures.get("probe"):
        return {}
    if measures["latency_s"] > limit / NEARLY:
        reached = math.nan if math.isnan(measures["reached"]) else 0.0
        return dict.fromkeys(MEASURES, math.nan) | {"latency_s": limit, "reached": reached}
    if measures["reached"] == 1 and measures["duration_s"] > measures["latency_s"] + 1:
        return {
            "doubt": "the table's duration goes on after the escape, where an agent's path ends. "
            "Its other measures may then include time on the goal, so give the tracks if you can."
        }
    return {}


def _count_misses_in_probes(table: pd.DataFrame, in_stage: dict[str, Settings]) -> None:
    """Leaving out those that never came to the goal's place would make a poor group look fast."""
    probes = table[table["probe"] == 1]
    sessions = probes.groupby(["stage", probes.get("session", probes["stage"])])["latency_s"]
    misses = probes[probes["latency_s"].isna() & (sessions.transform("count") > 0)]
    misses = misses[misses["doubt"].isna() & (misses["reached"] != 1)]
    table.loc[misses.index, "latency_s"] = [in_stage[name].probe_time for name in misses["stage"]]
    if len(misses):
        log.warning(
            "The latency is empty in %s, and counts as the whole probe_time of %g s.",
            counted(len(misses), "probe"),
            table.loc[misses.index, "latency_s"].max(),
        )


def some_paths(paths: list[TrialPath], task: Settings) -> list[SessionPath]:
    """A few from the first and the last session, evenly spaced in the order of the files."""
    by_session: dict[tuple[str, int], list[TrialPath]] = {key: [] for key in sessions_of(task)}
    for path in paths:
        if path.track is not None:
            by_session[path.labels["stage"], path.labels["session"]].append(path)
    sessions = [key for key, found in by_session.items() if found]
    chosen = []
    for stage, session in dict.fromkeys(sessions[:1] + sessions[-1:]):
        found = by_session[stage, session]
        for index in sorted({len(found) * n // _PATHS_DRAWN for n in range(_PATHS_DRAWN)}):
            track = found[index].track
            assert track is not None
            every = 1 + len(track.position) // _MOST_SAMPLES_DRAWN
            chosen.append((stage, session, track.position[::every]))
    return chosen
