"""Learning curves and probe scores, of one run or of several on the same axes."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from torchtdhl._base.text import for_figure
from torchtdhl.analysis.chance import chance_visit_ratio, compares_places
from torchtdhl.analysis.learning import (
    TRAINING_MEASURES,
    choice_curve,
    latency_curve,
    probe_summary,
    trial_curve,
)
from torchtdhl.errors import InputError
from torchtdhl.plots.style import caveats, chart_grid, colour, display_scale, label_of
from torchtdhl.storage.run import Run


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


def plot_latency(*runs: Run, measure: str = "latency_s", by: str = "session") -> Figure:
    """Draw learning curves: the mean and the quartiles over agents, with a panel for each stage.

    Args:
        *runs: One run, or several to compare.
        measure: "latency_s", "duration_s", "rewarded", "mean_abs_td_error", "path_length_m", or
            the name of one of your agent's own `measures`.
        by: "session", or "trial" for a trial's place within its session.

    Returns:
        A Matplotlib figure.

    Example:
        >>> run = torchtdhl.train("1pa", agents=2, quiet=True)
        >>> plots.plot_latency(run, measure="path_length_m").savefig("path-length.png")
    """
    if by not in ("session", "trial"):
        raise InputError(f"by = {by!r}: should be 'session' or 'trial'.")
    curve_of = latency_curve if by == "session" else trial_curve
    curves = [curve_of(run, measure).dropna(subset="mean") for run in runs]
    figure, panels = _stage_panels(runs, curves, measure, "mean and quartiles")
    for stage, axes in panels.items():
        for index, curve in enumerate(curves):
            in_stage = curve[curve["stage"] == stage]
            draw_curve(axes, in_stage[by], in_stage, colour(index), display_scale(measure))
        label_counts(axes, "Session" if by == "session" else "Trial of the session")
    if measure in TRAINING_MEASURES:
        figure.axes[0].set_ylim(bottom=0)
    return figure


def label_counts(axes: Axes, label: str) -> None:
    axes.set_xlabel(label)
    axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10], integer=True, min_n_ticks=1))


def plot_choices(*runs: Run) -> Figure:
    """Draw each goal's share of the choices by session, with a panel for each stage that has any.

    Args:
        *runs: One run, or several to compare. Each needs a cue with several goals.

    Returns:
        A Matplotlib figure.

    Example:
        >>> run = torchtdhl.train("t-maze", model="classic", agents=2, sessions=2, quiet=True)
        >>> plots.plot_choices(run).savefig("choices.png")
    """
    curves = [choice_curve(run) for run in runs]
    lines = [
        (index, goal) for index, curve in enumerate(curves) for goal in sorted(set(curve["goal"]))
    ]
    figure, panels = _stage_panels(runs, curves, "share", "mean and quartiles", legend=False)
    for stage, axes in panels.items():
        for shade, (index, goal) in enumerate(lines):
            shares = curves[index][
                (curves[index]["stage"] == stage) & (curves[index]["goal"] == goal)
            ]
            draw_curve(axes, shares["session"], shares, colour(shade), 100)
        label_counts(axes, "Session")
        axes.set_ylim(-2, 102)
    labels = [f"goal {goal}, {_labels(runs)[index]}" for index, goal in lines]
    add_legend(figure, labels, [colour(shade) for shade in range(len(lines))])
    return figure


def plot_probes(*runs: Run, measure: str | None = None) -> Figure:
    """Draw the mean score and its standard error in each probe session.

    Args:
        *runs: One run, or several to compare.
        measure: "time_at_goal_s", "time_at_goal_share", "visit_ratio" or "pairs_learned". By
            default it is the visit ratio or, with a single goal, the share of time at the goal.

    Returns:
        A Matplotlib figure.

    Example:
        >>> run = torchtdhl.train("1pa", agents=2, quiet=True)
        >>> plots.plot_probes(run).savefig("probes.png")
    """
    probed = [
        (run, stage)
        for run in runs
        for stage in run.settings.stages
        if stage.sessions_with_a_probe and stage.goals
    ]
    comparing = all(compares_places(run.settings, stage) for run, stage in probed)
    measure = measure or ("visit_ratio" if comparing else "time_at_goal_share")
    tables = [probe_summary(run, measure).dropna(subset="mean") for run in runs]
    figure, panels = _stage_panels(runs, tables, measure, "mean and standard error")
    for name, axes in panels.items():
        series = [table[table["stage"] == name].set_index("session") for table in tables]
        sessions = sorted({session for table in series for session in table.index})
        scaled = [table[["mean", "sem"]] * display_scale(measure) for table in series]
        draw_bars(axes, sessions, scaled, [colour(index) for index in range(len(runs))])
        axes.set_xlabel("Probe session")
        if measure == "visit_ratio":
            chances = {
                chance_visit_ratio(run.settings, stage, run.path)
                for run, stage in probed
                if stage.name == name and compares_places(run.settings, stage)
            }
            for chance in chances:
                draw_chance(axes, 100 * chance)
    return figure


def _stage_panels(
    runs: tuple[Run, ...], tables: list[pd.DataFrame], measure: str, shown: str, legend: bool = True
) -> tuple[Figure, dict[str, Axes]]:
    if not runs:
        raise InputError("Give at least one run to plot.")
    stages = list(pd.concat(tables)["stage"].unique()) or [runs[0].settings.stages[0].name]
    figure, panels = chart_grid(len(stages))
    for stage, axes in zip(stages, panels, strict=True):
        axes.set_title(for_figure(stage) if len(stages) > 1 else "", size=10)
        if axes.get_subplotspec().is_first_col():
            axes.set_ylabel(label_of(measure))
    figure.suptitle(f"{shown.capitalize()} over agents", size=10)
    if legend:
        add_legend(figure, _labels(runs), [colour(index) for index in range(len(runs))])
    return figure, dict(zip(stages, panels, strict=True))


def _labels(runs: tuple[Run, ...]) -> list[str]:
    return [
        f"{name} (n = {run.settings.agents}{caveats(run)})"
        for name, run in zip(_names(runs), runs, strict=True)
    ]


def _names(runs: tuple[Run, ...]) -> list[str]:
    """The shortest kind of name that tells the runs apart."""
    for names in ([run.settings.model for run in runs], [run.path.name for run in runs]):
        if len(set(names)) == len(runs):
            return list(names)
    return [f"{run.path.parent.name}/{run.path.name}" for run in runs]
