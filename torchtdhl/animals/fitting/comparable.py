"""Measure an animal's trial and an agent's trial in just the same way."""

import math
from collections.abc import Collection

import numpy as np

from torchtdhl.analysis.arrivals import Arrival
from torchtdhl.analysis.path_measures import measure_path
from torchtdhl.analysis.paths import TrialPath
from torchtdhl.analysis.track import Repairs

# Clocks differ a little. A trial that lasts this share of the time limit has run to the limit.
NEARLY = 0.9


def comparable_measures(
    path: TrialPath, sample_s: float, wanted: Collection[str]
) -> dict[str, float]:
    """Of the path up to the escape or the time limit, with a sample every `sample_s` seconds.

    A trial without an escape, and a probe without an entry, have the time limit as their latency.
    """
    settings, is_probe = path.settings, bool(path.labels["probe"])
    limit = settings.probe_time if is_probe else settings.max_time
    if path.track is None:
        return path.measures()
    time = path.track.time - path.track.time[0]
    arrival = _arrival_in_time(path, limit)
    end = min(time[-1], limit) if arrival is None or arrival.escape is None else arrival.escape
    # An animal that begins on the goal has a path all the same.
    end = max(end, time[1])
    if sample_s * NEARLY > sample_interval(time):
        times = np.arange(0, end - 1e-6, sample_s)
    else:
        times = time[time < end - 1e-6]
    times = np.append(times, end)
    position = np.column_stack([np.interp(times, time, axis) for axis in path.track.position.T])
    # With repairs, even none, both sides get the rules against a tracker's noise.
    none = np.zeros(len(times), bool)
    repairs = Repairs(none, none[1:], position[:0], 0, 0, 0.0)
    goals = [goal.position for goal in path.goals]
    measures = measure_path(
        settings, times, position, goals, is_probe, wanted=wanted, repairs=repairs, arrival=arrival
    )
    if measures["reached"] == 0:
        measures["latency_s"] = limit
    return measures


def sample_interval(time: np.ndarray) -> float:
    intervals = np.diff(time)
    return float(np.partition(intervals, len(intervals) // 2)[len(intervals) // 2])


def _arrival_in_time(path: TrialPath, limit: float) -> Arrival | None:
    """In seconds from the start. None for an agent's probe, whose samples show its entries."""
    assert path.track is not None
    if not path.goals or (path.known is not None and path.labels["probe"]):
        return None
    if path.known is None:
        arrival, start = path.arrival(), path.track.time[0]
        assert arrival is not None
        goal, entries = arrival.goal, arrival.entries - start
        escape = math.inf if arrival.escape is None else arrival.escape - start
    else:
        places, end = [goal.position for goal in path.goals], path.track.position[-1]
        escape = path.known["latency_s"] if path.known["reached"] else math.inf
        goal = min(places, key=lambda place: math.dist(place, end) if escape < math.inf else 0)
    if path.labels["probe"]:
        return Arrival(goal, entries[entries <= limit], None)
    # An agent's first entry ends its trial, so an animal's earlier entries are not counted.
    if escape > limit + 1e-6:
        return Arrival(goal, np.zeros(0), None)
    return Arrival(goal, np.array([escape]), escape)
