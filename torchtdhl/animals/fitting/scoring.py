"""Fit one condition to the animals, and score it and its references with fresh agents."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torchtdhl.animals.fitting.animals import Animals, FitTarget
from torchtdhl.animals.fitting.estimate import FitEstimate
from torchtdhl.animals.fitting.free import FitCondition
from torchtdhl.animals.fitting.job import Summary
from torchtdhl.animals.fitting.search import Budget, Search, Watcher
from torchtdhl.animals.fitting.simulator import Request, Simulator

# A score takes this many times the agents of one candidate.
FRESH_SIMULATIONS = 10


@dataclass(frozen=True)
class Fitted:
    """`estimates` and `fresh` are by group, and `fresh` has all measures."""

    search: Search
    estimates: dict[str, FitEstimate]
    fresh: dict[str, Summary]
    # Each is the distance to the first half of the animals, and to the second.
    held_out: tuple[float, float]
    no_learning: tuple[float, float]
    default_settings: tuple[float, float]

    @property
    def condition(self) -> FitCondition:
        return self.search.condition


def fit_condition(
    condition: FitCondition, animals: Animals, simulator: Simulator, budget: Budget, watch: Watcher
) -> Fitted:
    search, groups = Search(condition, simulator, budget, animals.everyone), group_targets(animals)
    *estimates, of_first, of_second = search.fit(groups, animals.halves, watch)
    # Each half is scored by the fit to the other.
    crossed = [condition.values_at(estimate.best) for estimate in (of_second, of_first)]
    requests = [
        Request(condition.values_at(estimate.best), ("fresh", index), all_measures=True)
        for index, estimate in enumerate(estimates)
    ]
    requests += [Request(values, ("held out", half)) for half, values in enumerate(crossed)]
    requests += [
        Request(values, ("no learning", half), learns=False) for half, values in enumerate(crossed)
    ]
    requests.append(Request(None, ("default",)))
    *fresh, first, second, naive_first, naive_second, default = fresh_agents(
        simulator, condition, requests, FRESH_SIMULATIONS
    )
    names = [target.name for target in groups]
    return Fitted(
        search,
        dict(zip(names, estimates, strict=True)),
        dict(zip(names, fresh, strict=True)),
        held_out=distances_to(animals.halves, first, second),
        no_learning=distances_to(animals.halves, naive_first, naive_second),
        default_settings=distances_to(animals.halves, default, default),
    )


def group_targets(animals: Animals) -> list[FitTarget]:
    return [animals.everyone, *animals.by_group]


def simulations_to_fit(animals: Animals, budget: Budget) -> int:
    targets = len(group_targets(animals)) + len(animals.halves)
    references = len(animals.halves) + 1
    return budget.survey + targets * budget.per_target + (targets + references) * FRESH_SIMULATIONS


def distances_to(
    halves: Sequence[FitTarget], first: Summary, second: Summary
) -> tuple[float, float]:
    return float(halves[0].distance(first.mean)), float(halves[1].distance(second.mean))


def fresh_agents(
    simulator: Simulator, condition: FitCondition, requests: Sequence[Request], repeats: int
) -> list[Summary]:
    """Each request is simulated `repeats` times, with other agents, and those are pooled."""
    repeated = [
        request._replace(purpose=(*request.purpose, repeat))
        for request in requests
        for repeat in range(repeats)
    ]
    summaries = simulator.simulate(condition, repeated)
    return [
        _pooled(summaries[first : first + repeats]) for first in range(0, len(repeated), repeats)
    ]


def _pooled(summaries: Sequence[Summary]) -> Summary:
    agents = np.sum([summary.agents for summary in summaries], axis=0)
    total = np.nansum([summary.mean * summary.agents for summary in summaries], axis=0)
    mean = total / np.where(agents, agents, np.nan)
    diverged = sum(summary.diverged for summary in summaries)
    return Summary(mean, np.full(mean.shape, np.nan), agents, diverged)
