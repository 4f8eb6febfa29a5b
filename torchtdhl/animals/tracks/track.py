"""How a file's numbers become a track through the arena."""

from collections.abc import Sequence

import numpy as np

from torchtdhl._base.text import counted
from torchtdhl.analysis.arrivals import is_by_a_goal
from torchtdhl.analysis.track import Repairs, Track
from torchtdhl.animals.tracks.labels import Labels
from torchtdhl.animals.tracks.lost import (
    find_false_stays,
    find_gaps,
    find_jumps,
    find_placeholders,
    missing_rows,
)
from torchtdhl.animals.tracks.reading import NO_LIMIT, FileReport, Reading, Samples
from torchtdhl.animals.tracks.units import METRES
from torchtdhl.errors import InputError
from torchtdhl.settings.geometry import distance_outside
from torchtdhl.settings.schema import Settings
from torchtdhl.settings.task import ArenaSettings, Stage
from torchtdhl.settings.values import Point
from torchtdhl.world.protocol import Target, counted_goals, place_goals

# A path is refused if a tenth of it is further outside than this share of the arena's size.
_FAR_OUTSIDE = 0.15
_LONGEST_S = 100_000
_MOST_REPEATED_TIMES = 0.05


class OutsideArena(InputError):
    """It carries the track, as a picture of that shows best what is wrong."""

    def __init__(self, message: str, track: Track) -> None:
        super().__init__(message)
        self.track = track


def goals_of(labels: Labels, settings: Settings, stage: Stage) -> tuple[int, tuple[Target, ...]]:
    """A trial's cue and its goals. If the sheet gives no cue, it is the stage's only one."""
    cue, has_place = labels.get("cue", stage.cues[0]), "goal_x" in labels and "goal_y" in labels
    if cue not in stage.cues or ("cue" not in labels and len(stage.cues) > 1 and not has_place):
        raise InputError(f"the sheet should give its cue, one of {stage.cues}.")
    goals = counted_goals(place_goals(settings, 0, stage, 1), cue)
    if has_place:
        place = (labels["goal_x"], labels["goal_y"])
        if _is_far_outside(settings.arena, np.array([place]), share=1):
            raise InputError(
                f"its goal at {place} is far outside the arena. Give goal_x and goal_y in metres "
                "from the arena's centre."
            )
        reward = goals[0].reward if goals else settings.reward
        goals = [Target(1, cue, place, True, reward, reward)]
    elif any(goal.draw for goal in stage.goals if goal.cue == cue):
        raise InputError("its goal is drawn, so the sheet should give goal_x and goal_y.")
    return cue, tuple(goals)


def as_track(
    source: str,
    samples: Samples,
    reading: Reading,
    settings: Settings,
    goals: Sequence[Point],
    report: FileReport,
) -> Track:
    """The track begins where the animal is first seen.

    Later lost samples are bridged by a straight line, and those at the end take the last place.
    """
    arena = settings.arena
    _check_two_positions(np.isfinite(samples.position).all(axis=1).sum())
    time, raw = _in_rising_order(samples.time, samples.position, report)
    origin = reading.origin or samples.origin or (0.0, 0.0)
    if reading.origin is None and samples.origin is not None:
        report.notes.append(f"the arena's centre is at the stated {origin[0]:g}, {origin[1]:g}.")
    metres = _metres_per_unit(samples.unit, reading, report)
    scale = (metres, -metres if reading.flip_y else metres)
    position = (raw - origin) * scale

    found = np.flatnonzero(np.isfinite(raw).all(axis=1))
    _check_two_positions(len(found))
    placeholders, jumped_to, kept_jumps = 0, np.empty((0, 2)), np.zeros(0, int)
    if reading.jump_speed != NO_LIMIT:
        is_placeholder = find_placeholders(time[found], raw[found], position[found], arena)
        _check_two_positions(np.count_nonzero(~is_placeholder))
        placeholders, found = int(is_placeholder.sum()), found[~is_placeholder]
        is_at_goal = is_by_a_goal(settings, position[found], goals)
        is_false = find_false_stays(time[found], position[found], is_at_goal, arena)
        jumped_to, found = position[found[is_false]], found[~is_false]
        is_jump, origins = find_jumps(time[found], position[found], arena, reading.jump_speed)
        kept_jumps = found[origins]
        # In a wrong unit, every step is a jump. The whole path then shows the mistake.
        if is_jump.any() and not _is_far_outside(arena, position[found], share=0.75):
            _check_two_positions(np.count_nonzero(~is_jump))
            jumped_to, found = np.vstack([jumped_to, position[found[is_jump]]]), found[~is_jump]

    is_lost, absent = np.ones(len(time), bool), missing_rows(time, samples.frame_seconds)
    is_lost[found] = False
    is_bridged = is_lost[:-1] | is_lost[1:] | (absent > 0) | find_gaps(time)
    is_bridged[kept_jumps] = True
    bridged = np.column_stack([np.interp(time, time[found], axis) for axis in raw[found].T])
    seen = slice(found[0], None)
    track = Track(
        source,
        time[seen],
        (bridged[seen] - origin) * scale,
        lost_share=float(1 - len(found) / (len(time[seen]) + absent[seen].sum())),
        repairs=Repairs(
            is_lost[seen],
            is_bridged[seen],
            jumped_to,
            placeholders,
            jumps_kept=len(kept_jumps),
            seconds_cut=float(time[found[0]] - time[0]),
        ),
    )
    if _is_far_outside(arena, track.position, share=0.1):
        (west, south), (east, north) = raw[found].min(axis=0), raw[found].max(axis=0)
        raise OutsideArena(
            f"its path is far outside the arena, which is {arena.size:g} m across. It has x from "
            f"{west:g} to {east:g} and y from {south:g} to {north:g}. Check the unit (--unit or "
            "--scale) and the arena's centre in the file's own numbers (--origin X Y).",
            track,
        )
    return track


