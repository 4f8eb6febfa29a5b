"""The kinds of panel in the paper's figures. Each notes the numbers that it draws."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
from matplotlib.axes import Axes

from torchtdhl.analysis.maps import session_goals, spatial_maps
from torchtdhl.paper.evidence import Evidence
from torchtdhl.paper.words import in_words
from torchtdhl.plots.arena import draw_arena, draw_goals, draw_path, label_axes
from torchtdhl.plots.curves import add_legend, draw_bars, draw_curve, label_counts
from torchtdhl.plots.spatial import MAP_LABELS, draw_map, first_paths, map_style
from torchtdhl.plots.style import colour, cue_colour, new_figure

_MODEL_COLOURS = {
    "control": "#777777",
    "classic": colour(0),
    "expanded": colour(5),
    "linear": colour(4),
    "nonlinear": colour(2),
    "reservoir": colour(1),
    "a2c": colour(3),
    "nonlinear-no-bump": colour(9),
    "reservoir-no-bump": colour(8),
}
# A probe: condition, stage, and its number within the stage.
Probe = tuple[str, str, int]


def model_of(name: str) -> str:
    return name.removeprefix("one-goal-").removeprefix("6pa-").removeprefix("transient-")


def shade_of(name: str) -> str:
    return _MODEL_COLOURS[model_of(name).removesuffix("-300s")]


class FigureSheet:
    """A figure made of rows of panels, and the tables of its numbers."""

    def __init__(self, evidence: Evidence, width: float, heights: Sequence[float]) -> None:
        self.evidence = evidence
        self.figure = new_figure(width, sum(heights))
        self._rows = iter(
            self.figure.subfigures(len(heights), 1, height_ratios=heights, squeeze=False).flat
        )
        self.numbers: list[dict[str, Any]] = []
        self.agents: list[dict[str, Any]] = []

    def row(self, panels: int, heading: str = "", **options: Any) -> list[Axes]:
        row = next(self._rows)
        if heading:
            row.suptitle(heading, x=0.01, ha="left", size=10, weight="bold")
        return list(row.subplots(1, panels, squeeze=False, **options).flat)

    def legend(self, names: Sequence[str]) -> None:
        labels = [f"{in_words(model_of(n))} (n = {self.evidence.agents(n)})" for n in names]
        add_legend(self.figure, labels, [shade_of(name) for name in names])

    def note(self, panel: str, series: str, values: pd.DataFrame) -> pd.DataFrame:
        """Summarise a table that has a row per agent and a column per x."""
        table = values.astype(float).agg(["mean", "sem", "count"]).T.rename(columns={"count": "n"})
        for x, row in table.iterrows():
            self.numbers.append({"panel": panel, "series": series, "x": x, **row})
        return table

    def note_agents(self, run: str, **measures: pd.Series) -> None:
        """Keep single agents' scores, where they are costly to get again."""
        for agent, row in pd.DataFrame(measures).iterrows():
            self.agents.append({"run": run, "agent": agent, **row})

    def chart(self, axes: Axes, title: str, x_label: str, y_label: str) -> None:
        axes.set_title(title, loc="left", size=10, weight="bold")
        axes.set(xlabel=x_label, ylabel=y_label)
        axes.spines[["top", "right"]].set_visible(False)

    def curves(self, axes: Axes, title: str, names: Sequence[str]) -> None:
        for name in names:
            durations = self.evidence.durations(name)
            curve = self.note(title, name, durations)
            curve = curve.assign(q25=durations.quantile(0.25), q75=durations.quantile(0.75))
            draw_curve(axes, curve.index, curve, shade_of(name))
        self.chart(axes, title, "Session", "Trial duration (s)")
        label_counts(axes, "Session")
        axes.set_ylim(bottom=0)

    def bars(
        self, axes: Axes, title: str, y_label: str, series: Mapping[str, Mapping[Any, pd.Series]]
    ) -> None:
        tables = [self.note(title, name, pd.DataFrame(scores)) for name, scores in series.items()]
        draw_bars(axes, list(tables[0].index), tables, [shade_of(name) for name in series])
        self.chart(axes, title, "", y_label)

    def _session(self, probe: Probe) -> int:
        name, stage, number = probe
        return self.evidence.session_of(name, number, stage)

    def _frame(self, axes: Axes, name: str, title: str) -> None:
        settings = self.evidence.runs[name].settings
        draw_arena(axes, settings)
        if axes.get_subplotspec().is_first_col():
            label_axes(axes, settings)
        axes.set_title(title, size=9)

    def paths(
        self,
        axes: Axes,
        title: str,
        probes: Sequence[Probe],
        shades: Sequence[str] = (),
        cue: int | None = None,
    ) -> None:
        """Agent 0's paths: up to the goal for every cue, or whole for one `cue`."""
        for index, probe in enumerate(probes):
            run, stage = self.evidence.runs[probe[0]], probe[1]
            goals = session_goals(run, stage, self._session(probe), 0)
            draw_goals(axes, goals, 11 if cue is None else 7)
            paths = first_paths(run, stage, self._session(probe), 0, whole=cue is not None)
            for path_cue, path in paths.items():
                if cue in (None, path_cue):
                    draw_path(axes, path, shades[index] if shades else cue_colour(path_cue), 0.7)
        self._frame(axes, probes[0][0], title)

    def maps(
        self, heading: str, panels: Sequence[tuple[str, Probe, int | None]], measure: str = "value"
    ) -> None:
        """A row of population maps, each a title, a probe and a cue (None for the only one)."""
        by_probe = {
            probe: spatial_maps(self.evidence.runs[probe[0]], probe[1], self._session(probe))
            for probe in {probe for _, probe, _ in panels}
        }
        chosen = [(cue or min(by_probe[probe]), by_probe[probe]) for _, probe, cue in panels]
        style = map_style([maps[cue] for cue, maps in chosen], measure)
        row = self.row(len(panels), heading)
        for axes, (title, (name, stage, _), _), (cue, maps) in zip(
            row, panels, chosen, strict=True
        ):
            run = self.evidence.runs[name]
            image = draw_map(axes, run.settings, maps[cue], measure, style)
            draw_goals(axes, [g for g in session_goals(run, stage, 1, None) if g.cue == cue], 8)
            self._frame(axes, name, title)
        bar = row[0].figure.colorbar(
            image, ax=row, label=MAP_LABELS[measure], pad=0.01, shrink=0.85
        )
        bar.ax.tick_params(labelsize=8)
