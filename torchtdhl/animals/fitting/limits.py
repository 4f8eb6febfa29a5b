"""The time limits that the animals had, which their agents must have too."""

import logging
from collections.abc import Collection

import numpy as np
import pandas as pd

from torchtdhl._base.text import counted
from torchtdhl.animals.fitting.comparable import NEARLY
from torchtdhl.errors import InputError
from torchtdhl.settings.schema import Settings

log = logging.getLogger("torchtdhl")
LIMITS = ("max_time", "probe_time")
_FEWEST_AT_A_LIMIT, _MOST_SHARE_OVER_THE_LIMIT = 3, 0.2


def limits_to_take(trials: pd.DataFrame, task: Settings, left_out: Collection[str]) -> dict:
    """The animals' value of each limit that is `left_out` of the task, where the trials show it."""
    limits = {}
    for name in left_out:
        stages = [stage.name for stage in task.stages if name not in stage.settings.given]
        is_of_its_kind = (trials["probe"] == 1) == (name == "probe_time")
        limited, default = (
            trials[trials["stage"].isin(stages) & is_of_its_kind],
            getattr(task, name),
        )
        if limited.empty:
            continue
        shown = [_limit_shown(each, name) for _, each in limited.groupby("stage")]
        if found := [limit for limit in shown if limit is not None]:
            limits[name], whose = max(found), "the animals'"
        elif (longest := limited["latency_s"].max()) > default:
            limits[name], whose = float(np.ceil(longest)), "the longest latency, as"
        else:
            limits[name], whose = default, "the default, as the data show no limit:"
        log.warning(
            "The task leaves out a limit, so agents get %s %s = %g s.", whose, name, limits[name]
        )
    return {name: limit for name, limit in limits.items() if limit != getattr(task, name)}


def check_limits(trials: pd.DataFrame, task: Settings, names: Collection[str]) -> None:
    for stage in task.stages:
        in_stage, settings = trials[trials["stage"] == stage.name], task.in_stage(stage)
        for name in names:
            limit, shown = getattr(settings, name), _limit_shown(in_stage, name)
            if shown is not None and shown < NEARLY * limit:
                raise InputError(
                    f"In stage {stage.name!r}, the animals were stopped after {shown:g} s, but "
                    f"agents would have {name} = {limit:g} s. Give the animals' {name} to the "
                    "task, or to that stage's settings."
                )
            if name == "probe_time" and shown is not None and shown > limit / NEARLY:
                log.warning(
                    "The probes of stage %r last %g s, and the agents' %g s. Tracks are cut to "
                    "that, but the measures in a table cannot be.",
                    *(stage.name, shown, limit),
                )
        latencies = _latencies(in_stage)
        is_over = latencies > settings.max_time / NEARLY
        if "max_time" not in names or not is_over.any():
            continue
        lead = (
            f"In stage {stage.name!r}, {counted(is_over.sum(), 'trial')} took longer than the "
            f"agents' max_time = {settings.max_time:g} s, and up to {latencies.max():g} s."
        )
        if is_over.mean() > _MOST_SHARE_OVER_THE_LIMIT:
            raise InputError(f"{lead} Check the unit, and give the task the animals' max_time.")
        log.warning("%s Each counts as a failure at that limit.", lead)


def _latencies(trials: pd.DataFrame) -> pd.Series:
    return trials["latency_s"][trials["probe"] != 1].dropna()


def _limit_shown(trials: pd.DataFrame, name: str) -> float | None:
    """Of one stage. None if the trials do not show it."""
    if name == "probe_time":
        probes = trials[trials["probe"] == 1]
        if probes["duration_s"].notna().any():
            return _rounded(probes["duration_s"].median())
        return _piled_up_at(probes["latency_s"].dropna())
    latencies = _latencies(trials)
    has_failed = trials["reached"].astype(float)[latencies.index] == 0
    if trials["reached"].notna().any():
        failed = latencies[has_failed]
        at_the_limit = failed[failed > 0.97 * failed.max()]
        if len(at_the_limit) >= max(_FEWEST_AT_A_LIMIT, len(failed) / 2):
            return _rounded(at_the_limit.quantile(0.9))
        return None
    return _piled_up_at(latencies)


def _piled_up_at(latencies: pd.Series) -> float | None:
    """Latencies pile up at a limit, far more than at the next value below it."""
    counts: list[int] = latencies.value_counts().sort_index(ascending=False).tolist()
    at_longest, at_next = [*counts, 0, 0][:2]
    if at_longest >= _FEWEST_AT_A_LIMIT * max(at_next, 1):
        return float(latencies.max())
    return None


def _rounded(seconds: float) -> float:
    """A track's last sample falls a little short of the limit."""
    whole = round(seconds)
    return float(whole if abs(whole - seconds) < 0.01 * seconds else round(seconds, 3))
