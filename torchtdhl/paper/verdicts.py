"""One rule for every claim: compare a 95% interval with the band that the claim allows."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd
from scipy import stats

AGREES, DIFFERS, UNDECIDED, NOT_RUN = "agrees", "differs", "undecided", "not run"
FEWEST_AGENTS, PAPERS_AGENTS, MOST_AGENTS = 3, 40, 100_000


class Estimate(NamedTuple):
    mean: float
    low: float
    high: float
    n: int


def _t(freedom: float) -> float:
    return stats.t.ppf(0.975, freedom)


def _interval(mean: float, error: float, freedom: float, n: int) -> Estimate:
    if n < FEWEST_AGENTS:
        return Estimate(mean, -math.inf, math.inf, n)
    half = error and _t(freedom) * error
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
        return DIFFERS if estimate.high <= self.low or estimate.low >= self.high else UNDECIDED

    def margin(self, estimate: Estimate) -> float:
        return min(estimate.low - self.low, self.high - estimate.high)


ANYTHING, PERCENT = Band(-math.inf, math.inf), Band(0, 100)


def above(value: float = 0) -> Band:
    return Band(value, math.inf)


def below(value: float = 0) -> Band:
    return Band(-math.inf, value)


def near(value: float, tolerance: float) -> Band:
    return Band(value - tolerance, value + tolerance)


@dataclass(frozen=True)
class Claim:
    """`estimate` takes the evidence, and gives one estimate or one for each case by name.

    `paper_sd` is the spread over the paper's 40 agents. If the measure is a count, `step` is how
    much one agent would differ by, if it differed at all. An interval is cut to what is
    `possible` only after it is judged.
    """

    figure: str
    words: str
    paper: str
    measure: str
    band: Band
    estimate: Callable[[Any], Estimate | dict[str, Estimate]]
    paper_sd: float = 0.0
    step: float = 0.0
    possible: Band = ANYTHING

    def widened(self, ours: Estimate, n: int | None = None) -> Estimate:
        """The interval that is judged: ours, or what ours would become with `n` agents."""
        if ours.n < FEWEST_AGENTS:
            return ours
        n, half = n or ours.n, (ours.high - ours.low) / 2
        half *= _t(n - 1) / _t(ours.n - 1) * math.sqrt(ours.n / n)
        # If n agents tie, a share up to this could still differ (Clopper and Pearson).
        half = max(half, self.step * (1 - 0.025 ** (1 / n)))
        half = math.hypot(half, _t(PAPERS_AGENTS - 1) * self.paper_sd / math.sqrt(PAPERS_AGENTS))
        return Estimate(ours.mean, ours.mean - half, ours.mean + half, n)

    def agents_needed(self, ours: Estimate) -> float:
        """About how many would decide it, if our mean and spread stayed. NaN if no number would."""
        n = ours.n
        while FEWEST_AGENTS <= n <= MOST_AGENTS:
            if self.band.judge(self.widened(ours, n)) != UNDECIDED:
                return n
            n = math.ceil(1.1 * n)
        return math.nan


def overall(verdicts: list[str]) -> str:
    """A claim differs if any of its cases does, and agrees only if all do."""
    if not verdicts:
        return NOT_RUN
    return next((verdict for verdict in (DIFFERS, UNDECIDED) if verdict in verdicts), AGREES)
