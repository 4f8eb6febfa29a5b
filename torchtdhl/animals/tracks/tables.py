"""Take the trials out of a table: choose a path, cut it into trials, and read the numbers."""

import re
from dataclasses import replace
from itertools import pairwise

import numpy as np

from torchtdhl.animals.tracks.cells import LOST, Rows, checked_rows, column_cells, numbers
from torchtdhl.animals.tracks.clock import (
    CLOCK_TIMES,
    Clock,
    NoFrameRate,
    is_clock_time,
    read_times,
    seconds_of,
)
from torchtdhl.animals.tracks.columns import (
    FRAME_RATES,
    FRAMES,
    TIME_WORDS,
    TIMES,
    Column,
    TrackedPoint,
    find_column,
    find_points,
    listed,
    named_column,
    parse_title,
)
from torchtdhl.animals.tracks.layouts import HOW_TO_NAME_COLUMNS, Table, is_sample
from torchtdhl.animals.tracks.lost import USUAL_LIKELIHOOD, lose_unlikely
from torchtdhl.animals.tracks.reading import FileReport, Reading, Samples
from torchtdhl.animals.tracks.renaming import renamed
from torchtdhl.animals.tracks.rows import choose_rows, cut_into_trials
from torchtdhl.animals.tracks.units import METRES, PIXELS, need_scale
from torchtdhl.errors import InputError

Points = tuple[TrackedPoint, ...]


def table_trials(table: Table, reading: Reading, report: FileReport) -> list[Samples]:
    """Trials may lie side by side, or one under another, after a new header or with new labels."""
    trials = []
    for rows in _under_each_header(table):
        trials += _TableReader(replace(table, rows=rows), reading, report).trials()
    return trials


def _under_each_header(table: Table) -> list[Rows]:
    if table.titles not in table.rows or not any(table.titles):
        return [table.rows]
    headers = [index for index, row in enumerate(table.rows) if row == table.titles]
    return [table.rows[above + 1 : end] for above, end in pairwise([-1, *headers, len(table.rows)])]


