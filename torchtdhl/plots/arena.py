"""Draw the arena, and paths and maps inside it."""

import math
from collections.abc import Iterable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.patches import Circle, Polygon, Rectangle

from torchtdhl.analysis.maps import Maps
from torchtdhl.plots.style import cue_colour, new_figure
from torchtdhl.settings.schema import Settings
from torchtdhl.world.protocol import Target, Trial

_VIEW = 1.06


def arena_grid(count: int, side: float, right: float = 0.15) -> tuple[Figure, list[Axes]]:
    """Square panels at fixed places, which draw several times faster than a solved layout."""
    columns = count if count <= 6 else math.ceil(count / math.ceil(count / 6))
    rows = math.ceil(count / columns)
    left, bottom, top, gap, heading = 0.7, 0.55, 0.3, 0.1, 0.28
    width = left + columns * (side + gap) + right
    height = bottom + rows * (side + heading) + top
    figure = new_figure(width, height, layout=None)
    panels = []
    for index in range(count):
        row, column = divmod(index, columns)
        x, y = left + column * (side + gap), bottom + (rows - 1 - row) * (side + heading)
        panels.append(figure.add_axes((x / width, y / height, side / width, side / height)))
    return figure, panels


def label_corner(panels: list[Axes], settings: Settings) -> None:
    """The panels share a scale, so only the lowest on the left has axes."""
    label_axes(min(panels, key=lambda axes: tuple(axes.get_position().min)), settings)


def label_axes(axes: Axes, settings: Settings) -> None:
    half = settings.arena.size / 2
    axes.set_axis_on()
    axes.set(xticks=[-half, 0, half], yticks=[-half, 0, half], xlabel="x (m)", ylabel="y (m)")
    axes.tick_params(labelsize=8)
    axes.spines[:].set_visible(False)


def draw_arena(axes: Axes, settings: Settings) -> None:
    arena, half = settings.arena, settings.arena.size / 2
    edge = {"fill": False, "color": "0.2", "lw": 1, "zorder": 3}
    if arena.shape == "circle":
        axes.add_artist(Circle((0, 0), half, **edge))
    elif arena.shape == "polygon":
        axes.add_artist(Polygon(arena.vertices, **edge))
    else:
        axes.add_artist(Rectangle((-half, -half), arena.size, arena.size, **edge))
    for obstacle in settings.obstacles:
        axes.add_artist(Circle(obstacle.centre, obstacle.radius, color="0.6", lw=0, zorder=3))
    for wall in arena.walls:
        axes.plot(*zip(wall.start, wall.end, strict=True), color="0.2", lw=2.5, zorder=3)
    axes.set(xlim=(-half * _VIEW, half * _VIEW), ylim=(-half * _VIEW, half * _VIEW), aspect=1)
    axes.set_axis_off()


def draw_goals(axes: Axes, goals: Iterable[Target], size: float = 11) -> None:
    for goal in goals:
        x, y = goal.position
        axes.plot(x, y, "o", ms=size, mfc="white", mec=cue_colour(goal.cue), mew=1.5, zorder=4)
        axes.text(x, y, goal.cue, ha="center", va="center_baseline", size=size * 0.6, zorder=7)


def draw_path(axes: Axes, path: np.ndarray, shade: str, width: float = 1.0) -> None:
    """A cross marks the start and a square the end."""
    axes.plot(*path.T, color=shade, lw=width, alpha=0.85, zorder=2)
    axes.plot(*path[0], "x", color=shade, ms=7, mew=2, zorder=5, clip_on=False)
    axes.plot(*path[-1], "s", mec=shade, mfc="none", ms=8, mew=1.3, zorder=5)


def draw_field(axes: Axes, settings: Settings, field: np.ndarray, **style: object) -> AxesImage:
    """Row 0 is the southernmost. NaN is left blank."""
    half = settings.arena.size / 2
    extent = (-half, half, -half, half)
    image = axes.imshow(field, origin="lower", extent=extent, interpolation="nearest", **style)
    draw_arena(axes, settings)
    return image


def draw_policy(axes: Axes, maps: Maps) -> None:
    """Arrows of one length, in the direction of the mean move."""
    speed = np.linalg.norm(maps.policy, axis=2)
    rows, columns = np.nonzero(speed > 0)
    heading = maps.policy[rows, columns] / speed[rows, columns, None]
    axes.quiver(
        maps.centres[columns],
        maps.centres[rows],
        *heading.T,
        color="white",
        pivot="mid",
        scale=len(maps.centres) * 1.35,
        width=0.008,
    )


def trial_picture(trial: Trial, path: np.ndarray) -> np.ndarray:
    """A trial so far, as RGB pixels."""
    figure = new_figure(3.2, 3.2, layout=None)
    figure.set_dpi(100)
    axes = figure.add_axes((0, 0, 1, 1))
    draw_arena(axes, trial.settings)
    draw_goals(axes, trial.targets, 13)
    draw_path(axes, path, cue_colour(trial.cue))
    figure.canvas.draw()
    return np.array(figure.canvas.buffer_rgba())[:, :, :3].copy()
