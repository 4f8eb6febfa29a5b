"""Fit a model's settings to animals, or continue such a fit."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from torchtdhl.animals.fitting import checks
from torchtdhl.animals.fitting import folder as files
from torchtdhl.animals.fitting.animals import ALL, Animals
from torchtdhl.animals.fitting.fit_run import FitRun, cpu_seconds
from torchtdhl.animals.fitting.limits import LIMITS, check_limits, limits_to_take
from torchtdhl.animals.fitting.matching import checked_trials
from torchtdhl.animals.fitting.plan import FitPlan, make_plan
from torchtdhl.animals.fitting.sources import comparable_trials, read_animals, some_paths
from torchtdhl.animals.gather import Gathered, Sources
from torchtdhl.animals.tracks.reading import take_reading_options
from torchtdhl.engines.notices import telling_of_compiling
from torchtdhl.errors import InputError
from torchtdhl.models.declarations import declared_settings
from torchtdhl.models.model import Parts
from torchtdhl.options.resolve import merged, read_options
from torchtdhl.storage.config import read_stored
from torchtdhl.storage.disk import check_unused, lock_folder
from torchtdhl.storage.folders import FIT, PathLike, as_folder, claim, new_folder
from torchtdhl.training.resume import ready_to_resume
from torchtdhl.training.scheduling.cluster import cluster_pool
from torchtdhl.training.scheduling.interrupts import quoted

log = logging.getLogger("torchtdhl")


@dataclass(frozen=True, eq=False)
class Fit:
    """The outcome of `fit`. Each table is also a CSV file in its folder.

    Attributes:
        path: The fit's folder.
        best: The settings file of the closest condition, fitted to all animals.
        modules: Your own modules or model in that condition, with their fitted numbers. Pass them
            with the file, as in `train(config=fit.best, **fit.modules)`.
        estimates: Each free setting with its 90% interval, by condition and group.
        distances: The conditions, ranked by their distance to held-out animals, in SDs.
        gaps: The animals against fitted agents, for each measure and session.
        recovery: True against recovered settings, or None if `recover` was not given.
        model_recovery: Each condition's distance on each simulated data set. It is None unless
            `recover` was given with several conditions.
        draws: The posterior's draws, by condition and group.
        combinations: Products and ratios of two settings that are better fixed than either.
        calibration: True against fitted settings, in the fit's check of its own intervals.
        groups: The test of whether the groups differ, and the settings that could explain it. It is
            None without two groups. An older fit has none of these last four tables.

    Example:
        >>> stage = {"name": "train", "sessions": 2, "goals": [{"cue": 1, "site": 16}]}
        >>> task = {"model": "classic", "stages": [stage], "max_time": 10, "goal_radius": 0.2}
        >>> animals = torchtdhl.train(**task, quiet=True)  # Eight agents stand in for animals.
        >>> description = task | {"free": {"actor_noise": [0.1, 1.0]}}
        >>> fit = torchtdhl.fit(description, animals, quiet=True)
        >>> fit.best.name
        'best.toml'
    """

    path: Path
    best: Path
    modules: Parts
    estimates: pd.DataFrame
    distances: pd.DataFrame
    gaps: pd.DataFrame
    recovery: pd.DataFrame | None
    model_recovery: pd.DataFrame | None
    draws: pd.DataFrame | None = None
    combinations: pd.DataFrame | None = None
    calibration: pd.DataFrame | None = None
    groups: pd.DataFrame | None = None


_TABLES = tuple(Fit.__dataclass_fields__)[3:]


def fit(
    description: PathLike | Mapping[str, Any],
    sources: Sources,
    *,
    sheet: PathLike | None = None,
    out: PathLike | None = None,
    scheduler: Any = None,
    quiet: bool = False,
    **options: Any,
) -> Fit:
    """Find the settings at which agents behave most like some animals.

    `resume` finishes a fit that was stopped.

    Args:
        description: A fit file, or a dict of the same shape. It has settings, the `free` ranges,
            and any of `measures`, `log_measures`, `generations`, `recover` and `conditions`.
        sources: The animals: track files, folders of them, runs, or tables of measures as files or
            DataFrames.
        sheet: A CSV or Excel table that says which animal, session and trial each file is.
        out: A new or empty folder. By default it is a dated one under runs/.
        scheduler: The address of a Dask scheduler, or a Client. By default this machine does the
            work.
        quiet: Whether to print only warnings.
        **options: Keys of the fit file, which win over `description`. It also takes modules or a
            model of your own, as in `train`, and the keywords with which `measure` reads tracks.

    Returns:
        The finished fit.

    Raises:
        InputError: If the description or the animals cannot be used. Nothing has been written by
            then.

    Example:
        >>> stage = {"name": "train", "sessions": 2, "goals": [{"cue": 1, "site": 16}]}
        >>> task = {"model": "classic", "stages": [stage], "max_time": 10, "goal_radius": 0.2}
        >>> animals = torchtdhl.train(**task, quiet=True)  # Eight agents stand in for animals.
        >>> description = task | {"free": {"actor_noise": [0.1, 1.0]}}
        >>> fit = torchtdhl.fit(description, animals, quiet=True)
        >>> fit.estimates["setting"].tolist()
        ['actor_noise']
    """
    began = cpu_seconds()
    source = None
    if not isinstance(description, Mapping):
        source = as_folder(description, "description")
        description = read_options(source)
    description = merged(description, options)
    reading = take_reading_options(description, declared_settings(type(description.get("model"))))
    plan = make_plan(description, source)
    folder = new_folder(out, source.stem if source else "fit")
    gathered = read_animals(sources, plan.task, sheet, quiet, reading)
    if limits := limits_to_take(gathered.table(), plan.task, plan.limits_left_out):
        plan = make_plan(description | limits, source)
    trials = _trials_to_fit(gathered, plan)
    animals = Animals(trials, plan.task, plan.measures, plan.log_measures)
    with telling_of_compiling(quiet):
        conditions = tuple(
            checks.with_engine(condition, scheduler is not None, quiet)
            for condition in plan.conditions
        )
        for condition in conditions:
            checks.check_module_numbers_have_effect(condition, animals)
        plan = replace(
            plan,
            conditions=conditions,
            measures=animals.measures,
            log_measures=animals.log_measures,
        )
        animals.warn_of_small_groups()
        with cluster_pool(scheduler) as cluster:
            folder = claim(folder) if out is None else folder
            with lock_folder(folder):
                check_unused(folder)
                files.write_fit(folder, plan, trials, some_paths(gathered.paths, plan.task))
                files.check_inputs(folder)
                FitRun(folder, plan, quiet, began).finish(cluster, scheduler)
    return _opened(folder, plan, quiet)


def resume_fit(folder: Path, scheduler: Any, quiet: bool, changes: dict[str, Any]) -> Fit:
    """An unfinished fit is worked through again, with the simulations that it has stored."""
    began, plan = cpu_seconds(), files.read_plan(folder)
    with telling_of_compiling(quiet):
        conditions = tuple(ready_to_resume(folder, plan.conditions, changes, scheduler is not None))
        plan = replace(plan, conditions=conditions)
        with cluster_pool(scheduler) as cluster, lock_folder(folder):
            files.check_inputs(folder)
            _tell_of_an_older_method(folder)
            if not files.is_finished(folder):
                FitRun(folder, plan, quiet, began).finish(cluster, scheduler)
    return _opened(folder, plan, quiet)


def _trials_to_fit(gathered: Gathered, plan: FitPlan) -> pd.DataFrame:
    as_read, task = gathered.table(), plan.task
    for condition in plan.conditions:
        check_limits(as_read, condition.settings, set(LIMITS) - set(condition.varied))
        # Where a limit is free, no trial is cut at a value that it only happens to have now.
        ends: dict[str, Any] = {r.name: r.high for r in condition.ranges if r.name in LIMITS}
        task = replace(task, **ends)
    dt = max(condition.settings.dt for condition in plan.conditions)
    return checked_trials(comparable_trials(gathered, task, dt), task)


def _tell_of_an_older_method(folder: Path) -> None:
    if read_stored(folder / FIT)[1].get("format_version", 1) > 3:
        return
    if not files.is_finished(folder):
        log.warning(
            "%s was begun by an older method, and is finished by today's. It has no record of the "
            "animals' own starts and goals, so a new fit of tracks would be better.",
            folder,
        )
    elif not (folder / "draws.csv").exists():
        log.warning(
            "%s was fitted by an older method, whose intervals can be far too narrow.", folder
        )


def _opened(folder: Path, plan: FitPlan, quiet: bool) -> Fit:
    tables: dict[str, Any] = {name: files.read_table(folder, name) for name in _TABLES}
    try:
        name, estimates = tables["distances"]["condition"][0], tables["estimates"]
        closest = next(condition for condition in plan.conditions if condition.name == name)
        own = estimates[(estimates["condition"] == name) & (estimates["group"] == ALL)]
        fitted = own.set_index("setting")["estimate"]
        values = {
            free.name: (round if free.is_whole else float)(fitted[free.name])
            for free in closest.ranges
        }
    except (KeyError, StopIteration):
        raise InputError(
            f"The results in {folder} are damaged. Delete its report.txt, and resume."
        ) from None
    if not quiet:
        print(f"{(folder / files.REPORT).read_text('utf-8')}\nSaved in {quoted(folder)}")
        print(f"To train such agents: torchtdhl train --config {quoted(folder / files.BEST)}")
    return Fit(folder, folder / files.BEST, closest.model_at(values)[1], **tables)
