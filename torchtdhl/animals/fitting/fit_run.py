"""Do the work of a fit whose inputs are stored, and write its results."""

import json
import logging
import os
from contextlib import AbstractContextManager, closing, nullcontext
from pathlib import Path
from typing import Any

import pandas as pd

from torchtdhl._base.randomness import generator
from torchtdhl.animals.fitting import folder as files
from torchtdhl.animals.fitting import tables as results
from torchtdhl.animals.fitting.animals import ALL, Animals
from torchtdhl.animals.fitting.calibration import agents_to_recover, recover
from torchtdhl.animals.fitting.groups import LEVEL, least_p, p_of_no_difference
from torchtdhl.animals.fitting.inference import Budget, Inference, Watcher
from torchtdhl.animals.fitting.outcome import Fitted, agents_to_fit, fit_condition
from torchtdhl.animals.fitting.plan import FitPlan
from torchtdhl.animals.fitting.report import Tables, opening_lines, report, rows_of, why_not_trusted
from torchtdhl.animals.fitting.scoring import flat_mean_distance, half_against_half, split_in_halves
from torchtdhl.animals.fitting.simulator import Simulator
from torchtdhl.storage.disk import unless_in_use, write_atomically
from torchtdhl.storage.run import FIGURES, SUMMARY
from torchtdhl.storage.tables import write_csv
from torchtdhl.training.monitor.board import event_log
from torchtdhl.training.monitor.progress import Progress
from torchtdhl.training.scheduling.interrupts import resume_command, stop_requests
from torchtdhl.training.scheduling.jobs import compute_threads
from torchtdhl.training.scheduling.pools import Pool
from torchtdhl.training.scheduling.processes import ProcessPool, process_count

log = logging.getLogger("torchtdhl")
# Starting them takes some seconds.
_FEWEST_AGENTS_FOR_PROCESSES = 4000


def cpu_seconds() -> float:
    """Of this process, and of its children that have ended."""
    return sum(os.times()[:4])


