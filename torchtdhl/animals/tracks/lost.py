"""Find the samples at which the tracker had lost the animal, though it wrote a position."""

import numpy as np

from torchtdhl.animals.tracks.reading import FileReport, Reading
from torchtdhl.settings.geometry import distance_outside
from torchtdhl.settings.task import ArenaSettings

USUAL_LIKELIHOOD = 0.6
# By default a step is a jump if it is faster than both this and a multiple of the usual speed.
JUMP_M_PER_S, JUMP_OVER_USUAL_SPEED = 2.0, 6.0
# At a high frame rate, jitter is fast too. A jump is longer than this share of the arena's size.
SHORTEST_JUMP = 0.05
# Losing a second of track is thought as bad as keeping a jump of this many metres.
_METRES_PER_SECOND_LOST = 0.05
_MOST_STRETCHES_SKIPPED = 200


def lose_unlikely(
    position: np.ndarray,
    confidence: np.ndarray,
    is_likelihood: bool,
    reading: Reading,
    report: FileReport,
) -> None:
    """Other scores than DeepLabCut's likelihoods have no usual threshold."""
    if reading.likelihood is not None:
        report.used_options.add("likelihood")
        position[confidence < reading.likelihood] = np.nan
    elif is_likelihood:
        position[confidence < USUAL_LIKELIHOOD] = np.nan


def find_placeholders(
    time: np.ndarray, raw: np.ndarray, position: np.ndarray, arena: ArenaSettings
) -> np.ndarray:
    """Samples at 0,0 or −1,−1 in the file, unless the path passes there at its ordinary pace."""
    is_suspect = (raw[:, 0] == raw[:, 1]) & ((raw[:, 0] == 0) | (raw[:, 0] == -1))
    if not is_suspect.any():
        return is_suspect
    speed = _lengths(position) / np.diff(time)
    ordinary = speed[~is_suspect[:-1] & ~is_suspect[1:] & (speed > 0)]
    limit = 3 * np.quantile(ordinary, 0.9) if len(ordinary) else JUMP_M_PER_S
    is_outside = distance_outside(arena, position) > 0.02 * arena.size
    is_placeholder = np.zeros(len(time), bool)
    edges = np.flatnonzero(np.diff(np.r_[False, is_suspect, False]))
    for first, end in edges.reshape(-1, 2):
        # With the steps into the run and out of it.
        steps = speed[max(first - 1, 0) : end]
        is_placeholder[first:end] = is_outside[first:end].any() or steps.max() > limit
    return is_placeholder


