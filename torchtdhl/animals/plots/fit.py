"""A fit's figures, from its tables."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from torchtdhl._base.text import counted, for_figure
from torchtdhl.analysis.paths import SessionPath
from torchtdhl.plots.arena import draw_arena, draw_goals, draw_path
from torchtdhl.plots.curves import add_legend, label_counts
from torchtdhl.plots.style import LABELS, chart_grid, colour, display_scale, new_figure
from torchtdhl.settings.schema import Settings
from torchtdhl.settings.validation import stage_named
from torchtdhl.world.protocol import place_goals

_ANIMALS, _AGENTS, _MISFIT = "0.15", colour(0), colour(1)
_REFERENCES = {
    "held_out": "fitted",
    "default_settings": "default settings",
    "no_learning": "fitted, without learning",
    "flat_mean": "the flat mean, with no model",
}
# The low and the high end of each free setting's range.
Ranges = Mapping[str, tuple[float, float]]


def plot_measures(title: str, gaps: pd.DataFrame, verdicts: pd.DataFrame) -> Figure:
    """`gaps` is of one condition, with one group or several. The fitted measures come first."""
    verdicts = verdicts.sort_values("fitted", ascending=False, kind="stable")
    figure, panels = chart_grid(len(verdicts), share_y=False)
    groups = list(gaps["group"].unique())
    stages = list(gaps["stage"].unique())
    for axes, (measure, verdict) in zip(panels, verdicts.iterrows(), strict=True):
        rows, scale = gaps[gaps["measure"] == measure], display_scale(str(measure))
        for (group, stage), curve in rows.groupby(["group", "stage"], sort=False):
            earlier = stages[: stages.index(stage)]
            x = curve["session"] + sum(gaps["session"][gaps["stage"] == s].max() for s in earlier)
            shades = (_ANIMALS, _AGENTS) if len(groups) == 1 else [colour(groups.index(group))] * 2
            mean, low, high = (curve[f"animals{end}"] * scale for end in ("", "_low", "_high"))
            axes.errorbar(x, mean, (mean - low, high - mean), color=shades[0], marker="o", ms=4)
            axes.plot(x, curve["agents"] * scale, "s--", color=shades[1], ms=4, mfc="white")
        is_logarithmic = rows["log_scale"].any() and (rows[["animals_low", "agents"]] > 0).all(
            axis=None
        )
        if is_logarithmic:
            _use_log_scale(axes, "y")
        else:
            lowest = min(0, 1.06 * scale * rows[["animals_low", "agents"]].min(axis=None))
            axes.set_ylim(lowest, 1.06 * max(axes.get_ylim()[1], 0))
        axes.set_ylabel(LABELS[str(measure)], size=9)
        label_counts(axes, "Session" if len(stages) == 1 else "Session, over all stages")
        _title_verdict(axes, verdict)
    marks = {
        "animals, mean ± standard error": Line2D([], [], color=_ANIMALS, marker="o", ms=4),
        "fresh agents at the fitted settings": Line2D(
            [], [], color=_AGENTS if len(groups) == 1 else _ANIMALS, ls="--", marker="s", mfc="w"
        ),
    }
    entries = list(marks.items())
    if len(groups) > 1:
        entries += [
            (group, Line2D([], [], color=colour(i), lw=5)) for i, group in enumerate(groups)
        ]
    figure.legend(
        [handle for _, handle in entries],
        [for_figure(label) for label, _ in entries],
        loc="outside lower center",
        ncols=2 if len(panels) < 3 else 4,
        frameon=False,
        fontsize=9,
    )
    figure.suptitle(for_figure(title))
    return figure


def _title_verdict(axes: Axes, verdict: Any) -> None:
    words = "fitted" if verdict["fitted"] else "not fitted"
    if not math.isnan(verdict["gap_sds"]):
        words += f": {'MISFIT, ' if verdict['misfit'] else ''}gap {verdict['gap_sds']:.2f} SD"
    weight = "bold" if verdict["fitted"] else "normal"
    axes.set_title(words, size=10, weight=weight, color=_MISFIT if verdict["misfit"] else "black")


def _use_log_scale(axes: Axes, name: str) -> None:
    """With plain numbers, and enough of them on a short range."""
    axes.set(**{f"{name}scale": "log"})
    axis = axes.xaxis if name == "x" else axes.yaxis
    low, high = axis.get_view_interval()
    if high / low < 3:
        axis.set_major_locator(LogLocator(subs=np.arange(1, 10)))
    elif high / low < 300:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high / low < 30 else (1, 3)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.3g}"))
    axis.set_minor_formatter(NullFormatter())


def plot_paths(
    title: str,
    settings: Settings,
    sessions: Sequence[tuple[str, int]],
    paths: Mapping[str, Sequence[SessionPath]],
) -> Figure:
    """A row for each session, and a column for each of `paths`: the animals' and the agents'."""
    figure = new_figure(3.4 * len(paths), 3.4 * len(sessions) + 0.4)
    rows = figure.subplots(len(sessions), len(paths), squeeze=False)
    for panels, (name, session) in zip(rows, sessions, strict=True):
        stage = stage_named(settings, name)
        in_stage = settings.in_stage(stage)
        goals = place_goals(in_stage, 0, stage, session)
        for axes, (who, all_paths), shade in zip(
            panels, paths.items(), (_ANIMALS, _AGENTS), strict=True
        ):
            shown = [path for *when, path in all_paths if tuple(when) == (name, session)]
            draw_arena(axes, in_stage)
            # A goal that is drawn stands elsewhere for each animal.
            draw_goals(axes, [goal for goal in goals if not stage.goals[goal.number - 1].draw], 9)
            for path in shown:
                draw_path(axes, path, shade, 0.5)
            where = f"{name}, " if len(settings.stages) > 1 else ""
            count = counted(len(shown), "path") if shown else "no paths were given"
            axes.set_title(for_figure(f"{who}, {where}session {session}: {count}"), size=9)
    figure.suptitle(for_figure(title))
    return figure


def plot_settings(
    title: str,
    ranges: Ranges,
    candidates: pd.DataFrame,
    distances: pd.Series,
    estimates: pd.DataFrame,
) -> Figure:
    """The distance of every candidate against each setting, with the estimate and its interval."""
    figure, panels = chart_grid(len(ranges))
    has_failed = distances.isna()
    for axes, (name, (low, high)) in zip(panels, ranges.items(), strict=True):
        axes.plot(candidates[name], distances, ".", color="0.4", ms=2, alpha=0.5)
        at_the_top = {"transform": axes.get_xaxis_transform(), "color": _MISFIT, "clip_on": False}
        axes.plot(
            candidates[name][has_failed],
            np.ones(has_failed.sum()),
            "|",
            in_layout=False,
            **at_the_top,
        )
        row = estimates[estimates["setting"] == name].iloc[0]
        axes.axvspan(row["low"], row["high"], color=_AGENTS, alpha=0.2, lw=0)
        axes.axvline(row["estimate"], color=_AGENTS)
        axes.set(xlim=(low, high), xlabel=for_figure(name))
        if low > 0:
            _use_log_scale(axes, "x")
        axes.set_title(row["note"].replace("; ", ";\n"), size=8, color=_MISFIT)
    _use_log_scale(panels[0], "y")
    figure.supylabel("Distance to all animals (SD)", size=10)
    labels, shades = ["a candidate", "estimate and 90% interval"], ["0.4", _AGENTS]
    if has_failed.any():
        labels.append("a candidate at which agents diverged")
        shades.append(_MISFIT)
    add_legend(figure, labels, shades)
    figure.suptitle(for_figure(title))
    return figure


def plot_posterior(
    title: str, ranges: Ranges, draws: pd.DataFrame, estimates: pd.DataFrame
) -> Figure:
    """The draws of each pair of settings over their whole ranges, and each one's histogram."""
    size, best = len(ranges), estimates.set_index("setting")["estimate"]
    side = max(3.5, 1.0 + 1.45 * size)
    figure = new_figure(side, side)
    # Solving the layout of so many panels would take longer than the fit's check.
    figure.set_layout_engine("none")
    margins = {"left": 0.85 / side, "bottom": 0.8 / side, "right": 0.98, "top": 1 - 0.45 / side}
    grid = figure.add_gridspec(size, size, wspace=0.12, hspace=0.12, **margins)
    for (column, x), (row, y) in itertools.combinations_with_replacement(enumerate(ranges), 2):
        axes = figure.add_subplot(grid[row, column])
        if x == y:
            edges = (np.geomspace if ranges[x][0] > 0 else np.linspace)(*ranges[x], 31)
            axes.hist(draws[x], edges, color=_AGENTS, histtype="stepfilled")
            axes.axvline(best[x], color=_MISFIT)
            axes.set_yticks([])
        else:
            axes.plot(draws[x], draws[y], ".", color=_AGENTS, ms=1.5, alpha=0.3, rasterized=True)
            axes.plot(best[x], best[y], "+", color=_MISFIT)
            _show_range(axes, "y", y, ranges[y], is_labelled=column == 0)
        _show_range(axes, "x", x, ranges[x], is_labelled=row == size - 1)
    figure.suptitle(for_figure(f"{title}: the posterior's draws, and the estimate"), size=10)
    return figure


