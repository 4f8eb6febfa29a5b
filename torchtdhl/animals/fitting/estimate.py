"""The settings that come closest to some animals, and those that might have, from a surface."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from torchtdhl._base.randomness import generator
from torchtdhl.animals.fitting.animals import FitTarget
from torchtdhl.animals.fitting.surface import (
    SimulatedPoint,
    Smoother,
    Surface,
    nearest_has_failed,
    without_failures,
)

_BEST_KEPT = 20
# About how far off the surface itself is, in SDs.
_SURFACE_ERROR = 0.1


class Effort(NamedTuple):
    """Sizes, which trade time for detail."""

    simulations: int
    new_points: int
    rounds: int
    rivals: int
    resamples: int
    # Whether a misfit counts as noise, and so widens the intervals.
    allows_for_misfit: bool


ROUGH = Effort(400, new_points=600, rounds=2, rivals=300, resamples=24, allows_for_misfit=False)
FULL = Effort(1500, new_points=1200, rounds=3, rivals=800, resamples=400, allows_for_misfit=True)


class FitEstimate(NamedTuple):
    """All are points in the unit cube."""

    best: np.ndarray
    # The best point for each resample of the animals, on a surface drawn for that resample.
    resampled: np.ndarray
    # Points that are not clearly worse than the best.
    rivals: np.ndarray


def estimate(
    target: FitTarget,
    simulations: Sequence[SimulatedPoint],
    smoother: Smoother,
    effort: Effort,
    random: np.random.Generator,
) -> FitEstimate:
    used = _most_relevant(target, simulations, effort.simulations, random)
    surface = smoother.surface(used)
    points, distances = _explore(target, surface, used, simulations, effort, random)
    misfit = 0.0
    if effort.allows_for_misfit:
        misfit = math.sqrt(max(distances.min() ** 2 - _chance_error(target) ** 2, 0))
    rivals = _rivals(target, points, distances, effort.rivals, random, misfit)
    # Every target gets the same draws. Groups share a model's misfit, so it is no part of the
    # difference between them.
    misfit_draws = generator(0, None, "misfit").standard_normal(
        (effort.resamples, *target.sd.shape)
    )
    resampled, total_squares = [], np.zeros(len(rivals))
    for agents, misfit_draw in zip(
        surface.sampler(rivals).draws(effort.resamples, random), misfit_draws, strict=True
    ):
        animals = target.resampled_mean(random) + misfit * misfit_draw * target.sd
        resampled.append(rivals[target.distance(agents, animals).argmin()])
        total_squares += target.distance(agents) ** 2
    # The best on average over the drawn surfaces is not one that the surface has only guessed at.
    return FitEstimate(rivals[total_squares.argmin()], np.array(resampled), rivals)


def _chance_error(target: FitTarget) -> float:
    """About the distance that a perfect model would have."""
    return math.sqrt(1 / len(target.means) + _SURFACE_ERROR**2)


def _most_relevant(
    target: FitTarget,
    simulations: Sequence[SimulatedPoint],
    count: int,
    random: np.random.Generator,
) -> list[SimulatedPoint]:
    """Mostly those near the best ones, and some from anywhere.

    They are chosen by their settings. Choosing by their own results would favour the lucky.
    """
    sound = without_failures(simulations)
    if len(sound) <= count:
        return sound
    points = np.array([simulation.point for simulation in sound])
    distances = target.distance(np.array([simulation.mean for simulation in sound]))
    to_the_best, _ = KDTree(points[distances.argsort(kind="stable")[:_BEST_KEPT]]).query(points)
    near, others = np.split(to_the_best.argsort(kind="stable"), [count * 3 // 4])
    chosen = [*near, *random.choice(others, count - len(near), replace=False)]
    return [sound[index] for index in chosen]


def _explore(
    target: FitTarget,
    surface: Surface,
    used: Sequence[SimulatedPoint],
    simulations: Sequence[SimulatedPoint],
    effort: Effort,
    random: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Many points, most of them good, and their distances on the surface."""
    points = np.array([simulation.point for simulation in used])
    distances = target.distance(surface.mean(points))
    for _ in range(effort.rounds):
        parents = np.concatenate(
            [
                points[distances.argsort(kind="stable")[:_BEST_KEPT]],
                _rivals(target, points, distances, 2 * _BEST_KEPT, random),
            ]
        )
        new = _variations(parents, effort.new_points, random)
        # The surface knows nothing of divergence, so it is not asked near there.
        new = new[~nearest_has_failed(simulations, new)]
        if len(new):
            points = np.concatenate([points, new])
            distances = np.concatenate([distances, target.distance(surface.mean(new))])
    return points, distances


def _variations(parents: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    """Steps along the line between two parents follow a ridge, where settings trade off.

    A third of the points have one setting drawn anew, which shows a setting without effect.
    """
    size = parents.shape[1]
    start, towards, away = parents[random.integers(len(parents), size=(3, count))]
    points = start + random.uniform(0, 1, (count, 1)) * (towards - away)
    points += 10 ** random.uniform(-2.3, -1, (count, 1)) * random.standard_normal((count, size))
    redrawn = np.arange(count // 3)
    points[redrawn] = start[redrawn]
    points[redrawn, random.integers(size, size=len(redrawn))] = random.uniform(size=len(redrawn))
    return points.clip(0, 1)


def _rivals(
    target: FitTarget,
    points: np.ndarray,
    distances: np.ndarray,
    count: int,
    random: np.random.Generator,
    misfit: float = 0.0,
) -> np.ndarray:
    """Points that other animals, or another surface, could make the best. The best come first."""
    error = math.hypot(_chance_error(target), misfit)
    in_order = distances.argsort(kind="stable")
    close = in_order[distances[in_order] <= np.hypot(distances.min() + error / 2, 2 * error)]
    best, others = np.split(close, [min(count // 4, len(close))])
    # Most of the points lie by the best, so those further out are given the greater chance.
    weights = (distances[others] - distances.min() + 1e-9) ** 0.5
    if len(others) > count - len(best):
        others = random.choice(others, count - len(best), replace=False, p=weights / weights.sum())
    return points[np.concatenate([best, others])]
