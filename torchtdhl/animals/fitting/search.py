"""Decide which settings to simulate, for one condition.

A survey covers the ranges evenly. From its best points, CMA-ES searches for each set of animals.
Last come rounds of simulations among the best point's rivals, which the intervals depend on.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from cmaes import CMA, get_warm_start_mgd
from scipy.stats import qmc
from threadpoolctl import threadpool_limits

from torchtdhl._base.randomness import generator, stream_key
from torchtdhl.animals.fitting.animals import FitTarget
from torchtdhl.animals.fitting.estimate import FULL, ROUGH, Effort, FitEstimate, estimate
from torchtdhl.animals.fitting.free import FitCondition
from torchtdhl.animals.fitting.simulator import Request, Simulator
from torchtdhl.animals.fitting.surface import SimulatedPoint, Smoother, without_failures
from torchtdhl.errors import InputError

_DISTANCE_IF_FAILED = 1e6
_NOTHING_FREE = FitEstimate(np.zeros(0), np.zeros((1, 0)), np.zeros((1, 0)))
# Told the name of a target, the generation, and its candidates' median distance.
Watcher = Callable[[str, int, float], object]


class Budget(NamedTuple):
    generations: int
    per_generation: int

    @classmethod
    def of(cls, condition: FitCondition, generations: int | None) -> "Budget":
        if not (size := len(condition.ranges)):
            return cls(0, 0)
        return cls(generations or 4 + 3 * size, 6 + int(3 * math.log(size)))

    @property
    def survey(self) -> int:
        return self.generations * self.per_generation

    @property
    def last_rounds(self) -> int:
        return math.ceil(self.generations / 5)

    @property
    def per_target(self) -> int:
        return (self.generations + 2 * self.last_rounds) * self.per_generation


class Search:
    """`simulations` has all that were run so far, for any target."""

    def __init__(
        self, condition: FitCondition, simulator: Simulator, budget: Budget, animals: FitTarget
    ) -> None:
        self.condition, self._simulator, self._budget = condition, simulator, budget
        self._animals, self._size = animals, len(condition.ranges)
        self._smoother: Smoother | None = None
        self.simulations: list[SimulatedPoint] = []
        if not self._size:
            return
        with warnings.catch_warnings(action="ignore"):
            # SciPy warns that a power of 2 would be a little more even.
            points = qmc.Sobol(self._size, seed=self._seed("survey")).random(budget.survey)
        (self._survey,) = self._simulate([points], ["survey"], 0)
        if len(without_failures(self._survey)) < 2:
            raise InputError(
                f"Condition {condition.name!r} cannot be fitted: nearly everywhere in its ranges, "
                "agents diverge or lack a fitted measure. Narrow the ranges."
            )

    def fit(
        self,
        targets: Sequence[FitTarget],
        kept_apart: Sequence[FitTarget],
        watch: Watcher | None = None,
    ) -> list[FitEstimate]:
        """Estimates for `targets`, and then for those `kept_apart`.

        Each of `kept_apart` uses only the survey and its own simulations, so that no other animals
        have had a say in its estimate. The others use all simulations.
        """
        everyone = [*targets, *kept_apart]
        if not self._size:
            return [_NOTHING_FREE] * len(everyone)
        known = [self.simulations] * len(targets) + [list(self._survey) for _ in kept_apart]
        names = [f"{index} {target.name}" for index, target in enumerate(everyone)]

        def simulate(points: list[np.ndarray], step: int) -> list[list[SimulatedPoint]]:
            results = self._simulate(points, names, step)
            for index in range(len(targets), len(everyone)):
                known[index] += results[index]
            return results

        optimisers = list(map(self._optimiser, everyone, known, names))
        for generation in range(1, self._budget.generations + 1):
            asked = [
                np.array([cma.ask() for _ in range(cma.population_size)]) for cma in optimisers
            ]
            for target, cma, results in zip(
                everyone, optimisers, simulate(asked, generation), strict=True
            ):
                scored = _scored(target, results)
                cma.tell(scored)
                if watch:
                    watch(target.name, generation, float(np.median([d for _, d in scored])))
        for step in range(1, self._budget.last_rounds + 1):
            asked = [
                self._uncertain_points(target, simulations, name, step)
                for target, simulations, name in zip(everyone, known, names, strict=True)
            ]
            simulate(asked, self._budget.generations + step)
        return [
            self.estimate(target, FULL, (name, "final"), simulations)
            for target, simulations, name in zip(everyone, known, names, strict=True)
        ]

    def estimate(
        self,
        target: FitTarget,
        effort: Effort,
        purpose: tuple[str | int, ...],
        simulations: Sequence[SimulatedPoint] | None = None,
    ) -> FitEstimate:
        """From what has been simulated, with no more simulating."""
        if not self._size:
            return _NOTHING_FREE
        self._simulator.check_not_stopped()
        # On one thread, sums keep their order, so results do not depend on the number of workers.
        with threadpool_limits(1):
            if self._smoother is None:
                self._smoother = Smoother(self.simulations, self._animals, self._random("kernels"))
            known, random = simulations or self.simulations, self._random(*purpose)
            return estimate(target, known, self._smoother, effort, random)

    def _optimiser(self, target: FitTarget, known: Sequence[SimulatedPoint], name: str) -> CMA:
        sound = without_failures(known)
        best_share = min((self._size + 4.5) / len(sound), 1)
        mean, sigma, covariance = get_warm_start_mgd(_scored(target, sound), gamma=best_share)
        return CMA(
            mean,
            sigma,
            cov=covariance,
            bounds=np.tile([0.0, 1.0], (self._size, 1)),
            population_size=self._budget.per_generation,
            seed=self._seed("search", name),
        )

    def _uncertain_points(
        self, target: FitTarget, known: Sequence[SimulatedPoint], name: str, step: int
    ) -> np.ndarray:
        found = self.estimate(target, ROUGH, (name, step), known)
        count, random = self._budget.per_generation, self._random("rivals", name, step)
        return np.concatenate([found.resampled[:count], random.choice(found.rivals, count)])

    def _simulate(
        self, points: Sequence[np.ndarray], names: Sequence[str], step: int
    ) -> list[list[SimulatedPoint]]:
        """All targets' points go to the workers together."""
        requests = [
            Request(self.condition.values_at(point), ("search", name, step, number))
            for name, of_target in zip(names, points, strict=True)
            for number, point in enumerate(of_target)
        ]
        summaries = iter(self._simulator.simulate(self.condition, requests))
        results: list[list[SimulatedPoint]] = []
        for of_target in points:
            results.append([])
            for point, summary in zip(of_target, summaries, strict=False):
                has_failed = summary.diverged > 0 or self._animals.distance(summary.mean) == np.inf
                error = summary.sd / np.sqrt(np.maximum(summary.agents, 1))
                results[-1].append(SimulatedPoint(point, summary.mean, error, bool(has_failed)))
            self.simulations += results[-1]
        return results

    def _random(self, *purpose: str | int) -> np.random.Generator:
        return generator(self.condition.settings.seed, None, "fit", *purpose)

    def _seed(self, *purpose: str | int) -> int:
        return stream_key(self.condition.settings.seed, None, "fit", *purpose) % 2**32


def _scored(
    target: FitTarget, simulations: Sequence[SimulatedPoint]
) -> list[tuple[np.ndarray, float]]:
    distances = target.distance(np.array([simulation.mean for simulation in simulations]))
    return [
        (simulation.point, _DISTANCE_IF_FAILED if simulation.has_failed else float(distance))
        for simulation, distance in zip(simulations, distances, strict=True)
    ]
