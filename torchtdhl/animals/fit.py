"""Fit a model's settings to animals, or continue such a fit."""

import json
import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from torchtdhl.animals.fitting import checks
from torchtdhl.animals.fitting import folder as files
from torchtdhl.animals.fitting import tables as results
from torchtdhl.animals.fitting.animals import ALL, Animals
from torchtdhl.animals.fitting.plan import FitPlan, make_plan
from torchtdhl.animals.fitting.recovery import recover, simulations_to_recover
from torchtdhl.animals.fitting.report import MOST_FREE_TO_TRUST, TOO_NARROW, opening_lines, report
from torchtdhl.animals.fitting.scoring import Fitted, fit_condition, simulations_to_fit
from torchtdhl.animals.fitting.search import Budget
from torchtdhl.animals.fitting.simulator import Simulator
from torchtdhl.animals.fitting.sources import read_trials
from torchtdhl.animals.gather import Sources
from torchtdhl.animals.tracks.reading import READING
from torchtdhl.engines.notices import telling_of_compiling
from torchtdhl.errors import warn_once
from torchtdhl.models.model import Parts
from torchtdhl.options.resolve import merged, read_options
from torchtdhl.storage.disk import check_unused, lock_folder, unless_in_use, write_atomically
from torchtdhl.storage.folders import PathLike, as_folder, claim, new_folder
from torchtdhl.storage.run import FIGURES, SUMMARY
from torchtdhl.storage.tables import write_csv
from torchtdhl.training.monitor.board import event_log
from torchtdhl.training.monitor.progress import Progress
from torchtdhl.training.resume import ready_to_resume
from torchtdhl.training.scheduling.cluster import cluster_pool
from torchtdhl.training.scheduling.interrupts import (
    quoted,
    resume_command,
    stop_requests,
)
from torchtdhl.training.scheduling.pools import Pool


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
    began = time.process_time()
    source = None
    if not isinstance(description, Mapping):
        source = as_folder(description, "description")
        description = read_options(source)
    given = {name: options.pop(name) for name in READING if name in options}
    reading = {name: description[name] for name in READING if name in description}
    reading |= {name: value for name, value in given.items() if value is not None}
    description = {key: value for key, value in description.items() if key not in READING}
    plan = make_plan(merged(description, options), source)
    folder = new_folder(out, source.stem if source else "fit")
    trials, paths = read_trials(sources, plan.task, sheet, quiet, reading)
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
                files.write_fit(folder, plan, trials, paths)
                return _FitRun(folder, plan, quiet, began).finish(cluster, scheduler)


def resume_fit(folder: Path, scheduler: Any, quiet: bool, changes: dict[str, Any]) -> Fit:
    """A fit is worked through again from its start, with the simulations that it has stored."""
    began, plan = time.process_time(), files.read_plan(folder)
    with telling_of_compiling(quiet):
        conditions = tuple(ready_to_resume(folder, plan.conditions, changes, scheduler is not None))
        with cluster_pool(scheduler) as cluster, lock_folder(folder):
            run = _FitRun(folder, replace(plan, conditions=conditions), quiet, began)
            return run.finish(cluster, scheduler)


