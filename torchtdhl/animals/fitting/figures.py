"""Choose what a fit's figures show."""

from collections.abc import Iterator, Sequence

import pandas as pd
from matplotlib.figure import Figure

from torchtdhl.analysis.paths import SessionPath
from torchtdhl.animals.fitting.animals import ALL
from torchtdhl.animals.fitting.folder import file_stem
from torchtdhl.animals.fitting.free import FitCondition
from torchtdhl.animals.fitting.report import rows_of
from torchtdhl.animals.fitting.tables import column_of, misfits
from torchtdhl.animals.plots import fit as plots


def fit_figures(
    conditions: Sequence[FitCondition],
    tables: dict[str, pd.DataFrame],
    sessions: Sequence[tuple[str, int]],
    animal_paths: Sequence[SessionPath],
    agent_paths: Sequence[Sequence[SessionPath]],
) -> Iterator[tuple[str, Figure]]:
    """Each figure, with the name of its file. `agent_paths` has a list for each condition."""
    yield "distances", plots.plot_distances(tables["distances"])
    if "model_recovery" in tables and len(tables["model_recovery"]):
        yield "model_recovery", plots.plot_model_recovery(tables["model_recovery"])
    for index, condition in enumerate(conditions):
        name, stem = condition.name, file_stem(index, condition.name)
        rows = rows_of(tables, name)
        gaps = rows["gaps"]
        together, by_group = gaps[gaps["group"] == ALL], gaps[gaps["group"] != ALL]
        yield f"{stem}-measures", plots.plot_measures(name, together, misfits(together))
        if len(by_group):
            title = f"{name}, fitted to each group"
            yield f"{stem}-groups", plots.plot_measures(title, by_group, misfits(by_group))
        paths = {"animals": animal_paths, "fitted agents": agent_paths[index]}
        yield f"{stem}-paths", plots.plot_paths(name, condition.settings, sessions, paths)
        if not (ranges := {free.name: (free.low, free.high) for free in condition.ranges}):
            continue
        estimates = rows["estimates"][rows["estimates"]["group"] == ALL]
        settings = {column_of(setting): setting for setting in ranges}
        distances = rows["candidates"]["distance"]
        candidates = rows["candidates"][list(settings)].rename(columns=settings)
        yield (
            f"{stem}-settings",
            plots.plot_settings(name, ranges, candidates, distances, estimates),
        )
        draws = rows["draws"][rows["draws"]["group"] == ALL][list(settings)].rename(
            columns=settings
        )
        yield f"{stem}-posterior", plots.plot_posterior(name, ranges, draws, estimates)
        if len(rows["calibration"]):
            yield f"{stem}-calibration", plots.plot_recovery(name, ranges, rows["calibration"])
        if len(rows.get("recovery", ())):
            yield f"{stem}-recovery", plots.plot_recovery(name, ranges, rows["recovery"])
