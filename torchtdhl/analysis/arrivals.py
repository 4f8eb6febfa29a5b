"""When a path enters a goal, and which entry is the escape that ends the search."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchtdhl.analysis.track import Repairs
from torchtdhl.settings.geometry import near_and_in_sight
from torchtdhl.settings.schema import Settings
from torchtdhl.settings.values import Point

# In radii of the goal. An animal within the first is by the goal, as recording often stops just
# short of it. An animal must get beyond the second before it can enter again.
_BY_THE_GOAL, _LEFT_THE_GOAL = 2.0, 4 / 3
# An animal has escaped if it stays by the goal for this long, or if recording stops this soon.
_SHORTEST_STAY_S, _RECORDED_AFTER_LEAVING_S = 3.0, 2.0
_AT_THE_LIMIT_S = 0.5


class Arrival(NamedTuple):
    """At the goal that a trial's measures refer to. A probe has no escape."""

    goal: Point
    entries: np.ndarray
    escape: float | None


def find_arrival(
    settings: Settings,
    time: np.ndarray,
    position: np.ndarray,
    goals: Sequence[Point],
    probe: bool,
    between: bool = True,
    repairs: Repairs | None = None,
) -> Arrival:
    """Of several goals, it is the one escaped to, or else the first entered, or else the first.

    Without `between`, only samples count, and not the lines between them. A path that has no
    `repairs` is an agent's, whose first entry ends its search.
    """
    is_bridged, seconds_left = None, math.inf
    if repairs is not None:
        seconds_left = settings.max_time - (time[-1] - time[0]) - repairs.seconds_cut
        seen = np.flatnonzero(~repairs.is_lost)
        time, position, is_bridged = time[seen], position[seen], repairs.is_bridged[seen[:-1]]
    arrivals = []
    for goal in goals:
        entries = _entries(settings, time, position, goal, between, is_bridged)
        escape = entries[0] if len(entries) else None
        if repairs is not None and len(entries):
            radii = lengths(position - goal) / settings.goal_radius
            escape = _escape(settings, time, position, radii, entries, seconds_left)
            entries = _without_jitter(time, radii, entries)
        # A recording that the clock stopped may end anywhere.
        ran_out_of_time = abs(seconds_left) <= _AT_THE_LIMIT_S
        ends_by_the_goal = is_by_a_goal(settings, position[-1:], [goal])[0]
        if escape is None and ends_by_the_goal and not ran_out_of_time:
            escape = time[-1]
        arrivals.append(Arrival(goal, entries, None if probe else escape))
    return min(arrivals, key=_order_of_arrival)


def _order_of_arrival(arrival: Arrival) -> tuple[float, float]:
    escape = math.inf if arrival.escape is None else arrival.escape
    return escape, arrival.entries[0] if len(arrival.entries) else math.inf


def is_by_a_goal(settings: Settings, position: np.ndarray, goals: Sequence[Point]) -> np.ndarray:
    is_by = np.zeros(len(position), bool)
    for goal in goals:
        is_by |= near_and_in_sight(settings, position, goal, _BY_THE_GOAL * settings.goal_radius)
    return is_by


def _entries(
    settings: Settings,
    time: np.ndarray,
    position: np.ndarray,
    goal: Point,
    between: bool,
    is_bridged: np.ndarray | None,
) -> np.ndarray:
    """The times at which the path enters the goal."""
    if not between:
        inside = near_and_in_sight(settings, position, goal, settings.goal_radius)
        return time[inside & ~np.concatenate([[False], inside[:-1]])]
    # Only a line that starts within its own length of the goal can touch it.
    reach = settings.goal_radius + lengths(np.diff(position, axis=0))
    near = np.flatnonzero(lengths(position[:-1] - goal) <= 1.001 * reach)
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
    if is_bridged is not None:
        # After a gap, the animal has entered only once it is seen in the goal.
        comes_inside[is_bridged[near]] = False
        share[is_bridged[near]] = 1
    times = time[near] + share * (time[near + 1] - time[near])
    times = times[(comes_inside | ends_inside) & ~starts_inside]
    return np.concatenate([time[:1], times]) if near[0] == 0 and starts_inside[0] else times


def _without_jitter(time: np.ndarray, radii: np.ndarray, entries: np.ndarray) -> np.ndarray:
    """`radii` has each sample's distance from the goal's centre, in radii of the goal."""
    samples_away_before = np.searchsorted(time[radii > _LEFT_THE_GOAL], entries)
    return entries[np.diff(samples_away_before, prepend=-1) > 0]


def _escape(
    settings: Settings,
    time: np.ndarray,
    position: np.ndarray,
    radii: np.ndarray,
    entries: np.ndarray,
    seconds_left: float,
) -> float | None:
    """The first entry after which the animal does not just go on.

    `seconds_left` is how long before the time limit the recording ends.
    """
    away = np.flatnonzero(radii > _BY_THE_GOAL)
    covered = np.r_[0, lengths(np.diff(position, axis=0)).cumsum()]
    ends_before_the_limit = seconds_left > _RECORDED_AFTER_LEAVING_S
    for entry in entries:
        later_away = away[time[away] > entry]
        if not len(later_away):
            return entry
        if entry == time[0]:
            # The animal was put on the goal, and its search came afterwards.
            continue
        last_by_the_goal = max(entry, time[later_away[0] - 1])
        speed = np.interp(entry, time, covered) / (entry - time[0])
        # A slow animal may need seconds just to pass by.
        passing_by = 2 * _BY_THE_GOAL * settings.goal_radius / speed
        if last_by_the_goal - entry >= max(_SHORTEST_STAY_S, 2 * passing_by):
            return entry
        if ends_before_the_limit and time[-1] - last_by_the_goal <= _RECORDED_AFTER_LEAVING_S:
            return entry
    return None


def lengths(vectors: np.ndarray) -> np.ndarray:
    """NumPy's own norm is several times slower on rows of two."""
    x, y = vectors.T
    return np.sqrt(x * x + y * y)
