"""Whether groups of animals differ and, only if they do, which single settings could explain it."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchtdhl.animals.fitting.animals import Sample
from torchtdhl.animals.fitting.inference import Inference
from torchtdhl.animals.fitting.simulator import Purpose

LEVEL, _PERMUTATIONS = 0.05, 4999
# A setting is listed if it has such odds against no difference, and the best no more against it.
_LEAST_ODDS, _MOST_ODDS_OF_THE_BEST = 3, 20


class Explanation(NamedTuple):
    """The groups differ in this setting alone. `values` has its median in each of them."""

    setting: str
    log_bayes_factor: float
    is_listed: bool
    values: list[float]


def p_of_no_difference(groups: Sequence[Sample], random: np.random.Generator) -> float:
    """By dealing the animals out to the groups anew.

    The statistic is the sum of squares between the groups, over all fitted measures and sessions.
    """
    means = np.concatenate([group.means for group in groups]) / groups[0].sd
    means = means.reshape(len(means), -1)
    is_known = ~np.isnan(means)
    means = np.nan_to_num(means)
    residuals = is_known * (means - means.sum(axis=0) / is_known.sum(axis=0).clip(1))
    labels = np.repeat(range(len(groups)), [len(group.means) for group in groups])
    dealt = np.vstack([labels, random.permuted(np.tile(labels, (_PERMUTATIONS, 1)), axis=1)])
    squares = np.zeros(len(dealt))
    for group in range(len(groups)):
        is_member = (dealt == group).astype(float)
        squares += ((is_member @ residuals) ** 2 / (is_member @ is_known).clip(1)).sum(axis=1)
    return float(np.mean(squares >= squares[0] * (1 - 1e-9)))


def least_p(sizes: Sequence[int]) -> float:
    """That the test can give. Swapping two groups of one size leaves its statistic as it is."""
    alike = math.prod(map(math.factorial, [*sizes, *Counter(sizes).values()]))
    return alike / math.factorial(sum(sizes))


def explanations(
    inference: Inference, groups: Sequence[Sample], everyone: Sample, purpose: Purpose = ()
) -> list[Explanation]:
    """Each compares "all settings are shared" with "all but this one". The best comes first."""
    ranges = inference.condition.ranges
    if not ranges:
        return []
    shared = inference.posterior(groups, (*purpose, "shared"), everyone=everyone)
    posteriors = [
        inference.posterior(groups, (*purpose, "but", place), everyone=everyone, differing=place)
        for place in range(len(ranges))
    ]
    factors = [posterior.log_evidence - shared.log_evidence for posterior in posteriors]
    least_factor = max(math.log(_LEAST_ODDS), max(factors) - math.log(_MOST_ODDS_OF_THE_BEST))
    found = []
    for place, (free, posterior) in enumerate(zip(ranges, posteriors, strict=True)):
        medians = np.median(posterior.draws, axis=0)
        values = [free.value_at(share) for share in (medians[place], *medians[len(ranges) :])]
        is_listed = factors[place] > least_factor
        found.append(Explanation(free.name, factors[place], is_listed, values))
    return sorted(found, key=lambda explanation: -explanation.log_bayes_factor)
