"""Final scores against a swept setting."""

import pandas as pd
from matplotlib.figure import Figure

from torchtdhl._base.text import for_figure
from torchtdhl.plots.curves import add_legend
from torchtdhl.plots.style import chart_grid, colour, display_scale, label_of

_UNITS = {"_time": "s", "_time_constant": "s", "_duration": "s", "dt": "s", "_radius": "m"}


def plot_setting(
    results: pd.DataFrame, setting: str, others: list[str], many_goals: bool, own: list[str]
) -> Figure:
    """Mean and standard error over agents, with a line per stage and value of the `others`."""
    probe_measures = ["visit_ratio", "pairs_learned"] if many_goals else ["time_at_goal_share"]
    measures = [m for m in ("latency_s", *probe_measures, *own) if results[m].notna().any()]
    figure, panels = chart_grid(max(len(measures), 1), share_y=False)
    numeric = results[setting].map(lambda value: type(value) in (int, float)).all()
    x = (
        results[setting]
        .astype(float if numeric else str)
        .map(lambda v: v if numeric else for_figure(v))
    )
    keys = [*others, "stage"] if results["stage"].nunique() > 1 else others
    lines = pd.Series("all agents", results.index)
    if keys:
        lines = results[keys].apply(
            lambda row: ", ".join(f"{key} = {value}" for key, value in row.dropna().items()), axis=1
        )
    labels = list(lines.unique())
    unit = next((f" ({unit})" for end, unit in _UNITS.items() if setting.endswith(end)), "")
    for axes, measure in zip(panels, measures, strict=False):
        for index, label in enumerate(labels):
            values = results.loc[lines == label, measure] * display_scale(measure)
            table = values.groupby(x, sort=numeric).agg(["mean", "sem"])
            style = {
                "color": colour(index),
                "marker": "o",
                "ls": "-" if numeric else "",
                "capsize": 2,
            }
            axes.errorbar(table.index, table["mean"], table["sem"].fillna(0), **style)
        axes.set(xlabel=for_figure(setting) + unit, ylabel=label_of(measure))
        if not numeric:
            axes.margins(x=0.15)
            axes.tick_params(axis="x", labelrotation=45 if x.nunique() > 3 else 0)
        elif x.min() > 0 and x.max() / x.min() >= 30:
            axes.set_xscale("log")
    diverged = results.drop_duplicates(["condition", "agent"])["diverged"].sum()
    notes = f"; {diverged:.0f} diverged, left out" if diverged else ""
    if (results["status"] != "finished").any():
        notes += "; some conditions unfinished"
    figure.suptitle(f"Final scores: mean and standard error{notes}", size=10)
    if 1 < len(labels) <= 24:
        add_legend(figure, labels, [colour(index) for index in range(len(labels))])
    return figure
