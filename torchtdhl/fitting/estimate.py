"""The settings that come closest to some animals, and those that might have, from a surface."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from torchtdhl.fitting.animals import Target
from torchtdhl.fitting.surface import Simulation, Smoother, Surface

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


ROUGH = Effort(simulations=500, new_points=700, rounds=2, rivals=300, resamples=24)
FULL = Effort(simulations=1500, new_points=1500, rounds=4, rivals=800, resamples=400)


class Estimate(NamedTuple):
    """All are points in the unit cube."""

    best: np.ndarray
    # The best point for each resample of the animals, on a surface drawn for that resample.
    resampled: np.ndarray
    # Points that are not clearly worse than the best.
    rivals: np.ndarray


def estimate(
    target: Target,
    simulations: Sequence[Simulation],
    smoother: Smoother,
    effort: Effort,
    random: np.random.Generator,
) -> Estimate:
    used = _most_relevant(target, simulations, effort.simulations, random)
    surface = smoother.surface(used)
    points, distances = _explore(target, surface, used, simulations, effort, random)
    rivals = _rivals(target, points, distances, effort.rivals, random)
    resampled = [
        rivals[target.distance(drawn, target.resampled_mean(random)).argmin()]
        for drawn in surface.sampler(rivals).draws(effort.resamples, random)
    ]
    return Estimate(points[distances.argmin()], np.array(resampled), rivals)


def _most_relevant(
    target: Target, simulations: Sequence[Simulation], count: int, random: np.random.Generator
) -> list[Simulation]:
    """Mostly those near the best ones, and some from anywhere.

    They are chosen by their settings. Choosing by their own results would favour the lucky.
    """
    sound = [simulation for simulation in simulations if not simulation.has_failed]
    if len(sound) <= count:
        return sound
    points = np.array([simulation.point for simulation in sound])
    distances = target.distance(np.array([simulation.mean for simulation in sound]))
    to_the_best, _ = KDTree(points[distances.argsort(kind="stable")[:_BEST_KEPT]]).query(points)
    near, others = np.split(to_the_best.argsort(kind="stable"), [count * 3 // 4])
    chosen = [*near, *random.choice(others, count - len(near), replace=False)]
    return [sound[index] for index in chosen]


def _explore(
    target: Target,
    surface: Surface,
    used: Sequence[Simulation],
    simulations: Sequence[Simulation],
    effort: Effort,
    random: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Many points, most of them good, and their distances on the surface."""
    points = np.array([simulation.point for simulation in used])
    distances = target.distance(surface.mean(points))
    nearest_simulation = KDTree([simulation.point for simulation in simulations])
    has_failed = np.array([simulation.has_failed for simulation in simulations])
    for _ in range(effort.rounds):
        parents = np.concatenate(
            [
                points[distances.argsort(kind="stable")[:_BEST_KEPT]],
                _rivals(target, points, distances, 2 * _BEST_KEPT, random),
            ]
        )
        new = _variations(parents, effort.new_points, random)
        # The surface knows nothing of divergence, so it is not asked near there.
        new = new[~has_failed[nearest_simulation.query(new)[1]]]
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
    target: Target,
    points: np.ndarray,
    distances: np.ndarray,
    count: int,
    random: np.random.Generator,
) -> np.ndarray:
    """Points that other animals, or another surface, could make the best. The best come first."""
    error = np.hypot(1 / np.sqrt(len(target.means)), _SURFACE_ERROR)
    in_order = distances.argsort(kind="stable")
    close = in_order[distances[in_order] <= np.hypot(distances.min() + error / 2, 2 * error)]
    best, others = np.split(close, [min(count // 4, len(close))])
    # Most of the points lie by the best, so those further out are given the greater chance.
    weights = (distances[others] - distances.min() + 1e-9) ** 0.5
    if len(others) > count - len(best):
        others = random.choice(others, count - len(best), replace=False, p=weights / weights.sum())
    return points[np.concatenate([best, others])]
