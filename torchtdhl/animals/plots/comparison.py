"""Groups of animals and runs of agents, side by side."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchtdhl._base.text import counted, for_figure
from torchtdhl.analysis.paths import TrialPath
from torchtdhl.errors import InputError
from torchtdhl.plots.arena import draw_arena, draw_field, draw_goals, draw_path
from torchtdhl.plots.curves import add_legend, draw_curve, label_counts
from torchtdhl.plots.style import LABELS, colour, display_scale, new_figure

_BINS, _MOST_GROUPS, _MOST_PATHS = 20, 12, 8


def plot_comparison(paths: Sequence[TrialPath], table: pd.DataFrame, measure: str) -> Figure:
    """`table` has a row for each of `paths`. Without sessions, an animal's trials count as such."""
    table = table.fillna({"group": "animals"})
    table["animal"] = table["animal"].fillna(
        table["source"] if table["session"].notna().all() else ""
    )
    order = table.groupby(["group", "animal", "stage"]).cumcount() + 1
    table["session"] = table["session"].fillna(order)
    groups, stages = list(table["group"].unique()), list(table["stage"].unique())
    if len(groups) > _MOST_GROUPS:
        raise InputError(f"There are {len(groups)} groups and runs: the limit is {_MOST_GROUPS}.")
    figure = new_figure(9, 3.4 + 2.7 * len(groups))
    curves, *rows = figure.subfigures(1 + len(groups), height_ratios=[3] + [2.7] * len(groups))
    panels = curves.subplots(1, len(stages), sharey=True, squeeze=False)[0]
    for axes, stage in zip(panels, stages, strict=True):
        training = table[(table["stage"] == stage) & (table["probe"] == 0)]
        for index, group in enumerate(groups):
            _draw_curve(axes, training[training["group"] == group], measure, colour(index))
        axes.set_title(for_figure(stage) if len(stages) > 1 else "", size=10)
        axes.spines[["top", "right"]].set_visible(False)
        label_counts(axes, "Session")
    panels[0].set(ylabel=LABELS[measure], ylim=(0, None))
    curves.suptitle("Mean and quartiles over animals or agents", size=10)
    counts = table.groupby("group")["animal"].nunique()
    add_legend(
        figure, [f"{g} (n = {counts[g]})" for g in groups], list(map(colour, range(len(groups))))
    )
    for index, (row, group) in enumerate(zip(rows, groups, strict=True)):
        row.suptitle(for_figure(group), size=10, color=colour(index), weight="bold")
        with_paths = table[(table["group"] == group) & table["near_wall_s"].notna()]
        if with_paths.empty:
            row.text(0.5, 0.5, "No paths are stored: give a stage probes or record.", ha="center")
            continue
        sessions = [
            [paths[i] for i in part.index]
            for _, part in with_paths.groupby([with_paths["stage"].map(stages.index), "session"])
        ]
        first, last, occupied = row.subplots(1, 3)
        _draw_paths(first, sessions[0], colour(index))
        _draw_paths(last, sessions[-1], colour(index))
        _draw_occupancy(occupied, sessions[-1])
    return figure


def _draw_curve(axes: Axes, trials: pd.DataFrame, measure: str, shade: str) -> None:
    means = trials.astype({measure: float}).groupby(["session", "animal"])[measure].mean().dropna()
    if len(means):
        by_session = means.groupby("session")
        curve = pd.DataFrame(
            {
                "mean": by_session.mean(),
                "q25": by_session.quantile(0.25),
                "q75": by_session.quantile(0.75),
            }
        )
        draw_curve(axes, curve.index.to_numpy(float), curve, shade, display_scale(measure))


def _draw_paths(axes: Axes, paths: list[TrialPath], shade: str) -> None:
    shown, labels = paths[:: -(-len(paths) // _MOST_PATHS)], paths[0].labels
    draw_arena(axes, paths[0].settings)
    draw_goals(axes, {goal for path in shown for goal in path.goals}, 9)
    for path in shown:
        assert path.track is not None
        draw_path(axes, path.track.position, shade, 0.5)
    session = f", session {labels['session']}" if labels.get("session") is not None else ""
    probe = " (probe)" if labels["probe"] else ""
    title = f"{labels['stage']}{session}{probe}: {counted(len(shown), 'path')}"
    axes.set_title(for_figure(title), size=9)


def _draw_occupancy(axes: Axes, paths: list[TrialPath]) -> None:
    """Each trial counts alike, however long."""
    settings, shares = paths[0].settings, np.zeros((_BINS, _BINS))
    edges = np.linspace(-settings.arena.size / 2, settings.arena.size / 2, _BINS + 1)
    for track in (path.track for path in paths if path.track is not None):
        column, row = np.digitize(track.position[1:], edges[1:-1]).T
        np.add.at(shares, (row, column), np.diff(track.time) / np.ptp(track.time) / len(paths))
    image = draw_field(axes, settings, np.where(shares > 0, 100 * shares, np.nan), vmin=0)
    axes.figure.colorbar(image, ax=axes, label="Time (%)", shrink=0.85)
    axes.set_title(f"Occupancy in that session, {counted(len(paths), 'trial')}", size=9)
