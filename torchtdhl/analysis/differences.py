"""One test of a difference between groups of animals, or between runs."""

import itertools
import logging
import math
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchtdhl._base.text import counted
from torchtdhl.analysis.learning import (
    PROBE_MEASURES,
    check_measure,
    own_measures,
    probe_scores,
)
from torchtdhl.analysis.path_measures import ALL_MEASURES
from torchtdhl.analysis.paths import agent_paths, group_names
from torchtdhl.analysis.subjects import names_in_two_groups_at_once
from torchtdhl.errors import InputError
from torchtdhl.settings.schema import Settings
from torchtdhl.settings.validation import shown, suggestion
from torchtdhl.storage.folders import is_sweep
from torchtdhl.storage.manifest import read_sweep
from torchtdhl.storage.run import Run, load

log = logging.getLogger("torchtdhl")
# A column that only agents' rows have. Runs with the same value have the same agents.
POPULATION = "population"
_LABELS = ("group", "animal", "stage", "session", "trial", "probe", POPULATION)
_COLUMNS = (
    *("stage", "first", "second", "n_first", "n_second", "paired"),
    *("difference", "low", "high", "effect_size", "p"),
)
_LEVEL = 0.05


def group_difference(
    source: Any,
    measure: str,
    sessions: int | Iterable[int] | None = None,
    stage: str | None = None,
    *,
    probe: bool | None = None,
    paired: bool | None = None,
) -> pd.DataFrame:
    """Test whether groups of animals, or runs, differ in a measure.

    Each animal or agent counts once, by the mean of its sessions' means. Each pair of groups gets
    Welch's two-sided t-test, or a paired t-test if both have the same subjects.

    Args:
        source: The table that `torchtdhl.measure` gives, a sweep, or a list of runs and such
            tables. A run or a sweep may be given by its folder. Each run is one group.
        measure: A column of `measure`'s table, such as "latency_s". For runs, it may also be a
            score of `probe_scores`, "rewarded", or one of your agent's own `measures`.
        sessions: The sessions to use, counted within the stage. By default they are all that both
            groups have.
        stage: The stage's name. By default it is the last that has two groups.
        probe: True for the probe trials, and False for the others. By default, probes are used
            only if the sessions have the measure in no other trial.
        paired: Whether subjects of the same name are the same. By default they are if the groups
            have the same names, or the same names in different sessions, or are runs with the
            same seed and number of agents.

    Returns:
        A table with a row for each pair of groups, `first` and `second`. It has their `difference`
        (first less second), its 95% interval from `low` to `high`, Hedges' g as `effect_size`, and
        `p`. The interval and `p` have Bonferroni's correction for the number of pairs.

    Example:
        >>> run = torchtdhl.train("1pa", agents=4, quiet=True)
        >>> control = torchtdhl.train("1pa", model="control", agents=4, quiet=True)
        >>> analysis.group_difference([run, control], "latency_s")["paired"].tolist()
        [True]
    """
    for name, value in (("probe", probe), ("paired", paired)):
        if not isinstance(value, bool | np.bool_ | None):
            raise InputError(f"{name} = {shown(value)}: should be True, False or None.")
    trials = _trials_of(source, measure)
    stage = _chosen_stage(trials, stage)
    in_stage = trials[trials["stage"] == stage]
    chosen = _chosen_trials(in_stage, sessions, probe, measure)
    groups = list(in_stage["group"].unique())
    if len(groups) < 2:
        raise InputError(f"There is only one group, {groups[0]!r}. A difference needs two.")
    pairs = list(itertools.combinations(groups, 2))
    sizes = chosen.groupby("group")["animal"].nunique()
    testable_pairs = math.comb(int((sizes > 1).sum()), 2)
    rows, warnings = [], list[str]()
    for pair in pairs:
        of_pair = chosen[chosen["group"].isin(pair)]
        if sessions is None:
            of_pair = _in_shared_sessions(of_pair, warnings)
        first, second = (_means(of_pair[of_pair["group"] == group], warnings) for group in pair)
        is_paired = paired
        if is_paired is None:
            is_paired = _are_the_same(
                in_stage[in_stage["group"].isin(pair)], first, second, warnings
            )
        if is_paired:
            first, second = _in_both(first, second, warnings)
        test = _t_test(first, second, is_paired, testable_pairs)
        rows.append((stage, *pair, len(first), len(second), is_paired, *test))
    for warning in dict.fromkeys(warnings):
        log.warning("%s", warning)
    return pd.DataFrame(rows, columns=list(_COLUMNS))


