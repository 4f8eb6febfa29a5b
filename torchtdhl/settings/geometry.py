"""The arena as Shapely geometry: checks of its shape, and of the places in it."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import shapely

from torchtdhl.errors import InputError
from torchtdhl.settings.schema import Settings
from torchtdhl.settings.task import ArenaSettings
from torchtdhl.settings.values import Point

_ON_A_WALL_M = 1e-6


def outline(arena: ArenaSettings) -> Any:
    half = arena.size / 2
    if arena.shape == "circle":
        return shapely.Point(0, 0).buffer(half, quad_segs=256)
    if arena.shape == "square":
        return shapely.box(-half, -half, half, half)
    # Wider by a few float32 roundings, so that a start on an edge is inside.
    return shapely.Polygon(arena.vertices).buffer(arena.size * 5e-7, join_style="mitre")


def wall_segments(arena: ArenaSettings) -> np.ndarray:
    """[walls, 2 ends, 2]. A polygon's edges are walls like the others."""
    walls = np.array([(wall.start, wall.end) for wall in arena.walls]).reshape(-1, 2, 2)
    if arena.shape != "polygon":
        return walls
    rings = map(shapely.get_coordinates, shapely.get_rings(outline(arena)))
    return np.concatenate([walls, *(np.stack([ring[:-1], ring[1:]], axis=1) for ring in rings)])


def discs(settings: Settings) -> np.ndarray:
    """[obstacles, 3]: x, y and radius."""
    return np.array([(*disc.centre, disc.radius) for disc in settings.obstacles]).reshape(-1, 3)


def distance_outside(arena: ArenaSettings, points: np.ndarray) -> np.ndarray:
    """How far each point is past the boundary: negative inside."""
    if arena.shape == "circle":
        return np.hypot(*points.T) - arena.size / 2
    if arena.shape == "square":
        beyond = np.abs(points) - arena.size / 2
        return np.hypot(*np.maximum(beyond, 0).T) + np.minimum(np.maximum(*beyond.T), 0)
    shape = outline(arena)
    distance = shapely.distance(shape.boundary, shapely.points(points))
    return np.where(shapely.contains_xy(shape, *points.T), -distance, distance)


def is_near_edge(arena: ArenaSettings, x: np.ndarray, y: np.ndarray, width: float) -> np.ndarray:
    """Which points are within `width` of the boundary, or past it."""
    inner = arena.size / 2 - width
    if arena.shape == "circle":
        return x * x + y * y > inner * inner
    if arena.shape == "square":
        return np.maximum(np.abs(x), np.abs(y)) > inner
    return (
        distance_outside(arena, np.column_stack([x.ravel(), y.ravel()])).reshape(x.shape) > -width
    )


def near_and_in_sight(
    settings: Settings, points: np.ndarray, goal: Point, radius: float
) -> np.ndarray:
    """Which points are within `radius` of the goal, with no barrier between."""
    near = np.linalg.norm(points - np.array(goal), axis=1) < radius
    arena = settings.arena
    if near.any() and (arena.walls or arena.vertices or settings.obstacles):
        lines = shapely.linestrings(np.stack(np.broadcast_arrays(points[near], goal), axis=1))
        blocked = shapely.intersects(lines, shapely.MultiLineString(wall_segments(arena).tolist()))
        for x, y, disc_radius in discs(settings):
            blocked |= shapely.distance(lines, shapely.Point(x, y)) < disc_radius
        near[near] = ~blocked
    return near


def floor_points(settings: Settings) -> np.ndarray:
    """A fine grid of points [points, 2] over the free floor."""
    half, side = settings.arena.size / 2, 400
    axis = (np.arange(side) + 0.5) / side * 2 * half - half
    points = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    points = points[shapely.contains_xy(outline(settings.arena), *points.T)]
    for x, y, disc_radius in discs(settings):
        points = points[np.hypot(*(points - (x, y)).T) >= disc_radius]
    return points


def share_of_floor(settings: Settings, goals: Sequence[Point], radius: float) -> float:
    """The share of the free floor that lies near any of the goals, and in its sight."""
    points = floor_points(settings)
    near = [near_and_in_sight(settings, points, goal, radius) for goal in goals]
    return float(np.any(near, axis=0).mean())


def check_shape(arena: ArenaSettings) -> None:
    if arena.shape != "polygon":
        if arena.vertices:
            raise InputError('arena.vertices needs shape = "polygon".')
        return
    if len(set(arena.vertices)) < 3:
        raise InputError("arena.vertices: a polygon needs at least three different vertices.")
    polygon = shapely.Polygon(arena.vertices)
    if not polygon.is_valid:
        found = re.search(r"\[(\S+) (\S+)\]", shapely.is_valid_reason(polygon))
        where = f" at [{float(found[1]):g}, {float(found[2]):g}]" if found else ""
        raise InputError(
            f"arena.vertices: the polygon crosses or touches itself{where}. "
            "List its corners in order around the edge."
        )
    if (reach := np.abs(arena.vertices).max()) > arena.size / 2:
        raise InputError(
            f"arena.size = {arena.size:g}: should be at least {2 * reach:g}, to hold the polygon "
            "in a square centred on [0, 0]. Or leave it out."
        )


def check_places(settings: Settings, places: Sequence[Point], what: str) -> None:
    arena, points = settings.arena, np.array(places)

    def refuse(faulty: np.ndarray, fault: str) -> None:
        if faulty.any():
            raise InputError(f"{what} at {list(places[int(faulty.argmax())])} is {fault}.")

    size = "" if arena.vertices else f" {arena.size:g} m across and centred on [0, 0]"
    # A point may lie on the edge of a square or a circle, but a polygon's edges are walls.
    rounding = 0 if arena.vertices else arena.size * 1e-9
    outside = distance_outside(arena, points) > rounding
    refuse(outside, f"outside the arena, a {arena.shape}{size}")
    for obstacle in settings.obstacles:
        inside = np.hypot(*(points - obstacle.centre).T) < obstacle.radius
        refuse(inside, f"inside the obstacle at {list(obstacle.centre)}")
    for wall in arena.walls:
        distance = shapely.distance(
            shapely.LineString([wall.start, wall.end]), shapely.points(points)
        )
        refuse(distance < _ON_A_WALL_M, f"on the wall from {list(wall.start)} to {list(wall.end)}")