class FitRun:
    def __init__(self, folder: Path, plan: FitPlan, quiet: bool, began: float) -> None:
        self._folder, self._plan, self._quiet, self._began = folder, plan, quiet, began
        # A new fit reads its animals back too, so that it works with the numbers that a resume has.
        trials, self._animal_paths = files.read_animals(folder)
        self._animals = Animals(trials, plan.task, plan.measures, plan.log_measures)
        self._board = event_log()(folder) if plan.task.tensorboard else None
        self._budgets = [Budget.of(condition, plan.generations) for condition in plan.conditions]
        # All conditions are scored on the same halves, so that their differences are paired.
        splits = max(budget.splits for budget in self._budgets)
        self._halves = split_in_halves(self._animals.everyone, splits, self._random("halves"))

    def finish(self, cluster: Pool | None, scheduler: Any) -> None:
        plan, animals, folder = self._plan, self._animals, self._folder
        per_point = plan.task.agents
        total = sum(agents_to_fit(animals, each, per_point, self._halves) for each in self._budgets)
        total += agents_to_recover(self._budgets, per_point, len(animals.lives), plan.recover)
        if not self._quiet:
            print(opening_lines(animals, len(plan.conditions), total), flush=True)
        how_to_resume = resume_command(folder, scheduler, plan.conditions)
        # With one thread, the emulator's sums keep their order on any number of cores.
        one_thread = compute_threads(1, tf32=False)
        with (
            stop_requests() as stop,
            Progress(total, "agent", self._quiet) as bar,
            one_thread,
            self._processes(total) as processes,
        ):
            log_file = folder / files.SIMULATIONS
            simulator = Simulator(log_file, animals, cluster, bar, stop, how_to_resume, processes)
            fits, tables = self._fit(simulator)
            self._write_settings(fits, tables["distances"]["condition"][0])
            if plan.recover:
                # Recovery may take long, and the fit itself can be read meanwhile.
                self._write_tables(tables)
                tables["recovery"], models = recover(
                    [each.inference for each in fits], plan.recover
                )
                if models is not None:
                    tables["model_recovery"] = models
            text = self._write_tables(tables)
            if plan.task.figures:
                self._draw(fits, tables, simulator)
        if self._board:
            self._board.text("report", text)
            self._board.flush()
        self._write_summary(simulator, is_local=cluster is None)
        for condition in plan.conditions if self._quiet else ():
            if condition.ranges and (reason := why_not_trusted(rows_of(tables, condition.name))):
                log.warning("Do not trust the intervals of %s: %s.", condition.name, reason)

    def _processes(self, agents: int) -> AbstractContextManager[Pool | None]:
        count = min(process_count(condition.settings) for condition in self._plan.conditions)
        if count < 2 or agents < _FEWEST_AGENTS_FOR_PROCESSES:
            return nullcontext()
        return closing(ProcessPool(count))

    def _fit(self, simulator: Simulator) -> tuple[list[Fitted], Tables]:
        animals, everyone = self._animals, self._animals.everyone
        groups = list(animals.by_group(everyone).values())
        p = p_of_no_difference(groups, self._random("permutations")) if len(groups) > 1 else None
        if p is not None and least_p([len(group.means) for group in groups]) >= LEVEL:
            log.warning("The groups are too small for any difference to reach p < %g.", LEVEL)
        fits = []
        for condition, budget in zip(self._plan.conditions, self._budgets, strict=True):
            inference = Inference(condition, animals, simulator, budget, everyone)
            inference.explore(budget.points_per_round, self._watcher(condition.name))
            fits.append(fit_condition(inference, self._halves, p is not None and p < LEVEL))
        between_halves = half_against_half(everyone, self._random("half against half"))
        flat_mean = flat_mean_distance(self._halves)
        tables = results.estimates_tables(fits, p) | {
            "distances": results.distances_table(fits, animals, between_halves, flat_mean),
            "gaps": results.gaps_table(fits, animals),
            "candidates": results.candidates_table(fits, animals),
            "draws": results.draws_table(fits),
            "calibration": pd.concat([each.calibration for each in fits if each.condition.ranges]),
        }
        if p is not None:
            tables["groups"] = results.groups_table(fits, p)
        return fits, tables

    def _random(self, purpose: str) -> Any:
        return generator(self._plan.task.seed, None, "fit", purpose)

    def _watcher(self, condition: str) -> Watcher:
        def watch(round_number: int, distance: float) -> None:
            if self._board:
                self._board.scalar(f"{condition}/median distance/{ALL}", round_number, distance)
                self._board.flush()

        return watch

    def _write_settings(self, fits: list[Fitted], closest: str) -> None:
        for index, fitted in enumerate(fits):
            condition = fitted.condition
            for number, (group, posterior) in enumerate(fitted.posteriors.items()):
                values = condition.values_at(posterior.best)
                stem = files.file_stem(index, condition.name)
                if group != ALL:
                    stem += f"-group-{files.file_stem(number - 1, group)}"
                path = self._folder / files.FITTED / f"{stem}.toml"
                files.write_fitted_settings(path, condition, values)
                if group == ALL and condition.name == closest:
                    files.write_fitted_settings(self._folder / files.BEST, condition, values)

    def _write_tables(self, tables: Tables) -> str:
        """Returns the report."""
        for name, table in tables.items():
            with unless_in_use():
                write_csv(self._folder / f"{name}.csv", table)
        text = report(tables, self._plan.recover)
        with unless_in_use():
            write_atomically(self._folder / files.REPORT, f"{text}\n".encode())
        return text

    def _draw(self, fits: list[Fitted], tables: Tables, simulator: Simulator) -> None:
        from torchtdhl.animals.fitting.figures import fit_figures
        from torchtdhl.plots.style import save

        sessions = [(stage, session) for stage, session, _ in self._animal_paths]
        sessions = sessions or self._animals.sessions
        sessions = list(dict.fromkeys([sessions[0], sessions[-1]]))
        agent_paths = [
            simulator.paths(fitted.condition, fitted.posteriors[ALL].best, sessions)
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

    def _write_summary(self, simulator: Simulator, is_local: bool) -> None:
        """The times leave out the work before a resume."""
        path, seconds = self._folder / SUMMARY, cpu_seconds() - self._began
        summary: dict[str, Any] = {"finished": True, "simulations": simulator.simulations}
        if is_local and all(each.settings.engine != "torch" for each in self._plan.conditions):
            summary |= {"cpu_seconds": seconds, "engine_seconds": simulator.engine_seconds}
        with unless_in_use():
            write_atomically(path, json.dumps(summary, indent=1).encode())