class _FitRun:
    def __init__(self, folder: Path, plan: FitPlan, quiet: bool, began: float) -> None:
        self._folder, self._plan, self._quiet, self._began = folder, plan, quiet, began
        # A new fit reads its animals back too, so that it works with the numbers that a resume has.
        trials, self._animal_paths = files.read_animals(folder)
        self._animals = Animals(trials, plan.task, plan.measures, plan.log_measures)
        self._board = event_log()(folder) if plan.task.tensorboard else None

    def finish(self, cluster: Pool | None, scheduler: Any) -> Fit:
        plan, animals, folder = self._plan, self._animals, self._folder
        budgets = [Budget.of(condition, plan.generations) for condition in plan.conditions]
        total = sum(simulations_to_fit(animals, budget) for budget in budgets)
        total += simulations_to_recover(animals, budgets, plan.recover)
        if not self._quiet:
            print(opening_lines(animals, len(budgets), total, plan.task.agents), flush=True)
        if any(len(condition.ranges) > MOST_FREE_TO_TRUST for condition in plan.conditions):
            warn_once(TOO_NARROW)
        how_to_resume = resume_command(folder, scheduler, plan.conditions)
        with stop_requests() as stop, Progress(total, "simulation", self._quiet) as progress:
            log_file = folder / files.SIMULATIONS
            simulator = Simulator(log_file, animals, cluster, progress, stop, how_to_resume)
            fits = [
                fit_condition(condition, animals, simulator, budget, self._watcher(condition.name))
                for condition, budget in zip(plan.conditions, budgets, strict=True)
            ]
            tables = {
                "estimates": results.estimates_table(fits),
                "distances": results.distances_table(fits, animals),
                "gaps": results.gaps_table(fits, animals),
                "candidates": results.candidates_table(fits, animals),
            }
            modules = self._write_settings(fits, tables["distances"]["condition"][0])
            if plan.recover:
                # Recovery may take long, and the fit itself can be read meanwhile.
                self._write_tables(tables)
                searches = [fitted.search for fitted in fits]
                tables["recovery"], models = recover(searches, animals, simulator, plan.recover)
                if models is not None:
                    tables["model_recovery"] = models
            text = self._write_tables(tables)
            if plan.task.figures:
                self._draw(fits, tables, simulator)
        if self._board:
            self._board.text("report", text)
            self._board.flush()
        self._write_summary(simulator, total, is_local=cluster is None)
        if not self._quiet:
            print(f"{text}\n\nSaved in {quoted(folder)}")
            print(f"To train such agents: torchtdhl train --config {quoted(folder / files.BEST)}")
        return Fit(
            folder,
            folder / files.BEST,
            modules,
            tables["estimates"],
            tables["distances"],
            tables["gaps"],
            tables.get("recovery"),
            tables.get("model_recovery"),
        )

    def _watcher(self, condition: str) -> Any:
        def watch(target: str, generation: int, distance: float) -> None:
            if self._board:
                self._board.scalar(f"{condition}/median distance/{target}", generation, distance)
                self._board.flush()

        return watch

    def _write_settings(self, fits: list[Fitted], closest: str) -> Parts:
        """Returns the user's modules in the closest condition, as fitted."""
        modules: Parts = {}
        for index, fitted in enumerate(fits):
            condition = fitted.condition
            for number, (group, estimate) in enumerate(fitted.estimates.items()):
                values = condition.values_at(estimate.best)
                stem = files.file_stem(index, condition.name)
                if group != ALL:
                    stem += f"-group-{files.file_stem(number - 1, group)}"
                path = self._folder / files.FITTED / f"{stem}.toml"
                files.write_fitted_settings(path, condition, values)
                if group == ALL and condition.name == closest:
                    files.write_fitted_settings(self._folder / files.BEST, condition, values)
                    modules = condition.model_at(values)[1]
        return modules

    def _write_tables(self, tables: dict[str, pd.DataFrame]) -> str:
        """Returns the report."""
        for name, table in tables.items():
            with unless_in_use():
                write_csv(self._folder / f"{name}.csv", table)
        text = report(tables, self._plan.recover)
        with unless_in_use():
            write_atomically(self._folder / files.REPORT, f"{text}\n".encode())
        return text

    def _draw(
        self, fits: list[Fitted], tables: dict[str, pd.DataFrame], simulator: Simulator
    ) -> None:
        from torchtdhl.animals.fitting.figures import fit_figures
        from torchtdhl.plots.style import save

        sessions = [(stage, session) for stage, session, _ in self._animal_paths]
        sessions = sessions or self._animals.sessions
        sessions = list(dict.fromkeys([sessions[0], sessions[-1]]))
        agent_paths = [
            simulator.paths(
                fitted.condition, fitted.condition.values_at(fitted.estimates[ALL].best), sessions
            )
            for fitted in fits
        ]
        conditions = self._plan.conditions
        for name, figure in fit_figures(
            conditions, tables, sessions, self._animal_paths, agent_paths
        ):
            with unless_in_use():
                (png,) = save(figure, self._folder / FIGURES, name, ["png"])
                # The layout is solved by now, and solving it takes longer than drawing.
                figure.set_layout_engine("none")
                save(figure, self._folder / FIGURES, name, ["pdf"])
                if self._board:
                    self._board.image(f"figures/{name}", 0, png.read_bytes())

    def _write_summary(self, simulator: Simulator, simulations: int, is_local: bool) -> None:
        """The times are those of this process, and leave out the work before a resume."""
        path, seconds = self._folder / SUMMARY, time.process_time() - self._began
        summary: dict[str, Any] = {"finished": True, "simulations": simulations}
        if is_local and all(each.settings.engine != "torch" for each in self._plan.conditions):
            summary |= {"cpu_seconds": seconds, "engine_seconds": simulator.engine_seconds}
        if simulator.engine_seconds or not path.exists():
            with unless_in_use():
                write_atomically(path, json.dumps(summary, indent=1).encode())
