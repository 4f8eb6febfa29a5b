"""The field's measures of one path. It is taken as straight, at a steady speed, between samples."""

import math
from collections.abc import Container, Sequence

import numpy as np

from torchtdhl.settings.geometry import is_near_edge, near_and_in_sight
from torchtdhl.settings.schema import Settings
from torchtdhl.settings.values import Point

QUADRANTS = ("target", "left", "opposite", "right")
_IN_QUADRANTS = tuple(f"quadrant_{name}_s" for name in QUADRANTS)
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
    covered = np.concatenate([[0], _lengths(np.diff(position, axis=0)).cumsum()])
    measures = dict.fromkeys(MEASURES, math.nan) | {
        "duration_s": time[-1],
        "path_length_m": covered[-1],
        "speed_m_per_s": covered[-1] / time[-1],
    }
    places, seconds = _in_pieces(time, position)
    if "near_wall_s" in wanted:
        measures["near_wall_s"] = seconds[
            is_near_edge(settings.arena, places, WALL_BAND * size)
        ].sum()
    if not goals:
        return measures
    entered = [entries(settings, time, position, goal, between) for goal in goals]
    first_entries = [entry_times[0] if len(entry_times) else math.inf for entry_times in entered]
    first = first_entries.index(min(first_entries))
    goal, times = np.array(goals[first]), entered[first]
    arrival = times[0] if len(times) else time[-1]
    has_reached = len(times) > 0 or (
        not probe and stops_short(settings, position[-1], goals[first])
    )
    measures |= {
        "reached": float(has_reached),
        "latency_s": arrival if len(times) or not probe else math.nan,
        "crossings": len(times),
    }
    if "mean_distance_m" in wanted:
        measures["mean_distance_m"] = seconds @ _lengths(places - goal) / time[-1]
    if "path_efficiency" in wanted and (travelled := np.interp(arrival, time, covered)) > 0:
        end = np.array([np.interp(arrival, time, axis) for axis in position.T])
        gained = math.dist(position[0], goal) - math.dist(end, goal)
        measures["path_efficiency"] = max(gained, 0) / travelled
    if any(name in wanted for name in _IN_QUADRANTS) and goal.any():
        turn = np.arctan2(places[:, 1], places[:, 0]) - math.atan2(goal[1], goal[0])
        quadrant = np.floor(turn / (math.pi / 2) + 0.5).astype(int) % 4
        measures |= dict(zip(_IN_QUADRANTS, np.bincount(quadrant, seconds, 4), strict=True))
    if "heading_error_deg" in wanted and covered[-1] >= FIRST_STRETCH * size:
        stretch_end = [np.interp(FIRST_STRETCH * size, covered, axis) for axis in position.T]
        heading = stretch_end - position[0]
        error = np.angle(complex(*heading) * complex(*(goal - position[0])).conjugate(), deg=True)
        measures["heading_error_deg"] = abs(error)
    return measures


def _in_pieces(time: np.ndarray, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The middle of each piece of each line, and the seconds that the piece takes."""
    pieces = max(1, min(_PIECES, _MOST_PIECES // len(time)))
    shares = ((np.arange(pieces) + 0.5) / pieces)[:, None]
    # With all x together, and all y, the work on them is several times faster.
    axes = np.ascontiguousarray(position.T)[:, None, :]
    places = axes[..., :-1] + shares * np.diff(axes)
    return places.reshape(2, -1).T, np.tile(np.diff(time) / pieces, pieces)
