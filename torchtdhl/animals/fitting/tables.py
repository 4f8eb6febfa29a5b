"""A fit's results as tables."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from torchtdhl.analysis.path_measures import MEASURES
from torchtdhl.animals.fitting.animals import ALL, Animals, mean_of_known, sd_of_known
from torchtdhl.animals.fitting.estimates import (
    INTERVAL,
    fixed_combinations,
    interval_of,
    note_on,
)
from torchtdhl.animals.fitting.free import Range, Values
from torchtdhl.animals.fitting.groups import LEVEL
from torchtdhl.animals.fitting.inference import Posterior
from torchtdhl.animals.fitting.outcome import Fitted
from torchtdhl.animals.fitting.scoring import ranks

# A measure misfits if its gap is over this many SDs, and over twice the animals' standard error.
_MISFIT_SDS = 0.5
_OF_AN_ESTIMATE = ("estimate", "low", "high")
_BESIDE_SETTINGS = ("condition", "group", "distance", "misfit_sds")


def column_of(setting: str) -> str:
    """In the tables that have a column for each setting."""
    return f"{setting} (setting)" if setting in _BESIDE_SETTINGS else setting


def estimates_tables(fits: Sequence[Fitted], p: float | None) -> dict[str, pd.DataFrame]:
    """`p` is that of the groups not differing."""
    estimates: list[tuple[Any, ...]] = []
    combinations = []
    for fitted in fits:
        name, ranges = fitted.condition.name, fitted.condition.ranges
        for group, posterior in fitted.posteriors.items():
            fixed = fixed_combinations(ranges, posterior)
            combinations += [(name, group, *combination[1:]) for combination in fixed]
            for place, free in enumerate(ranges):
                interval = interval_of(free, posterior, place)
                estimates.append(
                    (name, group, free.name, *interval, note_on(posterior, place, fixed))
                )
        groups = [group for group in fitted.posteriors if group != ALL]
        if len(groups) == 2 and p is not None:
            first, second = (fitted.posteriors[group] for group in groups)
            for place, free in enumerate(ranges):
                difference = _difference(free, place, first, second, p < LEVEL)
                estimates.append((name, f"{groups[1]} - {groups[0]}", free.name, *difference))
    return {
        "estimates": pd.DataFrame(
            estimates, columns=["condition", "group", "setting", *_OF_AN_ESTIMATE, "note"]
        ),
        "combinations": pd.DataFrame(
            combinations, columns=["condition", "group", "combination", *_OF_AN_ESTIMATE]
        ),
    }


def _difference(
    free: Range, place: int, first: Posterior, second: Posterior, groups_differ: bool
) -> tuple[float, float, float, str]:
    """The second group's value less the first's. Their posteriors are independent."""
    best = free.value_at(second.best[place]) - free.value_at(first.best[place])
    of_first, of_second = (
        np.array([free.value_at(share) for share in posterior.draws[:, place]])
        for posterior in (first, second)
    )
    low, high = np.quantile(of_second - np.roll(of_first, len(of_first) // 2), INTERVAL)
    if not groups_differ:
        return best, low, high, "the groups were not found to differ"
    return best, low, high, "" if low <= 0 <= high else "the interval leaves out 0"


def groups_table(fits: Sequence[Fitted], p: float) -> pd.DataFrame:
    """A condition has one row with no setting if the groups were not found to differ."""
    rows: list[tuple[Any, ...]] = []
    for fitted in fits:
        name, groups = fitted.condition.name, list(fitted.posteriors)[1:]
        for setting, factor, is_listed, values in fitted.explanations:
            for group, value in zip(groups, values, strict=True):
                rows.append((name, p, setting, factor, is_listed, group, value))
        if not fitted.explanations:
            rows.append((name, p, "", np.nan, False, "", np.nan))
    columns = ["condition", "p", "setting", "log_bayes_factor", "listed", "group", "value"]
    return pd.DataFrame(rows, columns=columns)


def distances_table(
    fits: Sequence[Fitted], animals: Animals, half_against_half: float, flat_mean: float
) -> pd.DataFrame:
    """The best condition comes first."""
    everyone, rows = animals.everyone, []
    for fitted, rank in zip(fits, ranks(np.array([each.held_out for each in fits])), strict=True):
        fresh = fitted.fresh[ALL]
        at_best = mean_of_known(fresh.means[:, animals.measure_indices])
        at_defaults = mean_of_known(fitted.at_defaults.means)
        rows.append(
            {
                "rank": rank.rank,
                "condition": fitted.condition.name,
                "held_out": fitted.held_out.mean(),
                "default_settings": fitted.default_settings.mean(),
                "no_learning": fitted.no_learning.mean(),
                "half_against_half": half_against_half,
                "held_out_first_half": fitted.held_out[0::2].mean(),
                "held_out_second_half": fitted.held_out[1::2].mean(),
                "all_animals": float(everyone.distance(at_best)),
                "diverged_agents": int(fresh.diverged.sum()),
                "flat_mean": flat_mean,
                "all_animals_at_defaults": float(everyone.distance(at_defaults)),
                "behind_best": rank.behind,
                "behind_best_se": rank.error,
                "misfit_sds": np.median(fitted.posteriors[ALL].misfits),
            }
        )
    return pd.DataFrame(rows).sort_values("held_out", kind="stable", ignore_index=True)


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
            means = animals.means[np.unique(agents.lives)]
            counts, mean, sd = (
                (~np.isnan(means)).sum(axis=0),
                mean_of_known(means),
                sd_of_known(means),
            )
            error, of_agents = sd / np.sqrt(np.maximum(counts, 1)), mean_of_known(agents.means)
            columns = {
                "n": counts,
                "animals": animals.in_own_units(mean),
                "animals_low": animals.in_own_units(mean - error),
                "animals_high": animals.in_own_units(mean + error),
                "agents": animals.in_own_units(of_agents),
                "gap_sds": (of_agents - mean) / animals.sd,
                "animals_sd": sd,
                "agents_sd": sd_of_known(agents.means),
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
    """Every point that was explored. The distance is to all animals, and empty if any diverged."""
    return pd.DataFrame(
        {
            "condition": fitted.condition.name,
            "distance": np.nan
            if simulation.diverged.any()
            else float(animals.everyone.distance(mean_of_known(simulation.means))),
            **_as_columns(fitted.condition.values_at(simulation.point)),
        }
        for fitted in fits
        for simulation in fitted.inference.simulations
    )


def draws_table(fits: Sequence[Fitted]) -> pd.DataFrame:
    return pd.DataFrame(
        {"condition": fitted.condition.name, "group": group, "misfit_sds": misfit}
        | _as_columns(fitted.condition.values_at(point))
        for fitted in fits
        if fitted.condition.ranges
        for group, posterior in fitted.posteriors.items()
        for point, misfit in zip(posterior.draws, posterior.misfits, strict=True)
    )


def _as_columns(values: Values) -> Values:
    return {column_of(name): value for name, value in values.items()}