def _show_range(
    axes: Axes, side: str, name: str, ends: tuple[float, float], is_labelled: bool
) -> None:
    axis = axes.xaxis if side == "x" else axes.yaxis
    axes.set(**{f"{side}scale": "log" if ends[0] > 0 else "linear", f"{side}lim": ends})
    spaced = (np.geomspace if ends[0] > 0 else np.linspace)(*ends, 9)[1::3]
    ticks = [float(f"{tick:.{2 if ends[1] > 1.5 * ends[0] else 4}g}") for tick in spaced]
    axis.set_ticks(ticks, [f"{tick:g}" if is_labelled else "" for tick in ticks], size=7)
    axis.set_ticks([], minor=True)
    if is_labelled:
        axis.set_label_text(for_figure(name), size=8)


def plot_distances(distances: pd.DataFrame) -> Figure:
    figure = new_figure(7, 1.8 + 1.0 * len(distances))
    axes, rows = figure.subplots(), np.arange(len(distances))
    shades = [_AGENTS, "0.3", "0.55", "0.8"]
    for index, (column, shade) in enumerate(zip(_REFERENCES, shades, strict=True)):
        is_finite = np.isfinite(distances[column])
        bars = axes.barh(
            rows + 0.21 * (index - 1.5), distances[column].where(is_finite, 0), 0.2, color=shade
        )
        labels = [
            f"{value:.2f}" if math.isfinite(value) else "failed" for value in distances[column]
        ]
        axes.bar_label(bars, labels, padding=2, size=8)
    axes.axvline(distances["half_against_half"].iloc[0], color=_MISFIT, ls="--")
    axes.set_yticks(rows, [for_figure(name) for name in distances["condition"]])
    axes.invert_yaxis()
    axes.margins(x=0.1)
    axes.spines[["top", "right"]].set_visible(False)
    axes.set_xlabel("Distance to held-out animals (SD): lower is closer")
    labels = [*_REFERENCES.values(), "one half of the animals against the other"]
    add_legend(figure, labels, [*shades, _MISFIT], columns=2)
    return figure


