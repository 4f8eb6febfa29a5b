"""The field's measures of one path. It is taken as straight, at a steady speed, between samples."""

import math
from collections.abc import Container, Sequence
from functools import cache

import numpy as np

from torchtdhl.analysis.arrivals import Arrival, find_arrival, lengths
from torchtdhl.analysis.track import Repairs
from torchtdhl.settings.geometry import is_near_edge
from torchtdhl.settings.schema import Settings
from torchtdhl.settings.values import Point

QUADRANTS = ("target", "left", "opposite", "right")
_IN_QUADRANTS = tuple(f"quadrant_{name}_s" for name in QUADRANTS)
FIRST_ENTRY = "first_entry_s"
_OF_ARRIVAL = ("reached", "latency_s", "crossings", "path_efficiency", FIRST_ENTRY)
# Each of these times also has a measure of its share of the trial's duration.
SHARE_OF = {"quadrant_target_s": "quadrant_target_share", "near_wall_s": "near_wall_share"}
OF_ITS_LOOK = ("persistence", *SHARE_OF.values())
# A fit can use these. Stored fits depend on their order.
MEASURES = (
    *("reached", "latency_s", "duration_s", "path_length_m", "speed_m_per_s", "path_efficiency"),
    *_IN_QUADRANTS,
    *("crossings", "mean_distance_m", "near_wall_s", "heading_error_deg"),
    *OF_ITS_LOOK,
)
ALL_MEASURES = (*MEASURES, FIRST_ENTRY)
# As shares of the arena's size: the band by the wall, the stretch that gives the heading, and the
# circle around the start in which an animal may pause.
WALL_BAND, FIRST_STRETCH, _AT_THE_START = 0.1, 0.1, 0.02
# Each line between samples is divided, so that measures of time hardly depend on the sampling.
_PIECES, _MOST_PIECES = 8, 200_000
# Persistence compares moves of 0.2 s that lie 1 s apart.
_MOVE_S, _MOVES_APART = 0.2, 5
# With sparser samples, the straight lines between them would pass for persistence.
_LONGEST_SAMPLE_S = 0.55


def measure_path(
    settings: Settings,
    time: np.ndarray,
    position: np.ndarray,
    goals: Sequence[Point],
    probe: bool = False,
    between: bool = True,
    wanted: Container[str] = ALL_MEASURES,
    repairs: Repairs | None = None,
    arrival: Arrival | None = None,
) -> dict[str, float]:
    """Only a path that a tracker saw has `repairs`, and only such a path has its noise ignored.

    All but the measures of arriving cover the whole path that is given. A measure that is not
    `wanted` may be left empty. An `arrival` that is known already counts from the path's start.
    """
    time, size = time - time[0], settings.arena.size
    moves, covered = position[1:] - position[:-1], _covered(position)
    measures = dict.fromkeys(ALL_MEASURES, math.nan) | {
        "duration_s": time[-1],
        "path_length_m": covered[-1],
        "speed_m_per_s": covered[-1] / time[-1],
    }
    x, y, seconds = _in_pieces(time, position, moves)
    if "persistence" in wanted:
        measures["persistence"] = _persistence(time, position)
    if "near_wall_s" in wanted or "near_wall_share" in wanted:
        is_near = is_near_edge(settings.arena, x, y, WALL_BAND * size)
        measures["near_wall_s"] = (is_near.astype(float) @ seconds).sum()
        measures["near_wall_share"] = min(measures["near_wall_s"] / time[-1], 1.0)
    if not goals:
        return measures
    goal = np.array(goals[0])
    if arrival is None and (len(goals) > 1 or any(name in wanted for name in _OF_ARRIVAL)):
        arrival = find_arrival(settings, time, position, goals, probe, between, repairs)
    if arrival is not None:
        goal = np.array(arrival.goal)
        measures |= _of_arrival(arrival, time, position, covered, probe)
    if "mean_distance_m" in wanted:
        distances = np.sqrt((x - goal[0]) ** 2 + (y - goal[1]) ** 2)
        measures["mean_distance_m"] = (distances @ seconds).sum() / time[-1]
    if any(name in wanted for name in (*_IN_QUADRANTS, "quadrant_target_share")) and goal.any():
        spent = np.bincount(quadrant_of(x, y, goal).ravel(), np.tile(seconds, len(x)), 4)
        measures |= dict(zip(_IN_QUADRANTS, spent, strict=True))
        measures["quadrant_target_share"] = min(spent[0] / time[-1], 1.0)
    if "heading_error_deg" in wanted:
        if repairs is not None:
            position = _without_pause(position, covered, _AT_THE_START * size)
        measures["heading_error_deg"] = _heading_error(position, goal, FIRST_STRETCH * size)
    return measures


def _of_arrival(
    arrival: Arrival, time: np.ndarray, position: np.ndarray, covered: np.ndarray, probe: bool
) -> dict[str, float]:
    first_entry = arrival.entries[0] if len(arrival.entries) else None
    moment = first_entry if probe else arrival.escape
    end_of_search = time[-1] if moment is None else moment
    measures = {
        "reached": float(moment is not None),
        "latency_s": math.nan if probe and moment is None else end_of_search,
        "crossings": len(arrival.entries),
        FIRST_ENTRY: math.nan if first_entry is None else first_entry,
    }
    if (travelled := np.interp(end_of_search, time, covered)) > 0:
        end = np.array([np.interp(end_of_search, time, axis) for axis in position.T])
        gained = math.dist(position[0], arrival.goal) - math.dist(end, arrival.goal)
        measures["path_efficiency"] = max(gained, 0) / travelled
    return measures


def _persistence(time: np.ndarray, position: np.ndarray) -> float:
    """Each cosine counts by the lengths of its moves, so a tracker's jitter at rest hardly does."""
    if np.median(np.diff(time)) > _LONGEST_SAMPLE_S:
        return math.nan
    times = np.arange(0, time[-1] + 1e-6, _MOVE_S)
    moves = np.diff([np.interp(times, time, axis) for axis in position.T]).T
    earlier, later = moves[:-_MOVES_APART], moves[_MOVES_APART:]
    if (weight := lengths(earlier) @ lengths(later)) == 0:
        return math.nan
    return (earlier * later).sum() / weight


def _without_pause(position: np.ndarray, covered: np.ndarray, radius: float) -> np.ndarray:
    """A tracker's jitter adds length to a path while the animal stays at the start."""
    has_left = lengths(position - position[0]) > radius
    last_near = (has_left.argmax() if has_left.any() else len(position)) - 1
    if covered[last_near] <= 2 * radius:
        return position
    return np.vstack([position[:1], position[last_near:]])


def _heading_error(position: np.ndarray, goal: np.ndarray, stretch: float) -> float:
    covered = _covered(position)
    if covered[-1] < stretch:
        return math.nan
    heading = [np.interp(stretch, covered, axis) for axis in position.T] - position[0]
    return abs(np.angle(complex(*heading) * complex(*(goal - position[0])).conjugate(), deg=True))


def _covered(position: np.ndarray) -> np.ndarray:
    """The path's length up to each sample."""
    covered = np.zeros(len(position))
    lengths(position[1:] - position[:-1]).cumsum(out=covered[1:])
    return covered


def quadrant_of(x: np.ndarray, y: np.ndarray, goal: Point | np.ndarray) -> np.ndarray:
    """Each point's index in QUADRANTS."""
    turn = np.arctan2(y, x) - math.atan2(goal[1], goal[0])
    return np.floor(turn / (math.pi / 2) + 0.5).astype(int) % 4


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
