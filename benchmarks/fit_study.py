"""Test a finished fit's method on simulated animals: `python -m benchmarks.fit_study FOLDER`.

They live the lives of that fit's animals. The fit's own folder is left as it is.
"""

import shutil
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import tyro

from torchtdhl.animals.fitting import calibration, folder, groups
from torchtdhl.animals.fitting.animals import Animals, Sample
from torchtdhl.animals.fitting.estimates import fixed_combinations
from torchtdhl.animals.fitting.inference import Budget, Inference
from torchtdhl.animals.fitting.simulator import Request, Simulator
from torchtdhl.training.monitor.progress import Progress
from torchtdhl.training.scheduling.jobs import compute_threads

MISFIT_SDS, DIFFERENCE_IN_RANGES = 0.5, 0.25


@contextmanager
def reopened(fit: Path, log_file: Path) -> Iterator[Inference]:
    """Of the fit's first condition. Further simulations go to `log_file`."""
    plan, (trials, _) = folder.read_plan(fit), folder.read_animals(fit)
    animals = Animals(trials, plan.task, plan.measures, plan.log_measures)
    if not log_file.exists():
        shutil.copy(fit / folder.SIMULATIONS, log_file)
    condition = plan.conditions[0]
    budget = Budget.of(condition, plan.generations)
    with Progress(1, "agent", quiet=True) as bar, compute_threads(1, tf32=False):
        simulator = Simulator(log_file, animals, None, bar, threading.Event(), "")
        inference = Inference(condition, animals, simulator, budget, animals.everyone)
        yield inference.explore(budget.points_per_round)


def learning_data_sets(inference: Inference, count: int) -> list[calibration.DataSet]:
    """From all over the ranges. No agent diverges, and the latency falls by 1 SD or more."""
    latency = inference.animals.measures.index("latency_s")
    found: list[calibration.DataSet] = []
    for batch in range(60):
        points = calibration.points_that_do_not_diverge(inference, count, ("study", batch))
        for data_set in calibration.simulated_animals(inference, points, ("study", batch)):
            sample = data_set.sample
            first, *_, last = sample.mean[latency]
            is_whole = len(sample.lives) == len(inference.sample.lives)
            if is_whole and first - last >= sample.sd[latency].mean():
                found.append(data_set._replace(number=len(found) + 1))
        if len(found) >= count:
            break
    return found[:count]


def coverage(inference: Inference, count: int) -> pd.DataFrame:
    """Each data set is fitted as it is, and with a bias in each measure and session."""
    tables = []
    for data_set in learning_data_sets(inference, count):
        sample, purpose = data_set.sample, ("study fit", data_set.number)
        fit = calibration.fitted_to(inference, sample, purpose)
        bias = MISFIT_SDS * sample.sd * fit.random("bias").standard_normal(sample.sd.shape)
        for has_misfit, fitted in (
            (False, sample),
            (True, replace(sample, means=sample.means + bias)),
        ):
            posterior = fit.posterior([fitted], ("study",))
            rows = calibration.true_against_fitted(fit, data_set, posterior)
            named = [each.name for each in fixed_combinations(fit.condition.ranges, posterior)]
            table = pd.DataFrame(rows, columns=list(calibration.COLUMNS))
            tables.append(table.assign(misfit=has_misfit, combinations="; ".join(named)))
    return pd.concat(tables, ignore_index=True)


def group_tests(inference: Inference, count: int, differ: bool) -> pd.DataFrame:
    """True values come from the fit's posterior. If groups `differ`, each setting does in turn."""
    real, ranges, rows = inference.sample, inference.condition.ranges, []
    draws = inference.posterior([real], ("study", "groups")).draws
    points = inference.random("study", "groups", int(differ)).permutation(draws)[:count]
    for number, point in enumerate(points):
        place, other = number % len(ranges), point.copy()
        if differ:
            other[place] += DIFFERENCE_IN_RANGES * (1 if point[place] < 0.5 else -1)
        requests = [
            Request(each, ("study groups", int(differ), number, group), real.lives[members])
            for group, (each, members) in enumerate(
                [(point, real.groups == 0), (other, real.groups > 0)]
            )
        ]
        agents = inference.simulator.agents(inference.condition, requests)
        sample = calibration.sample_of(np.concatenate([each.means for each in agents]), real)
        sample = sample.of(~np.concatenate([each.diverged for each in agents]))
        rows.append(_tested(inference, sample, ranges[place].name, number))
    return pd.DataFrame(rows, columns=["setting", "found", "its_setting_listed", "settings_listed"])


def _tested(inference: Inference, sample: Sample, setting: str, number: int) -> tuple:
    samples = list(inference.animals.by_group(sample).values())
    p = groups.p_of_no_difference(samples, inference.random("study", "p", number))
    listed = []
    if p < groups.LEVEL:
        explained = groups.explanations(inference, samples, sample, ("study", number))
        listed = [each.setting for each in explained if each.is_listed]
    return setting, p < groups.LEVEL, setting in listed, len(listed)


def main(fit: tyro.conf.Positional[Path], data_sets: int = 20, log: Path | None = None) -> None:
    """With a `log` file, a second call repeats no simulation."""
    scratch = tempfile.TemporaryDirectory()
    with scratch, reopened(fit, log or Path(scratch.name, "log")) as inference:
        if len(inference.animals.group_names) > 1:
            equal = group_tests(inference, 40, differ=False)
            print(f"Equal groups are called different in {equal['found'].sum()} of 40.")
            different = group_tests(inference, 24, differ=True)
            print(different.groupby("setting", sort=False).sum(), flush=True)
        table = coverage(inference, data_sets)
    print(table.groupby("misfit").agg({"covered": "mean", "data_set": "nunique"}))
    by_setting = table.groupby(["misfit", "setting"], sort=False)
    print(by_setting.agg({"covered": "mean", "width": "median"}).unstack("misfit").round(2))
    named = table[~table["misfit"]].groupby("data_set")["combinations"].first()
    print(named.str.split("; ").explode().value_counts())


if __name__ == "__main__":
    tyro.cli(main)
