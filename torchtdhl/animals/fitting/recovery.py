"""Fit simulated animals, whose true settings and model are known."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchtdhl._base.randomness import generator
from torchtdhl.animals.fitting.animals import (
    FEWEST_ANIMALS,
    Animals,
    FitTarget,
    can_be_compared,
    halves_of,
    residuals_of,
    yardstick,
)
from torchtdhl.animals.fitting.estimate import ROUGH
from torchtdhl.animals.fitting.scoring import distances_to, fresh_agents
from torchtdhl.animals.fitting.search import Budget, Search
from torchtdhl.animals.fitting.simulator import Request, Simulator
from torchtdhl.animals.fitting.surface import nearest_has_failed
from torchtdhl.animals.fitting.tables import interval_of

# True settings keep this share of each range away from its ends.
_MARGIN = 0.05
_FRESH_SIMULATIONS = 4
RECOVERY_COLUMNS = (
    "condition",
    "data_set",
    "setting",
    "true",
    "estimate",
    "low",
    "high",
    "covered",
)


class DataSet(NamedTuple):
    """Simulated animals, from the condition at place `made_by`."""

    made_by: int
    number: int
    point: np.ndarray
    target: FitTarget
    halves: tuple[FitTarget, FitTarget]


def recover(
    searches: Sequence[Search], animals: Animals, simulator: Simulator, count: int
) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """True against recovered settings and, with several conditions, each one's held-out distance.

    `count` data sets are made with each condition, and every condition is fitted to all of them.
    """
    data_sets = [
        data_set
        for index in range(len(searches))
        for data_set in _simulate_animals(searches[index], index, animals, simulator, count)
    ]
    recovered, contests = [], []
    for index, search in enumerate(searches):
        condition = search.condition
        estimates = search.fit([data_set.target for data_set in data_sets], [])
        for data_set, estimate in zip(data_sets, estimates, strict=True):
            if data_set.made_by != index:
                continue
            for dimension, (name, true) in enumerate(condition.values_at(data_set.point).items()):
                best, low, high = interval_of(condition.ranges[dimension], estimate, dimension)
                row = (name, true, best, low, high, low <= true <= high)
                recovered.append((condition.name, data_set.number, *row))
        if len(searches) > 1:
            distances = _held_out(search, data_sets, simulator)
            contests += [
                (searches[data_set.made_by].condition.name, data_set.number, condition.name, value)
                for data_set, value in zip(data_sets, distances, strict=True)
            ]
    table = pd.DataFrame(recovered, columns=list(RECOVERY_COLUMNS))
    if len(searches) == 1:
        return table, None
    models = pd.DataFrame(contests, columns=["true_condition", "data_set", "condition", "held_out"])
    winners = models.groupby(["true_condition", "data_set"])["held_out"].idxmin()
    return table, models.assign(wins=models.index.isin(winners))


def simulations_to_recover(animals: Animals, budgets: Sequence[Budget], count: int) -> int:
    data_sets = count * len(budgets)
    scoring = 2 * _FRESH_SIMULATIONS if len(budgets) > 1 else 0
    fitting = sum(budget.per_target + scoring for budget in budgets)
    return data_sets * (len(animals.group_of_each) + fitting)


def _simulate_animals(
    search: Search, index: int, animals: Animals, simulator: Simulator, count: int
) -> list[DataSet]:
    """As many animals as the user has, which lack the same sessions."""
    condition, size = search.condition, len(animals.group_of_each)
    points = _true_points(search, index, count)
    requests = [
        Request(condition.values_at(point), ("animal", index, number, animal), agents=1)
        for number, point in enumerate(points)
        for animal in range(size)
    ]
    summaries = simulator.simulate(condition, requests)
    data_sets = []
    for number, point in enumerate(points):
        means = np.array([summary.mean for summary in summaries[number * size :][:size]])
        means[np.isnan(animals.everyone.means / animals.everyone.sd)] = np.nan
        means = means[~np.isnan(means).all(axis=(1, 2))]
        if len(means) < FEWEST_ANIMALS:
            continue
        name = f"data set {index} {number}"
        target = FitTarget(name, means, yardstick(means), residuals_of(means))
        halves = halves_of(target, [""] * len(means), condition.settings.seed)
        # A fit would refuse other data, such as those of agents that all ran out of time.
        if can_be_compared(halves):
            data_sets.append(DataSet(index, number + 1, point, target, halves))
    return data_sets


def _true_points(search: Search, index: int, count: int) -> np.ndarray:
    """From all over the ranges, but not from where the nearest simulation diverged."""
    size = len(search.condition.ranges)
    random = generator(search.condition.settings.seed, None, "fit", "true settings", index)
    points = random.uniform(_MARGIN, 1 - _MARGIN, (50 * count, size))
    if size:
        has_failed = nearest_has_failed(search.simulations, points)
        points = points[has_failed.argsort(kind="stable")]
    return points[:count]


def _held_out(search: Search, data_sets: Sequence[DataSet], simulator: Simulator) -> list[float]:
    """The halves get no search of their own. They use the simulations of the whole data set."""
    requests = []
    for data_set in data_sets:
        for half, other_half in enumerate(reversed(data_set.halves)):
            purpose = ("held out", data_set.target.name, half)
            best = search.estimate(other_half, ROUGH, purpose).best
            requests.append(Request(search.condition.values_at(best), purpose))
    fresh = fresh_agents(simulator, search.condition, requests, _FRESH_SIMULATIONS)
    return [
        float(np.mean(distances_to(data_set.halves, fresh[2 * place], fresh[2 * place + 1])))
        for place, data_set in enumerate(data_sets)
    ]
