"""A fit's results in words."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from torchtdhl._base.text import counted
from torchtdhl.animals.fitting.animals import ALL, Animals
from torchtdhl.animals.fitting.groups import LEVEL
from torchtdhl.animals.fitting.tables import misfits

Tables = dict[str, pd.DataFrame]
_LEAST_COVERAGE, _LEAST_COVERAGE_OF_A_SETTING, _FEWEST_CHECKS = 0.8, 0.7, 20
_MOST_MISFIT_TO_TRUST = 1.5


def opening_lines(animals: Animals, conditions: int, agents: int) -> str:
    sizes = zip(np.bincount(animals.everyone.groups), animals.group_names, strict=True)
    groups = ", ".join(f"{size} {group}" for size, group in sizes)
    lines = [
        f"Fitting {counted(conditions, 'condition')} to {counted(len(animals.means), 'animal')}"
        f"{f' ({groups})' if len(animals.group_names) > 1 else ''}, with {agents:,} agents.",
        f"Fitted measures: {', '.join(animals.measures)}.",
    ]
    if logged := [name for name in animals.measures if name in animals.log_measures]:
        lines.append(f"Compared as logarithms: {', '.join(logged)}.")
    return "\n".join(lines)


def report(tables: Tables, recover: int) -> str:
    lines = list(_distance_lines(tables["distances"]))
    if "groups" in tables:
        p = tables["groups"]["p"].iloc[0]
        verdict = "differ" if p < LEVEL else "were not found to differ"
        lines += ["", f"The groups {verdict} in the fitted measures (p = {p:.2g})."]
    for name in tables["distances"]["condition"]:
        own = rows_of(tables, name)
        gaps = own["gaps"][own["gaps"]["group"] == ALL]
        lines += ["", f"{name}:", *_best_lines(own)]
        lines += [*_misfit_lines(gaps), *_spread_lines(gaps), *_estimate_lines(own)]
        if len(own["estimates"]):
            lines += _calibration_lines(own)
            lines += _explanation_lines(own["groups"]) if "groups" in own else []
    if "recovery" in tables:
        lines += ["", *_recovery_lines(tables["recovery"], recover)]
    if "model_recovery" in tables:
        lines += ["", *_model_recovery_lines(tables["model_recovery"], recover)]
    return "\n".join(lines)


def rows_of(tables: Tables, condition: str) -> Tables:
    return {key: table[table["condition"] == condition] for key, table in tables.items()}


def why_not_trusted(own: Tables) -> str | None:
    """Of one condition's intervals."""
    checks = own["calibration"]
    if (count := checks["data_set"].nunique()) < _FEWEST_CHECKS:
        return f"they were checked on only {counted(count, 'data set')}. Raise generations"
    of_settings = checks.groupby("setting")["covered"].mean()
    advice = "Raise generations, free fewer settings, or widen a range whose edge is reached"
    if checks["covered"].mean() < _LEAST_COVERAGE:
        return f"they held the truth too seldom. {advice}"
    if of_settings.min() < _LEAST_COVERAGE_OF_A_SETTING:
        return f"those of {of_settings.idxmin()} held the truth too seldom. {advice}"
    if own["distances"]["misfit_sds"].iloc[0] > _MOST_MISFIT_TO_TRUST:
        return "the model is too far from the animals for its settings to describe them"
    return None


def _distance_lines(distances: pd.DataFrame) -> Iterator[str]:
    yield "Distance to held-out animals, in SDs between animals (lower is closer):"
    rows: list[Any] = list(distances.itertuples())
    for row in rows:
        behind = ""
        if row is not rows[0] and np.isfinite(row.behind_best):
            behind = f", {row.behind_best:.2f} ± {row.behind_best_se:.2f} behind the closest"
        tie = ", a tie" if (distances["rank"] == row.rank).sum() > 1 else ""
        yield (
            f"  {row.rank}. {row.condition}: {row.held_out:.2f}{behind}{tie} (default settings "
            f"{row.default_settings:.2f}; without learning {row.no_learning:.2f})"
        )
    yield f"  Each measure's flat mean, with no model: {rows[0].flat_mean:.2f}"
    yield f"  One half of the animals against the other: {rows[0].half_against_half:.2f}"
    for row in rows:
        if row.held_out >= row.no_learning:
            yield f"  MISFIT: {row.condition} comes no closer with learning than without."
        if row.held_out >= row.flat_mean:
            yield f"  MISFIT: {row.condition} comes no closer than the flat mean."


