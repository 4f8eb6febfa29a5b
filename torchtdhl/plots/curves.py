"""Learning curves and probe scores, of one run or of several on the same axes."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from torchtdhl.analysis.learning import latency_curve, probe_summary
from torchtdhl.errors import InputError
from torchtdhl.plots.style import LABELS, caveats, chart_grid, colour, display_scale
from torchtdhl.storage.run import Run
from torchtdhl.text import for_figure


def draw_curve(axes: Axes, x: pd.Series, curve: pd.DataFrame, shade: str, scale: float = 1) -> None:
    """A mean, in the band between its quartiles."""
    axes.fill_between(x, curve["q25"] * scale, curve["q75"] * scale, color=shade, alpha=0.2, lw=0)
    axes.plot(x, curve["mean"] * scale, color=shade, marker="o" if len(curve) < 20 else "", ms=3)


def draw_bars(axes: Axes, groups: list, series: list[pd.DataFrame], shades: list[str]) -> None:
    """Each of `series` has the mean and sem of the groups in its index."""
    width = 0.8 / len(series)
    for index, (table, shade) in enumerate(zip(series, shades, strict=True)):
        x = np.array([groups.index(group) for group in table.index]) - 0.4 + (index + 0.5) * width
        if len(x):
            axes.bar(x, table["mean"], width, color=shade)
            axes.errorbar(x, table["mean"], table["sem"].fillna(0), fmt="none", ecolor="0.25", lw=1)
    axes.set_xticks(range(len(groups)), [str(group) for group in groups])


def draw_chance(axes: Axes, percent: float) -> None:
    axes.axhline(percent, color="0.3", ls="--", lw=1)
    axes.text(1, percent, " chance", transform=axes.get_yaxis_transform(), va="center", size=8)


def add_legend(figure: Figure, labels: list[str], shades: list[str], columns: int = 0) -> None:
    handles = [Patch(color=shade) for shade in shades]
    fitting = int(figure.get_figwidth() / (0.075 * max(map(len, labels)) + 0.7))
    figure.legend(
        handles,
        [for_figure(label) for label in labels],
        loc="outside lower center",
        ncols=columns or max(1, fitting),
        frameon=False,
        fontsize=9,
    )


def plot_latency(*runs: Run, measure: str = "latency_s") -> Figure:
    """Mean and quartiles over agents, by session, with a panel per stage."""
    curves = [latency_curve(run, measure) for run in runs]
    figure, panels = _stage_panels(runs, curves, measure, "mean and quartiles")
    for stage, axes in panels.items():
        for index, curve in enumerate(curves):
            own = curve[curve["stage"] == stage]
            draw_curve(axes, own["session"], own, colour(index), display_scale(measure))
        axes.set_xlabel("Session")
        axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10], integer=True))
    figure.axes[0].set_ylim(bottom=0)
    return figure


def plot_probes(*runs: Run, measure: str | None = None) -> Figure:
    """Mean and standard error in each probe: the visit ratio or, with one goal, time at goal."""
    many_goals = any(run.settings.many_goals for run in runs)
    measure = measure or ("visit_ratio" if many_goals else "time_at_goal_share")
    tables = [probe_summary(run, measure) for run in runs]
    figure, panels = _stage_panels(runs, tables, measure, "mean and standard error")
    for stage, axes in panels.items():
        series = [table[table["stage"] == stage].set_index("session") for table in tables]
        sessions = sorted({session for table in series for session in table.index})
        scaled = [table[["mean", "sem"]] * display_scale(measure) for table in series]
        draw_bars(axes, sessions, scaled, [colour(index) for index in range(len(runs))])
        axes.set_xlabel("Probe session")
        if measure == "visit_ratio":
            stages = (s for run in runs for s in run.settings.stages if s.name == stage)
            for goals in {len(own.goals) for own in stages}:
                draw_chance(axes, 100 / goals)
    return figure


def _stage_panels(
    runs: tuple[Run, ...], tables: list[pd.DataFrame], measure: str, shown: str
) -> tuple[Figure, dict[str, Axes]]:
    if not runs:
        raise InputError("Give at least one run to plot.")
    stages = list(pd.concat(tables)["stage"].unique()) or [runs[0].settings.stages[0].name]
    figure, panels = chart_grid(len(stages))
    for stage, axes in zip(stages, panels, strict=True):
        axes.set_title(for_figure(stage) if len(stages) > 1 else "", size=10)
        if axes.get_subplotspec().is_first_col():
            axes.set_ylabel(LABELS[measure])
    figure.suptitle(f"{shown.capitalize()} over agents", size=10)
    labels = [
        f"{name} (n = {run.settings.agents}{caveats(run)})"
        for name, run in zip(_names(runs), runs, strict=True)
    ]
    add_legend(figure, labels, [colour(index) for index in range(len(runs))])
    return figure, dict(zip(stages, panels, strict=True))


def _names(runs: tuple[Run, ...]) -> list[str]:
    """The shortest kind of name that tells the runs apart."""
    for names in ([run.settings.model for run in runs], [run.path.name for run in runs]):
        if len(set(names)) == len(runs):
            return list(names)
    return [f"{run.path.parent.name}/{run.path.name}" for run in runs]
