"""Colours, labels, panel grids and saving."""

import io
import math
from collections.abc import Sequence
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from torchtdhl._base.text import for_figure
from torchtdhl.analysis.path_measures import QUADRANTS
from torchtdhl.storage.disk import write_atomically
from torchtdhl.storage.run import Run

# Okabe and Ito's colours, then Paul Tol's: both sets are made for colour-blind readers.
PALETTE = (
    *("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"),
    *("#332288", "#882255", "#999933", "#44AA99", "#AA4499", "#CC6677", "#117733"),
    *("#DDCC77", "#777777", "#88CCEE", "#663333"),
)
LABELS = {
    "latency_s": "Latency (s)",
    "first_entry_s": "Time to the first entry (s)",
    "duration_s": "Trial duration (s)",
    "rewarded": "Trials rewarded (%)",
    "mean_abs_td_error": "Mean |TD error| (1/s)",
    "path_length_m": "Path length (m)",
    "reached": "Goal reached (%)",
    "speed_m_per_s": "Speed (m/s)",
    "path_efficiency": "Path efficiency (%)",
    **{f"quadrant_{name}_s": f"Time in the {name} quadrant (s)" for name in QUADRANTS},
    "crossings": "Platform crossings",
    "mean_distance_m": "Mean distance to the goal (m)",
    "near_wall_s": "Time near the wall (s)",
    "heading_error_deg": "Initial heading error (°)",
    "persistence": "Persistence of direction",
    "quadrant_target_share": "Time in the target quadrant (%)",
    "near_wall_share": "Time near the wall (%)",
    "share": "Choices (%)",
    "time_at_goal_s": "Time at goal (s)",
    "time_at_goal_share": "Time at goal (%)",
    "visit_ratio": "Visit ratio (%)",
    "pairs_learned": "Pairs learned",
}
DPI = 130


class ShownFigure(Figure):
    """Displays in a notebook without pyplot."""

    def _repr_png_(self) -> bytes:
        return render(self, "png")


def colour(index: int) -> str:
    return PALETTE[index % len(PALETTE)]


def cue_colour(cue: int) -> str:
    return colour(cue - 1)


def cue_title(cue: int) -> str:
    return f"Cue {cue}" if cue else "No cue"


def label_of(measure: str) -> str:
    """A user's own measure is known by its name."""
    return LABELS.get(measure, measure)


def display_scale(measure: str) -> int:
    return 100 if label_of(measure).endswith("(%)") else 1


def caveats(run: Run) -> str:
    notes = ""
    if not run.finished:
        notes += ", unfinished"
    if run.diverged:
        notes += f", {len(run.diverged)} diverged"
    return notes


def probe_title(run: Run, stage: str, session: int, agent: int | None) -> str:
    who = "all agents" if agent is None else f"agent {agent}"
    where = f"{stage}, " if len(run.settings.stages) > 1 else ""
    return for_figure(f"{where}session {session}, {who}{caveats(run)}")


def new_figure(width: float, height: float, layout: str | None = "constrained") -> Figure:
    figure = ShownFigure(figsize=(width, height), dpi=DPI, layout=layout)
    FigureCanvasAgg(figure)
    return figure


def chart_grid(
    count: int, most_columns: int = 4, share_y: bool = True
) -> tuple[Figure, list[Axes]]:
    columns = min(count, most_columns)
    rows = math.ceil(count / columns)
    figure = new_figure(max(3.3 * columns, 5.6), 3.0 * rows + 0.8)
    panels = list(figure.subplots(rows, columns, sharey=share_y, squeeze=False).flat)
    for unused in panels[count:]:
        unused.remove()
    for axes in panels[:count]:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, panels[:count]


def render(figure: Figure, kind: str) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind)
    return buffer.getvalue()


def save(
    figure: Figure, folder: Path, name: str, kinds: Sequence[str] = ("png", "pdf")
) -> list[Path]:
    paths = [folder / f"{name}.{kind}" for kind in kinds]
    for path, kind in zip(paths, kinds, strict=True):
        write_atomically(path, render(figure, kind))
    return paths
