"""What a posterior says of each setting: its interval, and whether the data fix it."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from torchtdhl.animals.fitting.free import Range
from torchtdhl.animals.fitting.inference import Posterior

INTERVAL = (0.05, 0.95)
NOT_FIXED = "not fixed by these data"
# As shares of a range, on the scale that is searched.
_WIDEST_FIXED, _EDGE = 0.5, 0.03
# A combination is named if its SD is under this share of what two unrelated settings would give.
_MOST_SPREAD_OF_A_COMBINATION = 0.6
_POWERS = (1, -1, 2, -2, 0.5, -0.5)


class Combination(NamedTuple):
    """Of two settings that trade off, which are at the places `of`."""

    of: tuple[int, int]
    name: str
    estimate: float
    low: float
    high: float


def interval_of(free: Range, posterior: Posterior, dimension: int) -> tuple[float, float, float]:
    """The estimate of one setting, and the ends of its 90% interval."""
    ends = np.quantile(posterior.draws[:, dimension], INTERVAL)
    best, low, high = map(free.value_at, (posterior.best[dimension], *ends))
    return best, low, high


def width_of(posterior: Posterior, dimension: int) -> float:
    """Of the 90% interval, as a share of the range."""
    return float(np.ptp(np.quantile(posterior.draws[:, dimension], INTERVAL)))


def note_on(posterior: Posterior, dimension: int, combinations: Sequence[Combination]) -> str:
    low, high = np.quantile(posterior.draws[:, dimension], INTERVAL)
    names = [each.name for each in combinations if dimension in each.of]
    they_are = " and ".join(names) + (" are" if len(names) > 1 else " is")
    if high - low > _WIDEST_FIXED:
        return f"{NOT_FIXED}; {they_are} fixed" if names else NOT_FIXED
    notes = [f"it trades off, and {they_are} better fixed"] if names else []
    for end, to_edge in (("low", low), ("high", 1 - high)):
        if to_edge < _EDGE:
            notes.append(f"its interval reaches the {end} edge of its range")
    return "; ".join(notes)


def fixed_combinations(ranges: Sequence[Range], posterior: Posterior) -> list[Combination]:
    """Products and ratios of two settings, or their sums and differences on linear scales."""
    found: list[Combination] = []
    for pair in itertools.combinations(range(len(ranges)), 2):
        first, second = (ranges[dimension] for dimension in pair)
        if first.is_logarithmic == second.is_logarithmic:
            found += _best_of_pair(first, second, pair, posterior)
    return found


def _best_of_pair(
    first: Range, second: Range, pair: tuple[int, int], posterior: Posterior
) -> Iterator[Combination]:
    points = np.vstack([posterior.best, posterior.draws])[:, pair]
    x, y = first.on_its_scale(points[:, 0]), second.on_its_scale(points[:, 1])
    spans = [np.ptp(free.on_its_scale(np.array([0, 1]))) for free in (first, second)]

    def spread(power: float) -> float:
        relative = (x + power * y).std() / (np.hypot(x.std(), power * y.std()) + 1e-12)
        # A plain product or ratio is easier to think about, so another must be clearly better.
        return relative * (1 if abs(power) == 1 else 1.3)

    power = min(_POWERS, key=spread)
    combined = x + power * y
    low, high = np.quantile(combined[1:], INTERVAL)
    is_fixed = high - low < _WIDEST_FIXED * max(spans[0], abs(power) * spans[1])
    is_worth_naming = max(width_of(posterior, dimension) for dimension in pair) > _WIDEST_FIXED / 3
    if spread(power) < _MOST_SPREAD_OF_A_COMBINATION and is_fixed and is_worth_naming:
        values = np.array([combined[0], low, high])
        values = np.exp(values) if first.is_logarithmic else values
        yield Combination(pair, _name(first, second, power), *values)


def _name(first: Range, second: Range, power: float) -> str:
    if first.is_logarithmic:
        exponent = "" if abs(power) == 1 else f"^{abs(power):g}"
        return f"{first.name} {'×' if power > 0 else '/'} {second.name}{exponent}"
    factor = "" if abs(power) == 1 else f"{abs(power):g} × "
    return f"{first.name} {'+' if power > 0 else '−'} {factor}{second.name}"
