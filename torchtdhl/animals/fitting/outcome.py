"""Fit one condition to the animals: its posteriors, its check, and its scores."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchtdhl.animals.fitting.animals import ALL, Animals
from torchtdhl.animals.fitting.calibration import check_calibration
from torchtdhl.animals.fitting.free import FitCondition
from torchtdhl.animals.fitting.groups import Explanation, explanations
from torchtdhl.animals.fitting.inference import MISFITS_OF_ROUNDS, Budget, Inference, Posterior
from torchtdhl.animals.fitting.scoring import Half, distances_to, held_out_distances, in_turn
from torchtdhl.animals.fitting.simulator import Request, Simulated

# The posteriors that are reported have this many times the usual particles.
_MORE_PARTICLES = 3


@dataclass(frozen=True)
class Fitted:
    """`posteriors` and `fresh` are by group, and `fresh` has all measures."""

    inference: Inference
    posteriors: dict[str, Posterior]
    fresh: dict[str, Simulated]
    at_defaults: Simulated
    # Each has a distance for each held-out half.
    held_out: np.ndarray
    no_learning: np.ndarray
    default_settings: np.ndarray
    calibration: pd.DataFrame
    explanations: list[Explanation]

    @property
    def condition(self) -> FitCondition:
        return self.inference.condition


def fit_condition(inference: Inference, halves: Sequence[Half], groups_differ: bool) -> Fitted:
    everyone, budget = inference.sample, inference.budget
    groups = inference.animals.by_group(everyone)
    samples = {ALL: everyone, **groups}
    particles = _MORE_PARTICLES * budget.sampling.particles
    posteriors = {
        name: inference.posterior([sample], ("posterior", index), particles=particles)
        for index, (name, sample) in enumerate(samples.items())
    }
    requests = [
        Request(
            posteriors[name].best,
            ("fresh", index),
            in_turn(sample.lives, 2 * budget.fresh_agents),
            all_measures=True,
        )
        for index, (name, sample) in enumerate(samples.items())
    ]
    lives = in_turn(everyone.lives, 2 * budget.fresh_agents)
    requests.append(Request(posteriors[ALL].best, ("no learning",), lives, learns=False))
    requests.append(Request(None, ("default",), lives))
    *fresh, naive, default = inference.simulator.agents(inference.condition, requests)
    return Fitted(
        inference,
        posteriors,
        dict(zip(samples, fresh, strict=True)),
        default,
        held_out=held_out_distances(inference, halves, everyone),
        no_learning=distances_to(halves, [naive] * len(halves)),
        default_settings=distances_to(halves, [default] * len(halves)),
        calibration=check_calibration(inference),
        explanations=explanations(inference, [*groups.values()], everyone) if groups_differ else [],
    )


def agents_to_fit(animals: Animals, budget: Budget, per_point: int, halves: Sequence[Half]) -> int:
    everyone = animals.everyone
    points = budget.survey_points + len(MISFITS_OF_ROUNDS) * budget.points_per_round
    samples = [everyone, everyone, everyone, *animals.by_group(everyone).values()]
    fresh = sum(len(in_turn(sample.lives, 2 * budget.fresh_agents)) for sample in samples)
    held_out = sum(len(in_turn(half.held_out.lives, budget.fresh_agents)) for half in halves)
    return per_point * points + fresh + held_out + budget.checks * len(everyone.lives)
