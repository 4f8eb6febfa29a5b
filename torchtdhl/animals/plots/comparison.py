"""Groups of animals and runs of agents, side by side."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchtdhl._base.text import counted, for_figure
from torchtdhl.analysis.path_measures import quadrant_of
from torchtdhl.analysis.paths import TrialPath
from torchtdhl.errors import InputError
from torchtdhl.plots.arena import draw_arena, draw_field, draw_goals, draw_path
from torchtdhl.plots.curves import add_legend, draw_chance, label_counts
from torchtdhl.plots.style import LABELS, colour, display_scale, new_figure
from torchtdhl.settings.geometry import floor_points

_BINS, _MOST_GROUPS, _MOST_PATHS, _MOST_PROBES = 20, 12, 8, 12


def plot_comparison(trials: Sequence[Any], table: pd.DataFrame, measure: str) -> Figure:
    """`table` has a row for each of `trials`, and a group, an animal and a session in each."""
    groups = list(table["group"].unique())
    if len(groups) > _MOST_GROUPS:
        raise InputError(f"There are {len(groups)} groups and runs: the limit is {_MOST_GROUPS}.")
    table = table.assign(stage_order=table["stage"].map(list(table["stage"].unique()).index))
    paths = {i: t for i, t in enumerate(trials) if isinstance(t, TrialPath) and t.track is not None}
    with_paths = table.loc[list(paths)]
    training = table[(table["probe"] == 0) & table[measure].notna()]
    shares = table["quadrant_target_share"]
    probes = table.assign(share=100 * shares)[table["probe"] == 1].dropna(subset="share")

    # A table of measures has no paths to draw.
    drawn = [g for g in groups if any(isinstance(trials[i], TrialPath) for i in _rows(table, g))]
    has_curves = not training.empty or probes.empty
    heights = [3.0] * (has_curves + (not probes.empty)) + [2.7] * len(drawn)
    figure = new_figure(9, 0.4 + sum(heights))
    rows = iter(figure.subfigures(len(heights), height_ratios=heights, squeeze=False).flat)
    if has_curves:
        _draw_curves(next(rows), training, groups, measure)
    if not probes.empty:
        _draw_probes(next(rows), probes, groups, [paths[i] for i in probes.index if i in paths])
    maps = []
    for row, group in zip(rows, drawn, strict=True):
        shade, of_group = colour(groups.index(group)), with_paths[with_paths["group"] == group]
        row.suptitle(for_figure(group), size=10, color=shade, weight="bold")
        if of_group.empty:
            row.text(0.5, 0.5, "No paths are stored: give a stage probes or record.", ha="center")
            continue
        sessions = [
            [paths[i] for i in part.index]
            for _, part in of_group.groupby(["stage_order", "session", "probe"])
        ]
        first, last, occupied = row.subplots(1, 3)
        if len(sessions) > 1:
            _draw_paths(first, sessions[0], shade)
        else:
            first.remove()
        _draw_paths(last, sessions[-1], shade)
        maps.append(_draw_occupancy(occupied, sessions[-1]))
    highest = max((image.get_clim()[1] for image in maps), default=0)
    for image in maps:
        image.set_clim(0, highest)
    counts = table.groupby("group")["animal"].nunique()
    add_legend(
        figure, [f"{g} (n = {counts[g]})" for g in groups], list(map(colour, range(len(groups))))
    )
    return figure


def _rows(table: pd.DataFrame, group: str) -> pd.Index:
    return table.index[table["group"] == group]


def _draw_curves(row: Any, training: pd.DataFrame, groups: list[str], measure: str) -> None:
    stages = list(training["stage"].unique()) or [""]
    panels = row.subplots(1, len(stages), sharey=True, squeeze=False)[0]
    for axes, stage in zip(panels, stages, strict=True):
        for group, trials in training[training["stage"] == stage].groupby("group"):
            values = display_scale(measure) * trials[measure].astype(float)
            by_session = (
                values.groupby([trials["session"], trials["animal"]]).mean().groupby("session")
            )
            mean, error, shade = by_session.mean(), by_session.sem(), colour(groups.index(group))
            x = mean.index.to_numpy(float)
            if len(x) < 20:
                axes.errorbar(x, mean, error, color=shade, marker="o", ms=3, capsize=2)
            else:
                axes.fill_between(x, mean - error, mean + error, color=shade, alpha=0.2, lw=0)
                axes.plot(x, mean, color=shade)
        axes.set_title(for_figure(stage) if len(stages) > 1 else "", size=10)
        axes.spines[["top", "right"]].set_visible(False)
        label_counts(axes, "Session")
    panels[0].set(ylabel=LABELS[measure], ylim=(0, None))
    row.suptitle("Training: mean and standard error over animals or agents", size=10)


def _draw_probes(row: Any, probes: pd.DataFrame, groups: list[str], paths: list[TrialPath]) -> None:
    """A dot for each animal, and a line at its group's mean."""
    axes, width, names = row.subplots(), 0.8 / len(groups), []
    sessions = list(probes.groupby(["stage_order", "session"]))[-_MOST_PROBES:]
    for place, (_, in_session) in enumerate(sessions):
        stage, session = in_session[["stage", "session"]].iloc[0]
        lead = f"{stage}\n" if probes["stage"].nunique() > 1 else ""
        names.append(for_figure(f"{lead}session {session}"))
        for group, trials in in_session.groupby("group"):
            shares, shade = trials.groupby("animal")["share"].mean(), colour(groups.index(group))
            centre = place - 0.4 + (groups.index(group) + 0.5) * width
            spread = np.linspace(-0.3, 0.3, len(shares) + 2)[1:-1] * width
            axes.plot(centre + spread, shares, "o", color=shade, ms=4, alpha=0.7, clip_on=False)
            axes.hlines(shares.mean(), centre - 0.35 * width, centre + 0.35 * width, color=shade)
    for chance in _chances(paths):
        draw_chance(axes, chance)
    axes.set_xticks(range(len(names)), names, size=9)
    axes.set(xlim=(-0.6, len(names) - 0.4), ylim=(0, 100), ylabel="Time in the target quadrant (%)")
    axes.spines[["top", "right"]].set_visible(False)
    row.suptitle("Probes: each animal or agent, and the mean", size=10)