def _check_two_positions(count: int | np.integer) -> None:
    if count < 2:
        raise InputError("it has fewer than two samples with a position.")


def _is_far_outside(arena: ArenaSettings, position: np.ndarray, share: float) -> bool:
    """Whether at least `share` of the samples are."""
    distance, limit = distance_outside(arena, position), _FAR_OUTSIDE * arena.size
    return bool(distance.max() > limit and np.quantile(distance, 1 - share) > limit)


def _in_rising_order(
    time: np.ndarray, position: np.ndarray, report: FileReport
) -> tuple[np.ndarray, np.ndarray]:
    """A tracker may write a second row for an event. Of two rows with one time, the last stays."""
    if np.isnan(time).any():
        raise InputError(f"its sample {np.isnan(time).argmax() + 1} has no time.")
    steps = np.diff(time)
    if (steps < 0).any():
        before, after = time[(steps < 0).argmax() :][:2]
        raise InputError(
            f"its times should rise, but {after:g} follows {before:g}. If it holds several "
            "trials, give it a column named trial."
        )
    if time[-1] - time[0] > _LONGEST_S:
        raise InputError(
            f"it lasts from {time[0]:g} s to {time[-1]:g} s. If its times are in another unit, "
            "give --time-unit."
        )
    is_repeated = steps == 0
    if not is_repeated.any():
        return time, position
    moves = np.nan_to_num(np.diff(position, axis=0)).any(axis=1)
    if np.count_nonzero(is_repeated & moves) > _MOST_REPEATED_TIMES * len(time):
        raise InputError(
            f"its times should rise, but {time[is_repeated.argmax()]:g} is repeated, as are "
            "others. If they are rounded, give --frame-rate."
        )
    report.warnings.append(
        f"{counted(int(is_repeated.sum()), 'row')} with the next row's time "
        f"{'is' if is_repeated.sum() == 1 else 'are'} left out."
    )
    is_kept = np.r_[~is_repeated, True]
    return time[is_kept], position[is_kept]


def _metres_per_unit(stated: float | None, reading: Reading, report: FileReport) -> float:
    if reading.scale is not None:
        if stated is not None and not np.isclose(stated, reading.scale, rtol=1e-3):
            report.warnings.append(
                f"positions are read in units of {reading.scale:g} m, not the stated {stated:g} m."
            )
        return reading.scale
    if reading.unit is None:
        return stated or 1.0
    given = METRES[reading.unit]
    if stated is not None and not np.isclose(given, stated):
        raise InputError(
            f"it gives positions in units of {stated:g} m, not of {given:g} m. If the file is "
            "wrong, give --scale."
        )
    return given