def population_of(settings: Settings) -> str:
    return f"{settings.agents} agents of seed {settings.seed}"


def _trials_of(source: Any, measure: str) -> pd.DataFrame:
    """The labels of each trial, and the measure as `value`."""
    sources = list(_tables_and_runs(source))
    names = iter(group_names([each for each in sources if isinstance(each, Run)]))
    tables = [
        _of_run(each, next(names), measure) if isinstance(each, Run) else _of_table(each, measure)
        for each in sources
    ]
    if not any(map(len, tables)):
        raise InputError("source has no trials.")
    trials = pd.concat([table for table in tables if len(table)], ignore_index=True)
    trials = trials.reindex(columns=[*_LABELS, "value"])
    trials = trials.astype({"group": object, "stage": object, "session": float, "probe": float})
    return trials.fillna({"group": "animals", "stage": "", "session": 0, "probe": 0})


def _tables_and_runs(source: Any) -> Iterator[pd.DataFrame | Run]:
    if isinstance(source, pd.DataFrame | Run):
        yield source
    elif isinstance(source, list | tuple):
        for each in source:
            yield from _tables_and_runs(each)
    elif isinstance(path := getattr(source, "path", source), str | os.PathLike):
        folder = Path(path).expanduser()
        if folder.is_file():
            raise InputError(f"{folder} is a file. Read it with torchtdhl.measure first.")
        if not is_sweep(folder):
            yield load(folder)
            return
        for condition in read_sweep(folder):
            yield load(folder / condition.name)
    else:
        raise InputError(f"source = {shown(source)}: should be a table, runs or a sweep.")


def _of_table(table: pd.DataFrame, measure: str) -> pd.DataFrame:
    numbers = table.select_dtypes(["number", "bool", "boolean"])
    check_measure(measure, tuple(str(name) for name in numbers if name not in _LABELS))
    if "animal" not in table or table["animal"].isna().any():
        raise InputError(
            "Each row of the table needs an animal, as animals are what the test counts. Name "
            "them in the sheet, or in a column called animal."
        )
    values = table[measure].to_numpy(float, na_value=np.nan)
    return table[[name for name in _LABELS if name in table]].assign(value=values)


def _of_run(run: Run, group: str, measure: str) -> pd.DataFrame:
    of_trials = ("rewarded", "mean_abs_td_error", *own_measures(run))
    check_measure(measure, (*ALL_MEASURES, *PROBE_MEASURES, *of_trials))
    if measure in of_trials:
        table = run.trials.assign(value=run.trials[measure])
    elif measure in PROBE_MEASURES:
        table = probe_scores(run).assign(probe=1).rename(columns={measure: "value"})
    else:
        values = [path.measures([measure])[measure] for path in agent_paths(run, group)]
        table = run.trials.sort_values("agent", kind="stable").assign(value=values)
    if "cue" in table and measure not in own_measures(run):
        scored = [(stage.name, cue) for stage in run.settings.stages for cue in stage.scored_cues]
        table = table[pd.MultiIndex.from_frame(table[["stage", "cue"]]).isin(scored)]
    if run.diverged:
        log.warning("In %s, %s diverged.", group, counted(len(run.diverged), "agent"))
    table = table.assign(group=group, animal=[f"agent {agent}" for agent in table["agent"]])
    return table.assign(**{POPULATION: population_of(run.settings)})


def _chosen_stage(trials: pd.DataFrame, stage: str | None) -> str:
    groups = trials.groupby("stage", sort=False)["group"].nunique()
    if stage is not None and stage not in groups:
        raise InputError(f"There is no stage {stage!r}. {suggestion(str(stage), groups.index)}")
    if stage is None and groups.max() == 1 and trials["group"].nunique() > 1:
        raise InputError(f"No stage has two groups. The stages are {list(groups.index)}.")
    if stage is None:
        return groups.index[groups >= min(2, groups.max())][-1]
    return stage