def _best_lines(own: Tables) -> Iterator[str]:
    row = own["distances"].iloc[0]
    if own["estimates"].empty:
        yield f"  Nothing is free. Fresh agents are {row['all_animals']:.2f} from all animals."
    else:
        yield (
            f"  Fresh agents at the fitted settings are {row['all_animals']:.2f} from all animals, "
            f"and {row['all_animals_at_defaults']:.2f} at the default settings."
        )
        if row["all_animals"] > 0.95 * row["all_animals_at_defaults"]:
            yield "  The fitted settings are thus hardly better than the defaults, if at all."
    if row["diverged_agents"]:
        yield f"  That leaves out {counted(row['diverged_agents'], 'agent')} that diverged."


def _misfit_lines(gaps: pd.DataFrame) -> Iterator[str]:
    verdicts = misfits(gaps).dropna()
    for heading, is_misfit in (("MISFIT", True), ("Close", False)):
        chosen = verdicts[verdicts["misfit"] == is_misfit].sort_values("gap_sds", ascending=False)
        for kind, is_fitted in (("fitted", True), ("not fitted", False)):
            of_kind = chosen["gap_sds"][chosen["fitted"] == is_fitted]
            if len(of_kind):
                listed = ", ".join(f"{measure} {gap:.2f}" for measure, gap in of_kind.items())
                yield f"  {heading}, {kind} (gap in SDs): {listed}"


def _spread_lines(gaps: pd.DataFrame) -> Iterator[str]:
    variances = gaps[gaps["fitted"]].set_index("measure")[["agents_sd", "animals_sd"]] ** 2
    sds = variances.groupby("measure", sort=False).mean() ** 0.5
    listed = ", ".join(f"{name} {x:.2f}" for name, x in (sds.agents_sd / sds.animals_sd).items())
    yield f"  SD between agents, over that between animals: {listed}"


def _estimate_lines(own: Tables) -> Iterator[str]:
    combinations = own["combinations"]
    for group, of_group in own["estimates"].groupby("group", sort=False):
        yield f"  Estimates with 90% intervals, {group}:"
        for row in of_group.itertuples():
            note = f": {row.note}" if row.note else ""
            yield f"    {row.setting} = {_with_interval(row)}{note}"
        for row in combinations[combinations["group"] == group].itertuples():
            yield f"    {row.combination} = {_with_interval(row)}"


def _with_interval(row: Any) -> str:
    return f"{row.estimate:.3g} [{row.low:.3g}, {row.high:.3g}]"


def _calibration_lines(own: Tables) -> Iterator[str]:
    checks = own["calibration"]
    if len(checks):
        yield (
            f"  On {counted(checks['data_set'].nunique(), 'simulated data set')}, "
            f"{checks['covered'].mean():.0%} of the 90% intervals held the true value."
        )
    if reason := why_not_trusted(own):
        yield f"  DO NOT TRUST THESE INTERVALS: {reason}."


def _explanation_lines(groups: pd.DataFrame) -> Iterator[str]:
    if groups["p"].iloc[0] >= LEVEL:
        return
    listed = groups[groups["listed"]]
    if listed.empty:
        yield "  No single free setting clearly explains how the groups differ."
        return
    yield "  Each of these settings alone could explain how the groups differ:"
    for setting, rows in listed.groupby("setting", sort=False):
        values = ", ".join(f"{row.value:.3g} in {row.group}" for row in rows.itertuples())
        yield f"    {setting}: {values} (log Bayes factor {rows['log_bayes_factor'].iloc[0]:.1f})"


def _recovery_lines(recovery: pd.DataFrame, asked: int) -> Iterator[str]:
    yield "Recovery of known settings:"
    if recovery.empty:
        yield "  No simulated data set could be fitted."
    for (name, setting), rows in recovery.groupby(["condition", "setting"], sort=False):
        varies = min(rows["true"].nunique(), rows["estimate"].nunique()) > 1 and len(rows) > 2
        correlation = rows["true"].rank().corr(rows["estimate"].rank()) if varies else None
        yield (
            f"  {name}, {setting}: the interval holds the true value in {rows['covered'].sum()} of "
            f"{len(rows)}{'' if correlation is None else f'; rank correlation {correlation:.2f}'}"
        )
    for name, fitted in recovery.groupby("condition", sort=False)["data_set"].nunique().items():
        if fitted < asked:
            yield f"  Left out {asked - fitted} of {name}, whose agents diverged."


def _model_recovery_lines(models: pd.DataFrame, asked: int) -> Iterator[str]:
    yield "Recovery of the true model, by held-out distance:"
    own_data = models[models["true_condition"] == models["condition"]]
    for name in models["condition"].unique():
        wins = own_data["wins"][own_data["condition"] == name]
        if len(wins):
            yield f"  {name} wins on {wins.sum()} of its {counted(len(wins), 'data set')}"
        if len(wins) < asked:
            yield f"  {name}: {counted(asked - len(wins), 'data set')} could not be fitted"