def plot_recovery(title: str, ranges: Ranges, recovery: pd.DataFrame) -> Figure:
    figure, panels = chart_grid(len(ranges), share_y=False)
    for axes, (name, ends) in zip(panels, ranges.items(), strict=True):
        rows = recovery[recovery["setting"] == name]
        shades = [_AGENTS if is_covered else _MISFIT for is_covered in rows["covered"]]
        axes.plot(ends, ends, color="0.6", lw=1)
        axes.vlines(rows["true"], rows["low"], rows["high"], colors=shades, lw=1)
        axes.scatter(rows["true"], rows["estimate"], s=12, c=shades, clip_on=False)
        axes.set(xlim=ends, ylim=ends, xlabel="True", ylabel="Recovered")
        if ends[0] > 0:
            _use_log_scale(axes, "x")
            _use_log_scale(axes, "y")
        axes.set_title(for_figure(f"{name}: {rows['covered'].sum()} of {len(rows)}"), size=10)
    labels = ["the 90% interval holds the true value", "it does not"]
    add_legend(figure, labels, [_AGENTS, _MISFIT], columns=2)
    figure.suptitle(for_figure(title))
    return figure


def plot_model_recovery(models: pd.DataFrame) -> Figure:
    names = list(models["condition"].unique())
    wins = models.pivot_table("wins", "true_condition", "condition", "sum")
    counts = wins.reindex(index=names, columns=names).fillna(0).to_numpy(int)
    figure = new_figure(3.2 + 0.6 * len(names), 2.6 + 0.6 * len(names))
    axes = figure.subplots()
    axes.imshow(counts, cmap="Blues", vmin=0, vmax=1.6 * max(counts.sum(axis=1).max(), 1))
    for (row, column), count in np.ndenumerate(counts):
        axes.text(column, row, str(count), ha="center", va="center")
    labels = [for_figure(name) for name in names]
    axes.set_xticks(range(len(names)), labels, rotation=30, ha="right")
    axes.set_yticks(range(len(names)), labels)
    axes.set(xlabel="Closest on held-out data", ylabel="True model", title="Simulated data sets")
    return figure
