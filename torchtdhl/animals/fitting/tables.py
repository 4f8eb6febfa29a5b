"""A fit's results as tables."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from torchtdhl.analysis.path_measures import MEASURES
from torchtdhl.animals.fitting.animals import ALL, Animals, mean_of_known
from torchtdhl.animals.fitting.estimate import FitEstimate
from torchtdhl.animals.fitting.free import Range
from torchtdhl.animals.fitting.scoring import Fitted

_INTERVAL = (0.05, 0.95)
# As shares of a range, on the scale that is searched.
_WIDEST_FIXED, _EDGE = 0.5, 0.03
NOT_FIXED = "not fixed by these data"
# A measure misfits if its gap is over this many SDs, and over twice the animals' standard error.
_MISFIT_SDS = 0.5


def _shares(estimate: FitEstimate, dimension: int) -> tuple[float, float, float]:
    best = estimate.best[dimension]
    low, high = np.quantile(estimate.resampled[:, dimension], _INTERVAL)
    return best, min(low, best), max(high, best)


def interval_of(free: Range, estimate: FitEstimate, dimension: int) -> tuple[float, float, float]:
    """The estimate of one setting, and the ends of its 90% interval."""
    best, low, high = map(free.value_at, _shares(estimate, dimension))
    return best, low, high


def _note(estimate: FitEstimate, dimension: int) -> str:
    best, low, high = _shares(estimate, dimension)
    notes = [NOT_FIXED] if high - low > _WIDEST_FIXED else []
    for end, to_best, to_interval in (("low", best, low), ("high", 1 - best, 1 - high)):
        if to_best < _EDGE:
            notes.append(f"at the {end} edge of its range")
        elif to_interval < _EDGE and high - low <= _WIDEST_FIXED:
            notes.append(f"its interval reaches the {end} edge of its range")
    return "; ".join(notes)


def estimates_table(fits: Sequence[Fitted]) -> pd.DataFrame:
    rows = []
    for fitted in fits:
        name, ranges = fitted.condition.name, fitted.condition.ranges
        for group, estimate in fitted.estimates.items():
            rows += [
                (
                    name,
                    group,
                    free.name,
                    *interval_of(free, estimate, dimension),
                    _note(estimate, dimension),
                )
                for dimension, free in enumerate(ranges)
            ]
        groups = [group for group in fitted.estimates if group != ALL]
        if len(groups) == 2:
            first, second = (fitted.estimates[group] for group in groups)
            rows += [
                (
                    name,
                    f"{groups[1]} - {groups[0]}",
                    free.name,
                    *_difference(free, dimension, first, second),
                )
                for dimension, free in enumerate(ranges)
            ]
    columns = ["condition", "group", "setting", "estimate", "low", "high", "note"]
    return pd.DataFrame(rows, columns=columns)


def _difference(
    free: Range, dimension: int, first: FitEstimate, second: FitEstimate
) -> tuple[float, float, float, str]:
    """The second group's value less the first's. Each group's animals were resampled apart."""
    best = free.value_at(second.best[dimension]) - free.value_at(first.best[dimension])
    differences = [
        free.value_at(of_second) - free.value_at(of_first)
        for of_first, of_second in zip(
            first.resampled[:, dimension], second.resampled[:, dimension], strict=True
        )
    ]
    low, high = np.quantile(differences, _INTERVAL)
    low, high = min(low, best), max(high, best)
    return best, low, high, "" if low <= 0 <= high else "the interval leaves out 0"


def distances_table(fits: Sequence[Fitted], animals: Animals) -> pd.DataFrame:
    """The best condition comes first."""
    first, second = animals.halves
    table = pd.DataFrame(
        {
            "condition": fitted.condition.name,
            "held_out": np.mean(fitted.held_out),
            "default_settings": np.mean(fitted.default_settings),
            "no_learning": np.mean(fitted.no_learning),
            "half_against_half": float(first.distance(second.mean, _where_both_are_known(animals))),
            "held_out_first_half": fitted.held_out[0],
            "held_out_second_half": fitted.held_out[1],
            "all_animals": float(
                animals.everyone.distance(fitted.fresh[ALL].mean[animals.measure_indices])
            ),
            "diverged_agents": fitted.fresh[ALL].diverged,
        }
        for fitted in fits
    ).sort_values("held_out", kind="stable", ignore_index=True)
    table.insert(0, "rank", table.index + 1)
    return table


def _where_both_are_known(animals: Animals) -> np.ndarray:
    first, second = animals.halves
    return np.where(np.isnan(second.mean), np.nan, first.mean)


def gaps_table(fits: Sequence[Fitted], animals: Animals) -> pd.DataFrame:
    """Animals against fresh agents in each session, for every measure that the animals have."""
    index = pd.DataFrame(
        [(measure, *session) for measure in MEASURES for session in animals.sessions],
        columns=["measure", "stage", "session"],
    )
    index["fitted"] = index["measure"].isin(animals.measures)
    index["log_scale"] = index["measure"].isin(animals.log_measures)
    tables = []
    for fitted in fits:
        for group, agents in fitted.fresh.items():
            means = animals.means[animals.members(group)]
            counts = (~np.isnan(means)).sum(axis=0)
            mean, error = mean_of_known(means), animals.sd / np.sqrt(np.maximum(counts, 1))
            columns = {
                "n": counts,
                "animals": animals.in_own_units(mean),
                "animals_low": animals.in_own_units(mean - error),
                "animals_high": animals.in_own_units(mean + error),
                "agents": animals.in_own_units(agents.mean),
                "gap_sds": (agents.mean - mean) / animals.sd,
            }
            table = index.assign(**{name: values.ravel() for name, values in columns.items()})
            table.insert(0, "group", group)
            table.insert(0, "condition", fitted.condition.name)
            tables.append(table[table["n"] > 0])
    return pd.concat(tables, ignore_index=True)


def misfits(gaps: pd.DataFrame) -> pd.DataFrame:
    """For one condition and group: each measure's root mean square gap, and its verdict."""
    by_measure = gaps.assign(square=gaps["gap_sds"] ** 2).groupby("measure", sort=False)
    table = pd.DataFrame(
        {"gap_sds": np.sqrt(by_measure["square"].mean()), "fitted": by_measure["fitted"].first()}
    )
    limit = np.maximum(_MISFIT_SDS, 2 / np.sqrt(by_measure["n"].mean()))
    return table.assign(misfit=table["gap_sds"] > limit)


def candidates_table(fits: Sequence[Fitted], animals: Animals) -> pd.DataFrame:
    """Every simulation of the searches. The distance is to all animals, and empty if it failed."""
    return pd.DataFrame(
        {
            "condition": fitted.condition.name,
            "distance": np.nan
            if simulation.has_failed
            else float(animals.everyone.distance(simulation.mean)),
            **fitted.condition.values_at(simulation.point),
        }
        for fitted in fits
        for simulation in fitted.search.simulations
    )
