"""From simulations to a posterior: where to simulate, and what the emulator then implies."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.stats import qmc

from torchtdhl._base.randomness import generator, stream_key
from torchtdhl.animals.fitting.animals import Animals, Sample, mean_of_known
from torchtdhl.animals.fitting.emulator import Emulator
from torchtdhl.animals.fitting.free import FitCondition
from torchtdhl.animals.fitting.likelihood import LEAST_MISFIT, Likelihood, misfit_at
from torchtdhl.animals.fitting.sampler import Effort, sample_posterior
from torchtdhl.animals.fitting.simulator import Purpose, Request, Simulated, Simulator
from torchtdhl.errors import InputError

# The rounds after the survey draw their points from posteriors that assume such a misfit or more.
# Those are wider than the final one, so the emulator also knows its surroundings.
MISFITS_OF_ROUNDS = (1.2, 0.6, 0.3)
_AGENTS_PER_SETTING, _MOST_SETTINGS_COUNTED = 160, 8
# Told the round, from 0 for the survey, and its candidates' median distance.
Watcher = Callable[[int, float], object]


class Budget(NamedTuple):
    """All that grows with `generations`."""

    survey_points: int
    points_per_round: int
    training_steps: int
    sampling: Effort
    splits: int
    fresh_agents: int
    checks: int

    @classmethod
    def of(cls, condition: FitCondition, generations: int | None) -> "Budget":
        size = len(condition.ranges)
        generations = generations or 4 + 3 * max(size, 2)
        agents = generations * _AGENTS_PER_SETTING * min(size, _MOST_SETTINGS_COUNTED)
        points = max(agents // max(condition.settings.agents, 4), 24 * size)
        is_a_quick_look = generations < 4
        return cls(
            points // 2,
            points // 2 // len(MISFITS_OF_ROUNDS),
            min(200 + 4 * points, 8000),
            Effort(200, 10) if is_a_quick_look else Effort(600, 30),
            splits=3 if is_a_quick_look else 10,
            fresh_agents=min(16 * generations, 160),
            checks=min(4 + 4 * generations, 40) if size else 0,
        )


@dataclass(frozen=True)
class Posterior:
    """`draws` and `best` are in the unit cube. `misfits` has each draw's, in SDs."""

    draws: np.ndarray
    misfits: np.ndarray
    best: np.ndarray
    log_evidence: float = 0.0


