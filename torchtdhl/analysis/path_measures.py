"""The field's measures of one path. It is taken as straight, at a steady speed, between samples."""

import math
from collections.abc import Sequence

import numpy as np

from torchtdhl.settings.geometry import distance_outside, near_and_in_sight
from torchtdhl.settings.schema import Settings
from torchtdhl.settings.values import Point

QUADRANTS = ("target", "left", "opposite", "right")
MEASURES = (
    *("reached", "latency_s", "duration_s", "path_length_m", "speed_m_per_s", "path_efficiency"),
    *(f"quadrant_{name}_s" for name in QUADRANTS),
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
    offset, along = position[:-1] - goal, np.diff(position, axis=0)
    inside = near_and_in_sight(settings, position, goal, settings.goal_radius)
    if not between:
        return time[inside & ~np.r_[False, inside[:-1]]]
    square, toward = np.maximum((along**2).sum(axis=1), 1e-30), -(offset * along).sum(axis=1)
    nearest = position[:-1] + along * np.clip(toward / square, 0, 1)[:, None]
    touches = near_and_in_sight(settings, nearest, goal, settings.goal_radius) | inside[1:]
    lines = np.flatnonzero(touches & ~inside[:-1])
    room = toward**2 - square * ((offset**2).sum(axis=1) - settings.goal_radius**2)
    share = ((toward - np.sqrt(np.maximum(room, 0))) / square)[lines].clip(0, 1)
    return np.r_[time[: int(inside[0])], time[lines] + share * np.diff(time)[lines]]


def stops_short(settings: Settings, end: np.ndarray, goal: Point) -> bool:
    return bool(near_and_in_sight(settings, end[None], goal, JUST_SHORT * settings.goal_radius)[0])


def measure_path(
    settings: Settings,
    time: np.ndarray,
    position: np.ndarray,
    goals: Sequence[Point],
    probe: bool = False,
    between: bool = True,
) -> dict[str, float]:
    """With several goals, measures refer to the one that is reached first, or else the first.

    All but `latency_s` and `path_efficiency` cover the whole path that is given.
    """
    time, lengths = time - time[0], np.linalg.norm(np.diff(position, axis=0), axis=1)
    covered, size = np.r_[0, lengths.cumsum()], settings.arena.size
    pieces = max(1, min(_PIECES, _MOST_PIECES // len(time)))
    shares = ((np.arange(pieces) + 0.5) / pieces)[:, None, None]
    places = (position[:-1] + shares * np.diff(position, axis=0)).reshape(-1, 2)
    seconds = np.tile(np.diff(time) / pieces, pieces)
    measures = dict.fromkeys(MEASURES, math.nan) | {
        "duration_s": time[-1],
        "path_length_m": covered[-1],
        "speed_m_per_s": covered[-1] / time[-1],
        "near_wall_s": seconds[distance_outside(settings.arena, places) > -WALL_BAND * size].sum(),
    }
    if not goals:
        return measures
    entered = [entries(settings, time, position, goal, between) for goal in goals]
    first = int(
        np.argmin([entry_times[0] if len(entry_times) else math.inf for entry_times in entered])
    )
    goal, times = np.array(goals[first]), entered[first]
    just_short = stops_short(settings, position[-1], goals[first])
    arrival = times[0] if len(times) else time[-1]
    measures |= {
        "reached": float(len(times) > 0 or (just_short and not probe)),
        "latency_s": arrival if len(times) or not probe else math.nan,
        "crossings": len(times),
        "mean_distance_m": seconds @ np.linalg.norm(places - goal, axis=1) / time[-1],
    }
    if (travelled := np.interp(arrival, time, covered)) > 0:
        end = np.array([np.interp(arrival, time, axis) for axis in position.T])
        gained = math.dist(position[0], goal) - math.dist(end, goal)
        measures["path_efficiency"] = max(gained, 0) / travelled
    if goal.any():
        turn = np.arctan2(places[:, 1], places[:, 0]) - math.atan2(goal[1], goal[0])
        quadrant = np.floor(turn / (math.pi / 2) + 0.5).astype(int) % 4
        spent = np.bincount(quadrant, seconds, 4)
        measures |= {
            f"quadrant_{name}_s": time_spent
            for name, time_spent in zip(QUADRANTS, spent, strict=True)
        }
    if covered[-1] >= FIRST_STRETCH * size:
        stretch_end = [np.interp(FIRST_STRETCH * size, covered, axis) for axis in position.T]
        heading = stretch_end - position[0]
        error = np.angle(complex(*heading) * complex(*(goal - position[0])).conjugate(), deg=True)
        measures["heading_error_deg"] = abs(error)
    return measures