def _chosen_trials(
    trials: pd.DataFrame, sessions: Any, probe: bool | None, measure: str
) -> pd.DataFrame:
    if sessions is not None:
        wanted = list(sessions) if isinstance(sessions, Iterable) else [sessions]
        known = sorted(set(trials["session"].astype(int)))
        if not wanted or not all(session in known for session in wanted):
            raise InputError(f"sessions = {shown(sessions)}: should be among {shown(known)}.")
        trials = trials[trials["session"].isin(wanted)]
    if probe is None:
        probe = trials.dropna(subset="value")["probe"].all()
    trials = trials[trials["probe"] == probe]
    has_value = trials.groupby(["group", "animal"])["value"].count() > 0
    if not has_value.any():
        raise InputError(f"None of these trials has a value of {measure}.")
    for group, lacking in (~has_value).groupby("group").sum().items():
        if lacking:
            log.warning(
                "In %r, the test leaves out %s with no value of %s, which may bias it.",
                *(group, counted(lacking, "subject"), measure),
            )
    return trials.dropna(subset="value")


def _in_shared_sessions(trials: pd.DataFrame, warnings: list[str]) -> pd.DataFrame:
    is_shared = trials.groupby("session")["group"].transform("nunique") == 2
    if trials["group"].nunique() == 2 and not is_shared.any():
        warnings.append(
            "Two groups have no session in common, so practice may explain a difference."
        )
        return trials
    if is_shared.any() and not is_shared.all():
        shared = sorted(set(trials["session"][is_shared].astype(int)))
        warnings.append(f"Only the sessions that both groups have are used: {shown(shared)}.")
        return trials[is_shared]
    return trials


def _means(trials: pd.DataFrame, warnings: list[str]) -> pd.Series:
    """One number for each subject of one group."""
    by_subject = trials.groupby(["animal", "session"])["value"].mean().groupby("animal")
    if lacking := (by_subject.size() < by_subject.size().max()).sum():
        warnings.append(
            f"In {trials['group'].iloc[0]!r}, {lacking} of {len(by_subject)} lack some of the "
            "sessions. Each counts by the sessions that it has."
        )
    return by_subject.mean()


def _are_the_same(
    trials: pd.DataFrame, first: pd.Series, second: pd.Series, warnings: list[str]
) -> bool:
    """`trials` are all those of the two groups in the stage."""
    if trials[POPULATION].notna().any():
        return trials[POPULATION].nunique(dropna=False) == 1
    in_both = first.index.intersection(second.index)
    if in_both.empty:
        return False
    if not names_in_two_groups_at_once(trials):
        # A crossover, which some animals may not have finished.
        return 2 * len(in_both) >= max(len(first), len(second))
    if (trials.groupby("animal")["group"].nunique() == 2).all():
        warnings.append(
            "Two groups have the same names, so the test is paired. If they are different "
            "animals, give them different names, or give group_difference paired=False."
        )
        return True
    warnings.append(
        "Two groups share only some names, and the test is not paired. If those are the same "
        "animals, give group_difference paired=True."
    )
    return False


def _in_both(first: pd.Series, second: pd.Series, warnings: list[str]) -> tuple[Any, Any]:
    in_both = first.index.intersection(second.index)
    if left_out := len(first) + len(second) - 2 * len(in_both):
        warnings.append(
            f"The paired test leaves out {counted(left_out, 'subject')} with only one of the two."
        )
    return first[in_both], second[in_both]


def _t_test(first: pd.Series, second: pd.Series, is_paired: bool, pairs: int) -> tuple[float, ...]:
    """The difference, the ends of its interval, the effect size and p."""
    from scipy import stats

    difference, sizes = first.mean() - second.mean(), np.array([len(first), len(second)])
    if sizes.min() < 2:
        return difference, math.nan, math.nan, math.nan, math.nan
    variances = np.array([first.var(), second.var()])
    squared_error = (first - second).var() / len(first) if is_paired else (variances / sizes).sum()
    if squared_error <= 1e-24 * max(first.abs().max(), second.abs().max()) ** 2:
        # Nothing varies, as when every animal ran out of time.
        return difference, math.nan, math.nan, math.nan, math.nan
    if is_paired:
        freedom = len(first) - 1
    else:
        freedom = squared_error**2 / ((variances / sizes) ** 2 / (sizes - 1)).sum()
    error = math.sqrt(squared_error)
    margin = error * stats.t.isf(_LEVEL / 2 / pairs, freedom)
    p = min(1.0, pairs * 2 * stats.t.sf(abs(difference) / error, freedom))
    pooled_freedom = sizes.sum() - 2
    pooled_sd = math.sqrt((variances * (sizes - 1)).sum() / pooled_freedom)
    hedges_g = difference / pooled_sd * (1 - 3 / (4 * pooled_freedom - 1))
    return difference, difference - margin, difference + margin, hedges_g, p