class Inference:
    """For one condition, and for animals that lie near `sample`."""

    def __init__(
        self,
        condition: FitCondition,
        animals: Animals,
        simulator: Simulator,
        budget: Budget,
        sample: Sample,
        purpose: Purpose = (),
    ) -> None:
        self.condition, self.animals, self.simulator = condition, animals, simulator
        self.budget, self.sample, self._purpose = budget, sample, purpose
        self.simulations: list[Simulated] = []

    def explore(self, points_per_round: int, watch: Watcher | None = None) -> "Inference":
        """Survey the whole ranges, and then simulate where agents come close to the sample."""
        budget, size = self.budget, len(self.condition.ranges)
        if not size:
            return self
        sobol = qmc.Sobol(size, seed=generator(self.condition.settings.seed, None, "fit", "survey"))
        survey = sobol.random_base2(math.ceil(math.log2(budget.survey_points)))
        self._simulate(survey[: budget.survey_points], ("survey",), 0, watch)
        if all(simulation.diverged.any() for simulation in self.simulations):
            raise InputError(
                f"Agents of {self.condition.name} diverged wherever they were tried. Narrow the "
                "ranges, above all that of a learning rate."
            )
        # The sample as a whole gets half of each round, and its groups share the rest.
        groups = list(self.animals.by_group(self.sample).values())
        samples = [self.sample] * max(len(groups), 1) + groups
        for number, misfit in enumerate(MISFITS_OF_ROUNDS, start=1):
            self._train(budget.training_steps // 4, number)
            draws = [
                self.posterior([sample], ("round", number, index), least_misfit=misfit).draws
                for index, sample in enumerate(samples)
            ]
            random = self.random("points", number)
            points = random.permutation(np.vstack(draws))
            points = np.resize(points, (points_per_round, size))
            points = np.abs(points + 0.01 * random.standard_normal(points.shape))
            self._simulate(1 - np.abs(1 - points), (*self._purpose, "round", number), number, watch)
        self._train(budget.training_steps, 0)
        return self

    def posterior(
        self,
        samples: Sequence[Sample],
        purpose: Purpose,
        *,
        everyone: Sample | None = None,
        differing: int | None = None,
        least_misfit: float = LEAST_MISFIT,
        particles: int | None = None,
    ) -> Posterior:
        """The samples share all settings but the one at place `differing`.

        The draws have a further column for its value in each sample after the first.
        """
        size = len(self.condition.ranges)
        if not size:
            return Posterior(np.zeros((1, 0)), np.full(1, np.nan), np.zeros(0))
        self.simulator.check_not_stopped()
        variances = [self.emulator.own_variance(sample) for sample in samples]
        likelihood = Likelihood(samples, variances, everyone or self.sample)

        def predictions(points: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
            means, log_survival = [], np.zeros(len(points))
            for index, sample in enumerate(samples):
                settings = points[:, :size].copy()
                if index and differing is not None:
                    settings[:, differing] = points[:, size + index - 1]
                predicted = self.emulator.predict(self.condition.as_run(settings), sample.lives)
                means.append(predicted.means)
                # No animal diverged.
                log_survival += len(sample.lives) * predicted.log_survival
            return means, log_survival

        def log_likelihood(points: np.ndarray) -> np.ndarray:
            means, log_survival = predictions(points)
            return likelihood.log(means, misfit_at(points[:, -1], least_misfit)) + log_survival

        dimensions = size + (0 if differing is None else len(samples) - 1) + 1
        effort = self.budget.sampling._replace(
            particles=particles or self.budget.sampling.particles
        )
        points, evidence = sample_posterior(
            log_likelihood, dimensions, effort, self.random(*purpose)
        )
        draws, misfits = points[:, :-1], misfit_at(points[:, -1], least_misfit)
        distances = samples[0].distance(predictions(points)[0][0])
        return Posterior(draws, misfits, _close_and_typical(draws, distances), evidence)

    def random(self, *purpose: str | int) -> np.random.Generator:
        return generator(self.condition.settings.seed, None, "fit", *self._purpose, *purpose)

    def _simulate(
        self, points: np.ndarray, purpose: Purpose, number: int, watch: Watcher | None
    ) -> None:
        # The animals are sorted by group, so the agents of a point mostly share theirs.
        agents = self.condition.settings.agents
        lives = np.arange(len(points) * agents).reshape(-1, agents) % len(self.animals.lives)
        requests = [
            Request(point, (*purpose, index), lives[index])
            for index, point in enumerate(self.condition.as_run(points))
        ]
        simulations = self.simulator.simulate(self.condition, requests, any_point=True)
        self.simulations += simulations
        if watch is not None:
            distances = [self.sample.distance(mean_of_known(each.means)) for each in simulations]
            watch(number, float(np.quantile(distances, 0.5, method="lower")))

    def _train(self, steps: int, number: int) -> None:
        self.simulator.check_not_stopped()
        key = stream_key(self.condition.settings.seed, None, "emulator", *self._purpose, number)
        groups = self.animals.everyone.groups
        self.emulator = Emulator(self.simulations, self.sample, groups, steps, key)


def _close_and_typical(draws: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """Of the closest tenth of the draws, the one nearest to the posterior's middle.

    The very closest may lie at the far end of a ridge, and the medians may lie off a curved one.
    """
    closest = draws[distances.argsort(kind="stable")[: 1 + len(draws) // 10]]
    offsets = (closest - np.median(draws, axis=0)) / (draws.std(axis=0) + 1e-9)
    return closest[(offsets**2).sum(axis=1).argmin()]
