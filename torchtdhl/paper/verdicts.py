"""One rule for every claim: compare a 95% interval with the band that the claim allows."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd
from scipy import stats

AGREES, DIFFERS, TOO_FEW, NOT_RUN = "agrees", "differs", "too few agents to tell", "not run"
FEWEST_AGENTS = 3


class Estimate(NamedTuple):
    mean: float
    low: float
    high: float
    n: int


def _interval(mean: float, error: float, freedom: float, n: int) -> Estimate:
    if n < FEWEST_AGENTS:
        return Estimate(mean, -math.inf, math.inf, n)
    half = error and stats.t.ppf(0.975, freedom) * error
    return Estimate(mean, mean - half, mean + half, n)


def mean_of(values: pd.Series) -> Estimate:
    """Student's interval over agents. For a change within agents, pass their differences."""
    values = values.dropna().astype(float)
    return _interval(values.mean(), values.sem(), len(values) - 1, len(values))


def difference(first: pd.Series, second: pd.Series) -> Estimate:
    """Welch's interval for first − second."""
    groups = [values.dropna().astype(float) for values in (first, second)]
    n, variance = min(map(len, groups)), sum(values.sem() ** 2 for values in groups)
    freedom = 1.0
    if n > 1 and variance > 0:
        freedom = variance**2 / sum(values.sem() ** 4 / (len(values) - 1) for values in groups)
    return _interval(groups[0].mean() - groups[1].mean(), math.sqrt(variance), freedom, n)


class Band(NamedTuple):
    low: float
    high: float

    def __str__(self) -> str:
        if self.high == math.inf:
            return f"above {self.low:.3g}"
        return (
            f"below {self.high:.3g}"
            if self.low == -math.inf
            else f"{self.low:.3g} to {self.high:.3g}"
        )

    def judge(self, estimate: Estimate) -> str:
        if self.low < estimate.low and estimate.high < self.high:
            return AGREES
        return DIFFERS if estimate.high <= self.low or estimate.low >= self.high else TOO_FEW

    def margin(self, estimate: Estimate) -> float:
        return min(estimate.low - self.low, self.high - estimate.high)


def above(value: float = 0) -> Band:
    return Band(value, math.inf)


def below(value: float = 0) -> Band:
    return Band(-math.inf, value)


def near(value: float, tolerance: float) -> Band:
    return Band(value - tolerance, value + tolerance)


@dataclass(frozen=True)
class Claim:
    """`estimate` takes the evidence, and gives one estimate or one for each case by name."""

    figure: str
    words: str
    paper: str
    measure: str
    band: Band
    estimate: Callable[[Any], Estimate | dict[str, Estimate]]


def overall(verdicts: list[str]) -> str:
    """A claim differs if any of its cases does, and agrees only if all do."""
    if not verdicts:
        return NOT_RUN
    return next((verdict for verdict in (DIFFERS, TOO_FEW) if verdict in verdicts), AGREES)