class _TableReader:
    def __init__(self, table: Table, reading: Reading, report: FileReport) -> None:
        self.table, self.reading, self.report = table, reading, report
        self.columns, self.rows = _columns_and_samples(table)
        keys = [column.key for column in self.columns]
        self.frames = next((keys.index(key) for key in FRAMES if key in keys), None)

    def trials(self) -> list[Samples]:
        if self._is_side_by_side():
            return [
                self._samples(_until_padding(self.rows, point), point, point.time)
                for point in self._points()
            ]
        if self.reading.columns is not None:
            points, time = self._given_columns(self.reading.columns)
        elif self._points_have_own_times():
            points, time = self._points(), self._points()[0].time
        else:
            points, time = self._points(), self._time_column()
        rows = self.rows
        if time is not None or self.frames is not None:
            rows = _without_blanks(rows)
        clock = self.frames if time is None else time
        rows, point = choose_rows(self.columns, rows, points, clock, self.reading, self.report)
        if self._points_have_own_times():
            time = point.time
        self._say_which_columns(point, time)
        titles = renamed(self.table.titles, self.reading, self.report)
        return [
            replace(self._samples(trial_rows, point, time), labels=labels)
            for trial_rows, labels in cut_into_trials(titles, rows, self.report)
        ]

    def _points(self) -> Points:
        return self.table.points or find_points(tuple(self.table.titles))

    def _points_have_own_times(self) -> bool:
        points = self._points()
        if self.reading.columns or len(points) < 2:
            return False
        return all(point.time is not None for point in points)

    def _is_side_by_side(self) -> bool:
        """As Actimetrics has its trials: x, y, t, x, y, t and so on."""
        if not self._points_have_own_times():
            return False
        return all(re.fullmatch(r"(trial)?[\W\d_]*", p.name.lower()) for p in self._points())

    def _given_columns(self, names: tuple[str, str, str]) -> tuple[Points, int | None]:
        self.report.used_options.add("columns")
        x, y = self._given_column(names[1]), self._given_column(names[2])
        known = [point for point in self._points() if (point.x, point.y) == (x, y)]
        point = TrackedPoint("", x, y, known[0].confidence if known else None, preference=0)
        time = None if names[0].lower() == "none" else self._given_column(names[0])
        if len({time, x, y}) < 3:
            raise InputError("--columns names one of its columns twice.")
        if time is not None and time == self.frames:
            time = None
        return (point,), time

    def _given_column(self, name: str) -> int:
        index = named_column(self.table.titles, name)
        if index is not None:
            return index
        if name.isdecimal() and 1 <= int(name) <= len(self.columns):
            return int(name) - 1
        found = listed(self.table.titles) or f"numbered from 1 to {len(self.columns)}"
        raise InputError(f"it has no single column {name!r}. Its columns are {found}.")

    def _time_column(self) -> int | None:
        if self.reading.time_unit == "frames" and self.frames is not None:
            return None
        if (usual := find_column(self.columns, TIMES)) is not None:
            return usual
        others = [index for index in range(len(self.columns)) if self._may_be_times(index)]
        if len(others) > 1:
            titles = listed([self.table.titles[index] for index in others])
            raise InputError(f"its times could be in any of {titles}. {HOW_TO_NAME_COLUMNS}")
        return others[0] if others else None

    def _may_be_times(self, index: int) -> bool:
        column, cells = self.columns[index], column_cells(self.rows[:1000], index)
        cells = [cell for cell in cells if cell.lower() not in LOST]
        has_name_of_time = TIME_WORDS.intersection(column.words) or column.time_unit
        if len(set(cells)) < 2 or index == self.frames or column.time_unit == "frames":
            return False
        if not has_name_of_time and not is_clock_time(cells[0]):
            return False
        try:
            steps = np.diff(read_times(cells)[0])
        except InputError:
            return False
        # Intervals between samples go up and down, and the time in a zone mostly stands still.
        return bool(np.mean(steps < 0) < 0.1 and np.mean(steps > 0) > 0.3)

    def _samples(self, rows: Rows, point: TrackedPoint, time: int | None) -> Samples:
        x, y = self.columns[point.x], self.columns[point.y]
        if x.unit in METRES and y.unit in METRES and METRES[x.unit] != METRES[y.unit]:
            raise InputError(f"its columns {x.title!r} and {y.title!r} have different units.")
        unit = self.table.unit or METRES.get(x.unit) or METRES.get(y.unit)
        if unit is None and (self.table.in_pixels or x.unit in PIXELS):
            need_scale(self.reading.scale or self.reading.unit)
        position = np.column_stack(
            [numbers(column_cells(rows, point.x), "x"), numbers(column_cells(rows, point.y), "y")]
        )
        if len(rows) < 2:
            return Samples(np.zeros(len(rows)), position)
        if point.confidence is not None:
            self._lose_unlikely(position, rows, point.confidence)
        try:
            seconds, frame_seconds = seconds_of(self._clock(rows, time), self.reading, self.report)
        except NoFrameRate:
            if time is not None or self.table.points:
                raise
            raise InputError(
                f"none of its columns, {listed(self.table.titles)}, is known as times. If one has "
                "them, give --columns TIME X Y and --time-unit. If each row is a frame of a "
                "video, give the frames per second, with --frame-rate."
            ) from None
        return Samples(seconds, position, unit, self.table.origin, frame_seconds)

    def _lose_unlikely(self, position: np.ndarray, rows: Rows, index: int) -> None:
        column, cells = self.columns[index], column_cells(rows, index)
        is_likelihood = "likelihood" in column.key or _are_simbas_likelihoods(column, cells)
        if is_likelihood or self.reading.likelihood is not None:
            confidence = numbers(cells, column.title)
            lose_unlikely(position, confidence, is_likelihood, self.reading, self.report)

    def _clock(self, rows: Rows, time: int | None) -> Clock:
        frames, rate = np.arange(len(rows), dtype=float), self.table.frame_rate
        if self.frames is not None and (time is None or self.reading.frame_rate):
            frames = numbers(column_cells(rows, self.frames), "frame")
        rate_column = find_column(self.columns, FRAME_RATES)
        if rate_column is not None:
            stated = numbers(column_cells(rows, rate_column), "fps")
            rate = float(stated[stated > 0][0]) if (stated > 0).any() else rate
        if time is None:
            return Clock(frames, frame_rate=rate)
        column = self.columns[time]
        times, were_clock_times = read_times(column_cells(rows, time))
        unit = CLOCK_TIMES if were_clock_times else column.time_unit
        if unit is None and column.unit and not self.reading.time_unit:
            self.report.warnings.append(
                f"{column.title!r} is read as seconds. If it is not, give --time-unit."
            )
        return Clock(frames, times, unit, rate, may_be_frames=column.key not in TIMES)

    def _say_which_columns(self, point: TrackedPoint, time: int | None) -> None:
        """Unless they are just time, x and y, or the user named them."""
        clock = self.frames if time is None else time
        chosen = [self.columns[index] for index in (clock, point.x, point.y) if index is not None]
        if self.reading.columns or [column.key for column in chosen] == ["time", "x", "y"]:
            return
        *times, x, y = (repr(column.title) for column in chosen)
        self.report.notes.append(
            f"x and y are {x} and {y}, and the time is {times[0] if times else 'the row number'}."
        )


def _are_simbas_likelihoods(column: Column, cells: list[str]) -> bool:
    """SimBA names them `part_p`. So short a name could mean anything, so the values must fit."""
    if len(column.words) < 2 or column.words[-1] != "p":
        return False
    try:
        values = numbers(cells, column.title)
    except InputError:
        return False
    return bool(not (values > 1).any() and np.mean(values >= USUAL_LIKELIHOOD) > 0.25)


def _columns_and_samples(table: Table) -> tuple[list[Column], Rows]:
    """A row of units under the names gives the columns their units."""
    columns, rows = list(map(parse_title, table.titles)), table.rows
    first = next((index for index, row in enumerate(rows) if any(row)), None)
    if first is not None and not is_sample(rows[first]):
        for index, cell in enumerate(rows[first][: len(columns)]):
            if unit := cell.strip("()[] ").lower():
                columns[index] = columns[index]._replace(unit=unit)
        rows = rows[first + 1 :]
    return columns, checked_rows(rows, len(columns))


def _without_blanks(rows: Rows) -> Rows:
    """Where a row is not itself a frame, an empty one means nothing, nor does a first of dashes."""
    rows = [row for row in rows if any(row)]
    if rows and all(cell.lower() in LOST for cell in rows[0]):
        return rows[1:]
    return rows


def _until_padding(rows: Rows, point: TrackedPoint) -> Rows:
    """A trial that is shorter than its neighbours is filled up with empty cells or zeros."""
    assert point.time is not None
    rows = _without_blanks(rows)
    times = column_cells(rows, point.time)
    while times and (times[-1].lower() in LOST or not times[-1].strip("0.,")):
        times.pop()
    return rows[: len(times)]
