"""Fit simulated animals, whose true settings and model are known."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchtdhl.animals.fitting.animals import LEAST_SD, Sample, yardstick
from torchtdhl.animals.fitting.estimates import interval_of, width_of
from torchtdhl.animals.fitting.inference import MISFITS_OF_ROUNDS, Budget, Inference, Posterior
from torchtdhl.animals.fitting.scoring import held_out_distances, split_in_halves
from torchtdhl.animals.fitting.simulator import Purpose, Request

COLUMNS = (
    "condition",
    "data_set",
    "setting",
    "true",
    "estimate",
    "low",
    "high",
    "covered",
    "width",
)
_MOST_DIVERGED = 0.1
# A recovery gives each data set this share of the rounds' points, and this many splits.
_SHARE_OF_ROUNDS, _SPLITS = 1 / 6, 2
# With fewer points in a round, the emulator's errors make parts of a ridge seem better than others.
_FEWEST_POINTS = 120


class DataSet(NamedTuple):
    number: int
    point: np.ndarray
    sample: Sample


def simulated_animals(inference: Inference, points: np.ndarray, purpose: Purpose) -> list[DataSet]:
    """At each point, an agent for each real animal. A point where many diverge is left out."""
    real = inference.animals.everyone
    requests = [
        Request(point, (*purpose, number), real.lives)
        for number, point in enumerate(inference.condition.as_run(points))
    ]
    data_sets = []
    for number, agents in enumerate(inference.simulator.agents(inference.condition, requests), 1):
        if agents.diverged.mean() <= _MOST_DIVERGED:
            sample = sample_of(agents.means, real).of(~agents.diverged)
            data_sets.append(DataSet(number, agents.point, sample))
    return data_sets


def sample_of(means: np.ndarray, real: Sample) -> Sample:
    """Agents may all have one value of a measure, and then borrow the real animals' yardstick."""
    sd = yardstick(means)
    sd = np.where(np.isnan(sd) | np.isnan(real.sd), LEAST_SD * real.sd, sd)
    return Sample(means, sd, real.lives, real.groups)


def check_calibration(inference: Inference) -> pd.DataFrame:
    """The true values come from around the fit's own result, where its emulator must be right."""
    rows: list[tuple[Any, ...]] = []
    if count := inference.budget.checks:
        around = inference.posterior(
            [inference.sample], ("check",), least_misfit=MISFITS_OF_ROUNDS[-1]
        )
        points = inference.random("checked points").permutation(around.draws)[:count]
        for data_set in simulated_animals(inference, points, ("check",)):
            sample = data_set.sample
            posterior = inference.posterior([sample], ("check", data_set.number), everyone=sample)
            rows += true_against_fitted(inference, data_set, posterior)
    return pd.DataFrame(rows, columns=list(COLUMNS))


def true_against_fitted(
    inference: Inference, data_set: DataSet, posterior: Posterior
) -> Iterator[tuple[Any, ...]]:
    condition = inference.condition
    for dimension, (name, true) in enumerate(condition.values_at(data_set.point).items()):
        best, low, high = interval_of(condition.ranges[dimension], posterior, dimension)
        result = (best, low, high, low <= true <= high, width_of(posterior, dimension))
        yield condition.name, data_set.number, name, true, *result


def points_that_do_not_diverge(inference: Inference, count: int, purpose: Purpose) -> np.ndarray:
    """From all over the ranges, as far as the emulator can tell."""
    size = len(inference.condition.ranges)
    points = inference.random(*purpose).random((50 * count, size))
    if size:
        log_survival = inference.emulator.predict(points, inference.sample.lives).log_survival
        points = points[(log_survival < np.log(0.99)).argsort(kind="stable")]
    return points[:count]


def fitted_to(inference: Inference, sample: Sample, purpose: Purpose) -> Inference:
    """A fit of its own, which shares the survey and has shorter rounds."""
    budget = inference.budget
    arguments = (inference.condition, inference.animals, inference.simulator, budget)
    return Inference(*arguments, sample, purpose).explore(_points_per_round(budget))


def recover(
    inferences: Sequence[Inference], count: int
) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """True against recovered settings and, with several conditions, each one's held-out distance.

    `count` data sets are made with each condition, and every condition is fitted to all of them.
    """
    recovered: list[tuple[Any, ...]] = []
    contests = []
    for index, maker in enumerate(inferences):
        points = points_that_do_not_diverge(maker, count, ("true settings", index))
        for data_set in simulated_animals(maker, points, ("recover", index)):
            purpose, sample = ("recover", index, data_set.number), data_set.sample
            halves = split_in_halves(sample, _SPLITS, maker.random(*purpose))
            for inference in inferences:
                fit = fitted_to(inference, sample, purpose)
                if inference is maker:
                    recovered += true_against_fitted(fit, data_set, fit.posterior([sample], ()))
                if len(inferences) > 1:
                    distance = held_out_distances(fit, halves, sample, purpose).mean()
                    names = maker.condition.name, data_set.number, inference.condition.name
                    contests.append((*names, distance))
    table = pd.DataFrame(recovered, columns=list(COLUMNS))
    if len(inferences) == 1:
        return table, None
    models = pd.DataFrame(contests, columns=["true_condition", "data_set", "condition", "held_out"])
    winners = models.groupby(["true_condition", "data_set"])["held_out"].idxmin()
    return table, models.assign(wins=models.index.isin(winners))


def agents_to_recover(budgets: Sequence[Budget], per_point: int, animals: int, count: int) -> int:
    """Roughly, for the progress bar. It counts the survey, which each data set reads again."""
    fitting = 0
    for budget in budgets:
        points = budget.survey_points + len(MISFITS_OF_ROUNDS) * _points_per_round(budget)
        scoring = 2 * _SPLITS * budget.fresh_agents if len(budgets) > 1 else 0
        fitting += per_point * points + scoring
    return count * len(budgets) * (animals + fitting)


def _points_per_round(budget: Budget) -> int:
    share = round(_SHARE_OF_ROUNDS * budget.points_per_round)
    return min(max(share, _FEWEST_POINTS), budget.points_per_round)
