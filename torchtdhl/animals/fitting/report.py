"""A fit's results in words."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from torchtdhl._base.text import counted
from torchtdhl.animals.fitting.animals import ALL, Animals
from torchtdhl.animals.fitting.tables import misfits

MOST_FREE_TO_TRUST = 2
TOO_NARROW = (
    "With more than two free settings, a fit's intervals can be much too narrow. Do not publish "
    "them, or a difference between groups that rests on them."
)


def opening_lines(animals: Animals, conditions: int, simulations: int, agents: int) -> str:
    groups = ", ".join(f"{size} {group}" for group, size in animals.group_sizes.items())
    lines = [
        f"Fitting {counted(conditions, 'condition')} to {counted(len(animals.means), 'animal')}"
        f"{f' ({groups})' if groups else ''}, with {simulations:,} simulations of {agents} agents.",
        f"Fitted measures: {', '.join(animals.measures)}.",
    ]
    if logged := [name for name in animals.measures if name in animals.log_measures]:
        lines.append(f"Compared as logarithms: {', '.join(logged)}.")
    return "\n".join(lines)


def report(tables: dict[str, pd.DataFrame], recover: int) -> str:
    lines = list(_distance_lines(tables["distances"]))
    for name in tables["distances"]["condition"]:
        estimates, gaps = (
            tables[key][tables[key]["condition"] == name] for key in ("estimates", "gaps")
        )
        lines += ["", f"{name}:", *_misfit_lines(gaps[gaps["group"] == ALL])]
        lines += _estimate_lines(estimates)
        if estimates["setting"].nunique() > MOST_FREE_TO_TRUST:
            lines.append(f"  WARNING: {TOO_NARROW}")
    if "recovery" in tables:
        lines += ["", *_recovery_lines(tables["recovery"], recover)]
    if "model_recovery" in tables:
        lines += ["", *_model_recovery_lines(tables["model_recovery"], recover)]
    return "\n".join(lines)


def _distance_lines(distances: pd.DataFrame) -> Iterator[str]:
    yield "Distance to held-out animals, in SDs between animals (lower is closer):"
    rows: list[Any] = list(distances.itertuples())
    for row in rows:
        yield (
            f"  {row.rank}. {row.condition}: {row.held_out:.2f} (default settings "
            f"{row.default_settings:.2f}; without learning {row.no_learning:.2f})"
        )
    best = rows[0]
    yield f"  One half of the animals against the other: {best.half_against_half:.2f}"
    if len(rows) > 1:
        leads = [
            rows[1].held_out_first_half - best.held_out_first_half,
            rows[1].held_out_second_half - best.held_out_second_half,
        ]
        if min(leads) <= 0:
            yield "  The two halves disagree on which of the first two conditions is the closer."
    for row in rows:
        if row.held_out >= row.no_learning:
            yield f"  MISFIT: {row.condition} comes no closer with learning than without."
        if row.diverged_agents:
            agents = counted(row.diverged_agents, "fresh agent")
            yield f"  {agents} of {row.condition} diverged, and the scores leave those out."


def _misfit_lines(gaps: pd.DataFrame) -> Iterator[str]:
    verdicts = misfits(gaps).dropna()
    for heading, is_misfit in (("MISFIT", True), ("Close", False)):
        chosen = verdicts[verdicts["misfit"] == is_misfit].sort_values("gap_sds", ascending=False)
        for kind, is_fitted in (("fitted", True), ("not fitted", False)):
            of_kind = chosen["gap_sds"][chosen["fitted"] == is_fitted]
            if len(of_kind):
                listed = ", ".join(f"{measure} {gap:.2f}" for measure, gap in of_kind.items())
                yield f"  {heading}, {kind} (gap in SDs): {listed}"


def _estimate_lines(estimates: pd.DataFrame) -> Iterator[str]:
    for group, of_group in estimates.groupby("group", sort=False):
        yield f"  Estimates with 90% intervals, {group}:"
        for row in of_group.itertuples():
            note = f": {row.note}" if row.note else ""
            yield f"    {row.setting} = {row.estimate:.3g} [{row.low:.3g}, {row.high:.3g}]{note}"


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
            yield f"  Left out {asked - fitted} of {name}, whose agents diverged or did not differ."


def _model_recovery_lines(models: pd.DataFrame, asked: int) -> Iterator[str]:
    yield "Recovery of the true model, by held-out distance:"
    own_data = models[models["true_condition"] == models["condition"]]
    for name in models["condition"].unique():
        wins = own_data["wins"][own_data["condition"] == name]
        if len(wins):
            yield f"  {name} wins on {wins.sum()} of its {counted(len(wins), 'data set')}"
        if len(wins) < asked:
            yield f"  {name}: {counted(asked - len(wins), 'data set')} could not be fitted"