def find_jumps(
    time: np.ndarray, position: np.ndarray, arena: ArenaSettings, jump_speed: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """Which samples the tracker jumped away to, and the indices of those where a kept jump starts.

    Fast steps cut the track into stretches. A stretch is dropped if that removes jumps that are
    longer than the stretch itself. So a visit to a reflection goes, however long it lasts. A jump
    that catches up with the animal stays, as the track is sound on both sides of it.
    """
    lengths, intervals = _lengths(position), np.diff(time)
    shortest, is_dropped = SHORTEST_JUMP * arena.size, np.zeros(len(time), bool)
    is_long = lengths > shortest
    if not (is_long & (lengths > (jump_speed or JUMP_M_PER_S) * intervals)).any():
        return is_dropped, np.zeros(0, int)
    if jump_speed is None:
        usual_speed = float(np.median(lengths / intervals))
        jump_speed = max(JUMP_M_PER_S, JUMP_OVER_USUAL_SPEED * usual_speed)
    # The way back from a jump may be a little slower than the jump, or lie across lost samples.
    is_cut = is_long & (lengths > jump_speed / 2 * np.median(intervals))
    firsts = np.r_[0, np.flatnonzero(is_cut) + 1]
    lasts = np.r_[firsts[1:] - 1, len(time) - 1]

    def jump_lengths(origins: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """From some samples to others, and 0 where that is no jump."""
        distance = np.linalg.norm(position[targets] - position[origins], axis=1)
        reach = np.maximum(jump_speed * (time[targets] - time[origins]), shortest)
        return np.where(distance > reach, distance, 0)

    extent = np.maximum.reduceat(position, firsts) - np.minimum.reduceat(position, firsts)
    seconds = (lasts - firsts + 1) * np.median(intervals)
    dropping_before = np.r_[0, np.cumsum(np.hypot(*extent.T) + _METRES_PER_SECOND_LOST * seconds)]
    # For each stretch, the least cost of the track up to it if it is kept, and the one kept before.
    cost, previous = dropping_before[:-1].copy(), np.full(len(firsts), -1)
    for stretch in range(1, len(firsts)):
        earlier = np.arange(max(stretch - _MOST_STRETCHES_SKIPPED, 0), stretch)
        costs = cost[earlier] + dropping_before[stretch] - dropping_before[earlier + 1]
        costs += jump_lengths(lasts[earlier], firsts[[stretch]])
        if costs.min() <= cost[stretch]:
            cost[stretch], previous[stretch] = costs.min(), earlier[costs.argmin()]
    kept = [int(np.argmin(cost + dropping_before[-1] - dropping_before[1:]))]
    while previous[kept[-1]] >= 0:
        kept.append(previous[kept[-1]])
    kept.reverse()
    is_dropped[:] = True
    for stretch in kept:
        is_dropped[firsts[stretch] : lasts[stretch] + 1] = False
    origins = lasts[kept[:-1]]
    return is_dropped, origins[jump_lengths(origins, firsts[kept[1:]]) > 0]


def find_false_stays(
    time: np.ndarray, position: np.ndarray, is_at_goal: np.ndarray, arena: ArenaSettings
) -> np.ndarray:
    """A tracker that has no animal may follow the platform. It leaps there, and leaps back.

    Such leaps may be slower than jumps, as the tracker often finds nothing in between.
    """
    lengths, intervals = _lengths(position), np.diff(time)
    is_false, is_away = np.zeros(len(time), bool), ~is_at_goal[:-1] & ~is_at_goal[1:]
    if not is_away.any():
        return is_false
    is_long = lengths > max(SHORTEST_JUMP * arena.size, 3 * np.quantile(lengths[is_away], 0.9))
    is_leap = is_long & (lengths > 2 * np.quantile((lengths / intervals)[is_away], 0.9) * intervals)
    edges = np.flatnonzero(np.diff(is_at_goal, prepend=False, append=False))
    for first, end in edges.reshape(-1, 2):
        if end == len(time):
            continue
        if first == 0:
            is_false[:end] = is_long[end - 1]
        else:
            is_false[first:end] = is_leap[first - 1] and is_leap[end - 1]
    return is_false


def missing_rows(time: np.ndarray, frame_seconds: float | None) -> np.ndarray:
    """How many samples are absent from each interval. Some trackers write no row for a lost one."""
    intervals = np.diff(time)
    if frame_seconds is not None:
        return np.round(intervals / frame_seconds) - 1
    is_gap = find_gaps(time)
    if is_gap.any():
        missing = np.where(is_gap, np.round(intervals / np.median(intervals)) - 1, 0)
        # Times do not show for sure that a row is absent. A few gaps may be just an uneven clock.
        if missing.sum() > 0.1 * len(time):
            return missing
    return np.zeros(len(intervals))


def find_gaps(time: np.ndarray) -> np.ndarray:
    """Which intervals are long, on a clock that is otherwise regular."""
    intervals = np.diff(time)
    if intervals.max() > 2.5 * intervals.min():
        usual = np.median(intervals)
        if np.mean(abs(intervals - usual) < 0.1 * usual) >= 0.7:
            return intervals > 2.5 * usual
    return np.zeros(len(intervals), bool)


def _lengths(position: np.ndarray) -> np.ndarray:
    return np.hypot(*np.diff(position, axis=0).T)
