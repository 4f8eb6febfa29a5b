"""The field's measures of one path. It is taken as straight, at a steady speed, between samples."""

import math
from collections.abc import Container, Sequence
from functools import cache

import numpy as np

from torchtdhl.settings.geometry import is_near_edge, near_and_in_sight
from torchtdhl.settings.schema import Settings
from torchtdhl.settings.values import Point

QUADRANTS = ("target", "left", "opposite", "right")
_IN_QUADRANTS = tuple(f"quadrant_{name}_s" for name in QUADRANTS)
_OF_ARRIVAL = ("reached", "latency_s", "crossings", "path_efficiency")
MEASURES = (
    *("reached", "latency_s", "duration_s", "path_length_m", "speed_m_per_s", "path_efficiency"),
    *_IN_QUADRANTS,
    *("crossings", "mean_distance_m", "near_wall_s", "heading_error_deg"),
)
# As shares of the arena's size: the band by the wall, and the stretch that gives the heading.
WALL_BAND, FIRST_STRETCH = 0.1, 0.1
# Recording often stops just short of the goal: within this many of its radii.
JUST_SHORT = 2.0
# Each line between samples is divided, so that measures of time hardly depend on the sampling.
_PIECES, _MOST_PIECES = 8, 200_000


def entries(
    settings: Settings, time: np.ndarray, position: np.ndarray, goal: Point, between: bool = True
) -> np.ndarray:
    """The times at which the path enters the goal. Without `between`, only samples count."""
    if not between:
        inside = near_and_in_sight(settings, position, goal, settings.goal_radius)
        return time[inside & ~np.concatenate([[False], inside[:-1]])]
    # Only a line that starts within its own length of the goal can touch it.
    reach = settings.goal_radius + _lengths(np.diff(position, axis=0))
    near = np.flatnonzero(_lengths(position[:-1] - goal) <= 1.001 * reach)
    if not len(near):
        return time[:0]
    start, end = position[near], position[near + 1]
    offset, along = start - goal, end - start
    square, toward = np.maximum((along**2).sum(axis=1), 1e-30), -(offset * along).sum(axis=1)
    nearest = start + along * (toward / square).clip(0, 1)[:, None]
    starts_inside, comes_inside, ends_inside = near_and_in_sight(
        settings, np.concatenate([start, nearest, end]), goal, settings.goal_radius
    ).reshape(3, -1)
    room = toward**2 - square * ((offset**2).sum(axis=1) - settings.goal_radius**2)
    share = ((toward - np.sqrt(np.maximum(room, 0))) / square).clip(0, 1)
    times = time[near] + share * (time[near + 1] - time[near])
    times = times[(comes_inside | ends_inside) & ~starts_inside]
    return np.concatenate([time[:1], times]) if near[0] == 0 and starts_inside[0] else times


def _lengths(vectors: np.ndarray) -> np.ndarray:
    """NumPy's own norm is several times slower on rows of two."""
    x, y = vectors.T
    return np.sqrt(x * x + y * y)


def stops_short(settings: Settings, end: np.ndarray, goal: Point) -> bool:
    return bool(near_and_in_sight(settings, end[None], goal, JUST_SHORT * settings.goal_radius)[0])


def measure_path(
    settings: Settings,
    time: np.ndarray,
    position: np.ndarray,
    goals: Sequence[Point],
    probe: bool = False,
    between: bool = True,
    wanted: Container[str] = MEASURES,
) -> dict[str, float]:
    """With several goals, measures refer to the one that is reached first, or else the first.

    All but `latency_s` and `path_efficiency` cover the whole path that is given. A measure that
    is not `wanted` may be left empty.
    """
    time, size = time - time[0], settings.arena.size
    moves = position[1:] - position[:-1]
    covered = np.zeros(len(time))
    _lengths(moves).cumsum(out=covered[1:])
    measures = dict.fromkeys(MEASURES, math.nan) | {
        "duration_s": time[-1],
        "path_length_m": covered[-1],
        "speed_m_per_s": covered[-1] / time[-1],
    }
    x, y, seconds = _in_pieces(time, position, moves)
    if "near_wall_s" in wanted:
        is_near = is_near_edge(settings.arena, x, y, WALL_BAND * size)
        measures["near_wall_s"] = (is_near.astype(float) @ seconds).sum()
    if not goals:
        return measures
    goal = np.array(goals[0])
    if len(goals) > 1 or any(name in wanted for name in _OF_ARRIVAL):
        goal, of_arrival = _arrival(settings, time, position, covered, goals, probe, between)
        measures |= of_arrival
    if "mean_distance_m" in wanted:
        distances = np.sqrt((x - goal[0]) ** 2 + (y - goal[1]) ** 2)
        measures["mean_distance_m"] = (distances @ seconds).sum() / time[-1]
    if any(name in wanted for name in _IN_QUADRANTS) and goal.any():
        turn = np.arctan2(y, x) - math.atan2(goal[1], goal[0])
        quadrant = np.floor(turn / (math.pi / 2) + 0.5).astype(int) % 4
        spent = np.bincount(quadrant.ravel(), np.tile(seconds, len(x)), 4)
        measures |= dict(zip(_IN_QUADRANTS, spent, strict=True))
    if "heading_error_deg" in wanted and covered[-1] >= FIRST_STRETCH * size:
        stretch_end = [np.interp(FIRST_STRETCH * size, covered, axis) for axis in position.T]
        heading = stretch_end - position[0]
        error = np.angle(complex(*heading) * complex(*(goal - position[0])).conjugate(), deg=True)
        measures["heading_error_deg"] = abs(error)
    return measures


def _arrival(
    settings: Settings,
    time: np.ndarray,
    position: np.ndarray,
    covered: np.ndarray,
    goals: Sequence[Point],
    probe: bool,
    between: bool,
) -> tuple[np.ndarray, dict[str, float]]:
    """The goal that the measures refer to, and the measures of arriving there."""
    entered = [entries(settings, time, position, goal, between) for goal in goals]
    first_entries = [entry_times[0] if len(entry_times) else math.inf for entry_times in entered]
    first = first_entries.index(min(first_entries))
    goal, times = goals[first], entered[first]
    arrival = times[0] if len(times) else time[-1]
    has_reached = len(times) > 0 or (not probe and stops_short(settings, position[-1], goal))
    measures = {
        "reached": float(has_reached),
        "latency_s": arrival if len(times) or not probe else math.nan,
        "crossings": len(times),
    }
    if (travelled := np.interp(arrival, time, covered)) > 0:
        end = np.array([np.interp(arrival, time, axis) for axis in position.T])
        gained = math.dist(position[0], goal) - math.dist(end, goal)
        measures["path_efficiency"] = max(gained, 0) / travelled
    return np.array(goal), measures


def _in_pieces(
    time: np.ndarray, position: np.ndarray, moves: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """x and y in the middle of each piece, as [pieces, lines], and each line's seconds a piece."""
    pieces = max(1, min(_PIECES, _MOST_PIECES // len(time)))
    weights = _piece_weights(pieces)
    x, y = (weights @ np.array([position[:-1, axis], moves[:, axis]]) for axis in (0, 1))
    return x, y, (time[1:] - time[:-1]) / pieces


@cache
def _piece_weights(pieces: int) -> np.ndarray:
    """Each row takes a line's start, and a share of its move."""
    return np.array([(1, (piece + 0.5) / pieces) for piece in range(pieces)])
