"""Each sample's time in seconds, from numbers in any unit, frames, clock times or dates."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchtdhl.animals.tracks.cells import LOST, numbers
from torchtdhl.animals.tracks.reading import FileReport, Reading
from torchtdhl.animals.tracks.units import SECONDS
from torchtdhl.errors import InputError

CLOCK_TIMES = "clock times"
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d")
_CLOCK_TIME = re.compile(
    r"(?:(?P<date>\d[^:]*?)[ T_]+)?(?:(?P<hours>\d+):)?(?P<minutes>\d+):"
    r"(?P<seconds>\d\d?(?:[.,]\d*)?) ?(?P<half_day>[AaPp][Mm])?"
)
# Samples that are further apart than these, in no stated unit, are doubted and refused.
_DOUBTFUL_INTERVAL_S, _LONGEST_INTERVAL_S = 3, 10
_RATE_TOLERANCE = 0.02


class Clock(NamedTuple):
    """What a file has for telling one trial's time."""

    # The frames' numbers, or else the rows'.
    frames: np.ndarray
    times: np.ndarray | None = None
    # What the file states: a key of SECONDS, "frames" or CLOCK_TIMES, and the frames per second.
    unit: str | None = None
    frame_rate: float | None = None
    # Whether `times` are frames if they are whole numbers and a frame rate is given.
    may_be_frames: bool = False


class NoFrameRate(InputError):
    """The samples are frames, and nothing says how long one lasts."""


def is_clock_time(cell: str) -> bool:
    return ":" in cell and bool(_ISO_DATE.match(cell) or _CLOCK_TIME.fullmatch(cell))


def read_times(cells: list[str]) -> tuple[np.ndarray, bool]:
    """The values, and whether they were clock times or dates, which are now seconds."""
    first = next((cell for cell in cells if cell.lower() not in LOST), "")
    if ":" not in first:
        return numbers(cells, "time"), False
    if not _ISO_DATE.match(first):
        return _clock_seconds(cells), True
    dates = pd.to_datetime(pd.Series(cells), format="ISO8601", utc=True, errors="coerce")
    return ((dates - dates.min()).dt.total_seconds()).to_numpy(float), True


def _clock_seconds(cells: list[str]) -> np.ndarray:
    """A date such as 01/02/2024 may be either of two days, so only its changes count."""
    seconds, passed = np.full(len(cells), np.nan), 0.0
    last, last_date = None, None
    for index, cell in enumerate(cells):
        if cell.lower() in LOST:
            continue
        if not (found := _CLOCK_TIME.fullmatch(cell)):
            raise InputError(
                f"sample {index + 1} has the time {cell[:40]!r}, which is not like 1:02:03.5."
            )
        hours = int(found["hours"] or 0)
        if found["half_day"]:
            hours = hours % 12 + (12 if found["half_day"].lower() == "pm" else 0)
        now = 3600 * hours + 60 * int(found["minutes"]) + float(found["seconds"].replace(",", "."))
        # The clock starts again at midnight, or on the hour if it shows no hours.
        period = 86_400 if found["hours"] else 3600
        if last is not None and last - now > 0.9 * period:
            passed += period
        elif last is not None and found["date"] != last_date:
            raise InputError(f"its date changes at sample {index + 1}, in the middle of a trial.")
        seconds[index], last, last_date = passed + now, now, found["date"]
    return seconds


def seconds_of(
    clock: Clock, reading: Reading, report: FileReport
) -> tuple[np.ndarray, float | None]:
    """The samples' times and, if they are frames, the seconds from one sample to the next."""
    if reading.time_unit == "frames" and clock.unit != CLOCK_TIMES:
        report.used_options.add("time_unit")
    if clock.times is None:
        return _at_frame_rate(clock.frames, clock, reading, report)
    unit = _unit(clock, clock.times, reading, report)
    if unit == "frames":
        return _at_frame_rate(clock.times, clock, reading, report)
    if unit is None:
        _check_that_they_are_seconds(clock.times, report)
    time = clock.times * SECONDS.get(unit or "s", 1.0)
    if reading.frame_rate and _is_at_rate(time, clock.frames, reading.frame_rate):
        report.used_options.add("frame_rate")
        if (np.diff(time) == 0).any():
            # The file's times are rounded too coarsely to tell its frames apart.
            return _at_frame_rate(clock.frames, clock, reading, report)
    return time, None


def _unit(clock: Clock, times: np.ndarray, reading: Reading, report: FileReport) -> str | None:
    if clock.unit == CLOCK_TIMES:
        if reading.time_unit == "s":
            report.used_options.add("time_unit")
        return "s"
    if reading.time_unit:
        report.used_options.add("time_unit")
        if clock.unit not in (None, reading.time_unit):
            report.notes.append(f"the times are read in {reading.time_unit}, not in {clock.unit}.")
        return reading.time_unit
    if clock.unit is not None:
        return clock.unit
    are_whole = bool((times == np.round(times)).all())
    look_like_frames = clock.may_be_frames and are_whole and np.median(np.diff(times)) == 1
    if reading.frame_rate is None:
        if look_like_frames:
            report.warnings.append(
                "the times go up by 1, and are read as seconds. If they count frames, give "
                "--frame-rate."
            )
        return None
    if look_like_frames:
        return "frames"
    for unit in ("s", "ms", "us"):
        if _is_at_rate(times * SECONDS[unit], clock.frames, reading.frame_rate):
            if unit != "s":
                report.notes.append(f"the times are read in {unit}, which fits --frame-rate.")
            return unit
    return None


def _is_at_rate(time: np.ndarray, frames: np.ndarray, rate: float) -> bool:
    """Over the whole trial, as times may be rounded, or at its usual step, as rows may be lost."""
    with np.errstate(divide="ignore", invalid="ignore"):
        whole = np.ptp(time) / np.ptp(frames)
        usual = np.median(np.diff(time) / np.diff(frames))
    return any(abs(frame_seconds * rate - 1) < _RATE_TOLERANCE for frame_seconds in (whole, usual))


def _at_frame_rate(
    frames: np.ndarray, clock: Clock, reading: Reading, report: FileReport
) -> tuple[np.ndarray, float | None]:
    rate = reading.frame_rate or clock.frame_rate
    if rate is None:
        raise NoFrameRate("its times count frames. Give the frames per second, with --frame-rate.")
    if reading.frame_rate is None:
        report.notes.append(f"the frames are read at the stated {rate:g} per second.")
    else:
        report.used_options.add("frame_rate")
        if clock.frame_rate and not np.isclose(rate, clock.frame_rate, rtol=1e-3):
            report.warnings.append(
                f"the frames are read at {rate:g} per second, not at the stated "
                f"{clock.frame_rate:g}."
            )
    steps = np.diff(frames)
    return frames / rate, float(steps[steps > 0].min() / rate) if (steps > 0).any() else None


def _check_that_they_are_seconds(times: np.ndarray, report: FileReport) -> None:
    interval = np.median(np.diff(times))
    if interval > _LONGEST_INTERVAL_S:
        raise InputError(
            f"its times run from {times[0]:g} to {times[-1]:g}, in steps of {interval:g}. Say what "
            "they count, for example with --time-unit ms."
        )
    if interval >= _DOUBTFUL_INTERVAL_S:
        report.warnings.append(
            f"the samples are read as {interval:g} seconds apart. If not, give --time-unit."
        )