def _chances(paths: list[TrialPath]) -> set[float]:
    """The target quadrant's share of the floor. It is a quarter in a plain circle or square."""
    layouts = {(path.settings.arena, path.goals[0].position): path for path in paths}
    chances = set()
    for (arena, goal), path in layouts.items():
        if arena.shape == "polygon" or path.settings.obstacles:
            x, y = floor_points(path.settings).T
            chances.add(round(100 * np.mean(quadrant_of(x, y, goal) == 0)))
        else:
            chances.add(25)
    return chances or {25}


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


def _draw_occupancy(axes: Axes, paths: list[TrialPath]) -> Any:
    """Each trial counts alike, however long. The time after an escape is left out."""
    settings, shares = paths[0].settings, np.zeros((_BINS, _BINS))
    edges = np.linspace(-settings.arena.size / 2, settings.arena.size / 2, _BINS + 1)
    for path in paths:
        assert path.track is not None
        time, arrival = path.track.time, path.arrival()
        # An agent's path ends on arrival anyway.
        if path.known is None and arrival is not None and arrival.escape is not None:
            time = np.minimum(time, arrival.escape)
        if searched := np.ptp(time):
            column, row = np.digitize(path.track.position[1:], edges[1:-1]).T
            np.add.at(shares, (row, column), 100 * np.diff(time) / searched / len(paths))
    field = np.where(shares > 0, shares, np.nan)
    image = draw_field(axes, settings, field, vmin=0, vmax=shares.max() or 1)
    axes.figure.colorbar(image, ax=axes, label="Time searching (%)", shrink=0.85)
    axes.set_title(f"Occupancy in that session, {counted(len(paths), 'trial')}", size=9)
    return image
