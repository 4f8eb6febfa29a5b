"""Every track in its arena, as it was read."""

import os
from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Circle

from torchtdhl._base.text import for_figure
from torchtdhl.analysis.paths import TrialPath
from torchtdhl.analysis.track import Track
from torchtdhl.plots.arena import arena_grid, draw_arena, draw_path, label_corner
from torchtdhl.plots.style import colour

PER_SHEET = 24
_PATH, _BRIDGE, _GOAL, _JUMP = colour(0), colour(1), colour(2), colour(3)
_LONGEST_TITLE = 30


def contact_sheets(paths: Sequence[TrialPath]) -> Iterator[Figure]:
    """A path with the label `left_out` is drawn whole, however far outside it lies."""
    for first in range(0, len(paths), PER_SHEET):
        shown = paths[first : first + PER_SHEET]
        # With fewer panels there would be no room for the legend.
        figure, panels = arena_grid(max(len(shown), 4), side=1.9)
        for axes, path in zip(panels, shown, strict=False):
            _draw_track(axes, path)
        for unused in panels[len(shown) :]:
            unused.remove()
        has_one_scale = len({path.settings.arena.size for path in shown}) == 1
        if has_one_scale and not any(path.labels.get("left_out") for path in shown):
            label_corner(panels[: len(shown)], shown[0].settings)
        _add_legend(figure)
        yield figure


def _draw_track(axes: Axes, path: TrialPath) -> None:
    track = path.track
    assert track is not None
    draw_arena(axes, path.settings)
    for goal in path.goals:
        axes.add_artist(Circle(goal.position, path.settings.goal_radius, color=_GOAL, alpha=0.6))
    draw_path(axes, track.position, _PATH, 0.6)
    if track.repairs is not None:
        axes.plot(*_bridges(track).T, color=_BRIDGE, lw=1.6, zorder=4)
        axes.plot(*track.repairs.jumped_to.T, ".", color=_JUMP, ms=4, zorder=4)
    axes.set_title(for_figure(_title(path)), size=7, pad=2, linespacing=1)
    if path.labels.get("left_out"):
        half = path.settings.arena.size / 2
        corners = np.vstack([track.position, (-half, -half), (half, half)])
        centre, reach = (corners.min(0) + corners.max(0)) / 2, 0.55 * np.ptp(corners, axis=0).max()
        axes.set(xlim=centre[0] + [-reach, reach], ylim=centre[1] + [-reach, reach])
        axes.title.set_color(_BRIDGE)


def _bridges(track: Track) -> np.ndarray:
    """The bridged steps as one line, which NaN breaks between them."""
    assert track.repairs is not None
    steps = np.flatnonzero(track.repairs.is_bridged)
    ends = track.position[steps], track.position[steps + 1], np.full((len(steps), 2), np.nan)
    return np.stack(ends, axis=1).reshape(-1, 2)


def _title(path: TrialPath) -> str:
    track, labels = path.track, path.labels
    assert track is not None
    name, remarks = os.path.basename(track.source), [f"{np.ptp(track.time):.1f} s"]
    if path.known is not None:
        name = f"{name}, {labels['animal']}"
        remarks.insert(0, f"session {labels['session']}, trial {labels['trial']}")
    if track.number_in_file is not None:
        remarks.insert(0, f"trial {track.number_in_file}")
    if labels.get("left_out"):
        remarks = [*remarks[:-1], f"left out: {np.ptp(track.position, axis=0).max():.3g} m across"]
    elif track.lost_share > 0:
        remarks.append(f"{max(track.lost_share, 0.01):.0%} lost")
    if len(name) > _LONGEST_TITLE:
        name = f"{name[: _LONGEST_TITLE // 2]}…{name[-_LONGEST_TITLE // 2 :]}"
    return f"{name}\n{', '.join(remarks)}"


def _add_legend(figure: Figure) -> None:
    marks = {
        "start": Line2D([], [], color=_PATH, marker="x", mew=2, ls=""),
        "end": Line2D([], [], color=_PATH, marker="s", mfc="none", ls=""),
        "goal": Line2D([], [], color=_GOAL, marker="o", ls="", alpha=0.6),
        "bridged over lost samples": Line2D([], [], color=_BRIDGE, lw=1.6),
        "the tracker jumped here": Line2D([], [], color=_JUMP, marker=".", ls=""),
    }
    figure.legend(
        marks.values(), marks.keys(), loc="upper center", ncols=5, frameon=False, fontsize=8
    )
