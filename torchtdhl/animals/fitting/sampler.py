"""Draw from a posterior over the unit cube, by tempered sequential Monte Carlo.

The particles begin all over the cube, so they can spread along a ridge or over several peaks.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import logsumexp, softmax

# Each stage raises the likelihood's power until this share of the particles still counts.
_SHARE_KEPT, _MOST_STAGES = 0.5, 200


class Effort(NamedTuple):
    particles: int
    moves: int


class Particles(NamedTuple):
    """`log_evidence` is the likelihood's mean over the cube."""

    points: np.ndarray
    log_evidence: float


def sample_posterior(
    log_likelihood: Callable[[np.ndarray], np.ndarray],
    dimensions: int,
    effort: Effort,
    random: np.random.Generator,
) -> Particles:
    count = effort.particles
    points = random.random((count, dimensions))
    logs, power, log_evidence, step = log_likelihood(points), 0.0, 0.0, 1.7 / math.sqrt(dimensions)
    for stages_left in reversed(range(_MOST_STAGES)):
        rise = _rise_of_power(logs, 1 - power) if stages_left else 1 - power
        is_last, power = rise == 1 - power, power + rise
        log_evidence += logsumexp(rise * logs) - math.log(count)
        evenly_spaced = (random.random() + np.arange(count)) / count
        kept = np.searchsorted(softmax(rise * logs).cumsum(), evenly_spaced).clip(max=count - 1)
        points, logs = points[kept], logs[kept]
        for _ in range(effort.moves * (1 + is_last)):
            # The difference of two particles points along any ridge that they lie on.
            first, second = random.integers(count, size=(2, count))
            sizes = step * np.exp(random.uniform(-1.5, 0.7, (count, 1)))
            tried = points + sizes * (points[first] - points[second])
            tried += 1e-5 * random.standard_normal(points.shape)
            is_inside = ((tried >= 0) & (tried <= 1)).all(axis=1)
            tried_logs = np.full(count, -np.inf)
            tried_logs[is_inside] = log_likelihood(tried[is_inside])
            is_taken = power * (tried_logs - logs) > -random.exponential(size=count)
            points[is_taken], logs[is_taken] = tried[is_taken], tried_logs[is_taken]
            step *= math.exp(is_taken.mean() - 0.25)
        if is_last:
            break
    return Particles(points, log_evidence)


def _rise_of_power(logs: np.ndarray, most: float) -> float:
    def share_kept_above_aim(rise: float) -> float:
        return 1 / (softmax(rise * logs) ** 2).sum() / len(logs) - _SHARE_KEPT

    if share_kept_above_aim(most) >= 0:
        return most
    return brentq(share_kept_above_aim, 0, most, xtol=1e-14, rtol=1e-3)
