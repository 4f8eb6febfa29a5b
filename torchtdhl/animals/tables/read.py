"""Take the trials out of a table of measures, whatever its shape."""

import math
import re
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from torchtdhl._base.text import counted, from_csv
from torchtdhl.analysis.paths import table_row
from torchtdhl.animals.tables.names import measure_column, measure_named, summary_names
from torchtdhl.animals.tables.shapes import MeasureTable, ValueColumn
from torchtdhl.animals.tables.values import (
    SHARES,
    as_numbers,
    decimal_marks,
    factor_of,
    without_false_hours,
    without_thousands,
)
from torchtdhl.animals.tracks.cells import Rows, check_width, column_cells
from torchtdhl.animals.tracks.columns import Column, listed, squash
from torchtdhl.animals.tracks.labelled_rows import HOW_TO_RENAME, LabelledRows
from torchtdhl.animals.tracks.labels import Labels, label_columns
from torchtdhl.animals.tracks.reading import FileReport, Reading
from torchtdhl.errors import InputError

_USED_LABELS = ("animal", "group", "stage", "session", "trial", "cue", "probe")
# `measure` writes these too, and they need no remark.
_PASSED_OVER = ("source", "lostshare")
_OVER_A_LIMIT = re.compile(r"(?:>=?|≥)\s*(.+)|(.+?)\s*\+")
_TIME_OUT_WORDS = {"timeout", "timedout", "notfound", "nf", "dnf", "fail", "failed", "max"}


@dataclass
class MeasuredTrial:
    """A trial that is known only by its measures."""

    labels: Labels
    measures: dict[str, float] = field(default_factory=dict)
    # Times that the table gives as shares of the trial's duration.
    shares_of_time: dict[str, float] = field(default_factory=dict)
    # Whether its latency is written like `>60` or `timeout`.
    is_marked_as_time_out: bool = False

    def row(self) -> dict[str, Any]:
        return table_row(self.labels, self.measures)


def table_trials(table: MeasureTable, reading: Reading, report: FileReport) -> list[MeasuredTrial]:
    return _TableReader(table, reading, report).trials()


class _TableReader:
    def __init__(self, table: MeasureTable, reading: Reading, report: FileReport) -> None:
        self._table, self._reading, self._report = table, reading, report
        self._remarks: list[str] = []
        self._units: list[str] = []
        self._rows = self._rows_of_trials()
        # Each has a trial for every row. A long table has one such list, and a wide one many.
        self._trials: dict[str, list[MeasuredTrial]] = {}
        self._used = {i for i, title in enumerate(table.titles) if squash(title) in _PASSED_OVER}

    def trials(self) -> list[MeasuredTrial]:
        table = self._table
        places = {value.place for value in table.values}
        titles = ["" if index in places else title for index, title in enumerate(table.titles)]
        labelled = LabelledRows(titles, self._rows, _USED_LABELS)
        labelled.check_for_slips(self._used)
        values = [value for value in table.values if any(column_cells(self._rows, value.place))]
        for value in values:
            self._trials.setdefault(
                repr(value.labels), [MeasuredTrial(row | value.labels) for row in labelled.labels]
            )
        for (measure, column), of_measure in self._by_measure(values).items():
            self._read_measure(measure, column, of_measure)
        rows = list(zip(*self._trials.values(), strict=True))
        if table.shape and "animal" in labelled.columns:
            rows = self._rows_of_animals(rows, labelled.labels)
        trials = [trial for row in rows for trial in row]
        if not any(trial.measures or trial.shares_of_time for trial in trials):
            raise InputError(" ".join(["it has no values of a measure.", *self._remarks]))
        if not any("animal" in trial.labels for trial in trials):
            raise InputError(
                f"it has no column for the animal, among {listed(table.titles)}. {HOW_TO_RENAME}"
            )
        if sentences := self._remarks + labelled.how_they_were_read(self._used):
            self._report.warnings.append(" ".join(sentences))
        return trials

    def _rows_of_animals(self, rows: list[Any], labels: list[Labels]) -> list[Any]:
        """In a wide table, a row with no name holds means. An animal should have one row."""
        named = [row for row, label in zip(rows, labels, strict=True) if "animal" in label]
        if len(named) < len(rows):
            self._remarks.append(
                f"Left out {counted(len(rows) - len(named), 'row')} with no animal."
            )
        counts = Counter(tuple(label.items()) for label in labels if "animal" in label)
        if repeated := [dict(label)["animal"] for label in counts if counts[label] > 1]:
            self._remarks.append(
                f"Several rows are named {listed(repeated)}, and count as one animal's trials. If "
                "another column tells animals apart, add it, as by --rename Cage=animal."
            )
        return named

    def _rows_of_trials(self) -> Rows:
        """Without a row of units, rows that sum others up, and notes."""
        titles, rows = self._table.titles, [list(map(from_csv, row)) for row in self._table.rows]
        labels = label_columns(titles)
        if rows and not re.search(r"\d", "".join(rows[0])):
            has_labels = any(cell.strip("-") for i, cell in enumerate(rows[0]) if i in labels)
            if not has_labels or not self._table.shape:
                self._units, rows = [cell.strip("()[] -").lower() for cell in rows[0]], rows[1:]
        check_width(rows, len(titles))
        who_or_when = [i for i in labels if labels[i] in ("animal", "session", "trial")]
        summaries = summary_names([c for i in {0, *who_or_when} for c in column_cells(rows, i)])
        kept, left_out = [], []
        for row in rows:
            named = [row[i] for i in (0, *who_or_when) if i < len(row) and row[i] in summaries]
            if named or (len(titles) > 2 and sum(map(bool, row)) == 1):
                left_out.append(named[0] if named else next(filter(None, row)))
            elif row[: len(titles)] == titles or label_columns(row).items() & labels.items():
                raise InputError("it has a second row of titles. Keep one table in a file.")
            else:
                kept.append(row)
        if left_out:
            self._remarks.append(
                f"Left out {counted(len(left_out), 'row')} of no animal's trials: "
                f"{listed(list(dict.fromkeys(left_out)), most=8)}."
            )
        if not kept:
            raise InputError("it has no trials.")
        return kept

    def _by_measure(self, values: list[ValueColumn]) -> dict[tuple[str, Column], list[ValueColumn]]:
        found: dict[tuple[str, Column], list[ValueColumn]] = {}
        taken = set()
        for value in values:
            title = value.measure_title
            if not measure_named(title):
                # At most, the title has a unit.
                title = f"{self._what_cells_hold()} {title}".strip()
            measure, column = measure_named(title), measure_column(title)
            if measure is None:
                raise InputError(f"the unit of {title!r} is unclear.")
            if value.place < len(self._units) and self._units[value.place]:
                column = column._replace(unit=self._units[value.place])
            if any(cell.endswith("%") for cell in column_cells(self._rows, value.place)):
                column = column._replace(unit="%")
            if (measure, repr(value.labels)) in taken:
                raise InputError(
                    f"both {self._table.titles[value.place]!r} and an earlier column could be "
                    f"{measure}. {HOW_TO_RENAME}"
                )
            taken.add((measure, repr(value.labels)))
            found.setdefault((measure, column), []).append(value)
        return found

    def _what_cells_hold(self) -> str:
        if self._reading.cells is not None:
            self._report.used_options.add("cells")
            return self._reading.cells
        if self._table.heading:
            return self._table.heading
        remark = "Its cells are taken to be latencies. If they are not, give --cells."
        if remark not in self._remarks:
            self._remarks.append(remark)
        return "latency"

    def _read_measure(self, measure: str, column: Column, values: list[ValueColumn]) -> None:
        factor = factor_of(measure, column, self._reading, self._report)
        if factor is None:
            unit = "cm/s" if measure == "speed_m_per_s" else "cm"
            self._remarks.append(
                f"{column.title!r} needs a unit, as in '{column.name} ({unit})', or --unit."
            )
            return
        trials = [trial for value in values for trial in self._trials[repr(value.labels)]]
        cells = [cell for value in values for cell in column_cells(self._rows, value.place)]
        has_percent_signs = any(cell.endswith("%") for cell in cells)
        cells = [cell.removesuffix("%").strip() for cell in cells]
        cells = without_false_hours(cells, column.title, self._remarks)
        if measure == "latency_s":
            cells = list(map(_without_time_out_mark, cells, trials))
        if measure != "speed_m_per_s" and column.unit != "%":
            marks = decimal_marks([cell for row in self._rows for cell in row])
            cells = without_thousands(cells, column.title, factor, marks, self._remarks)
        numbers = np.concatenate(
            [
                as_numbers(list(of_column), measure, self._table.titles[value.place], factor)
                for value, of_column in zip(
                    values, np.reshape(cells, (len(values), -1)).tolist(), strict=True
                )
            ]
        )
        if (
            column.unit == "%"
            and not has_percent_signs
            and 0 < np.nanmax(numbers, initial=0) <= 0.01
        ):
            # A spreadsheet shows 0.45 as 45%.
            self._remarks.append(f"{column.title!r} has no value over 1, so 1 is read as 100%.")
            numbers = 100 * numbers
        if measure in SHARES or column.unit == "%":
            numbers = self._as_shares(numbers, measure, column)
        is_share_of_time = column.unit == "%" and measure not in SHARES
        for trial, number in zip(trials, numbers.tolist(), strict=True):
            (trial.shares_of_time if is_share_of_time else trial.measures)[measure] = number
        if self._table.shape:
            self._remarks.insert(0, f"It has {measure}, with {self._table.shape}.")
        elif squash(column.title) != squash(measure) or column.unit == "%":
            self._remarks.append(f"{column.title!r} is read as {measure}.")

    def _as_shares(self, numbers: np.ndarray, measure: str, column: Column) -> np.ndarray:
        """A path's efficiency may be a little over 1, where a tracker smooths the path."""
        highest = np.nanmax(numbers, initial=0)
        if column.unit != "%" and 10 < highest <= 100:
            self._remarks.append(
                f"{column.title!r} goes up to {highest:g}, and is read as percent."
            )
            return numbers / 100
        if highest > 1.5 and column.unit != "%":
            self._remarks.append(
                f"{column.title!r} goes up to {highest:g}, but {measure} only to 1."
            )
        return numbers


def _without_time_out_mark(cell: str, trial: MeasuredTrial) -> str:
    if over := _OVER_A_LIMIT.fullmatch(cell):
        trial.is_marked_as_time_out = True
        return over[1] or over[2]
    if squash(cell) in _TIME_OUT_WORDS:
        trial.is_marked_as_time_out = True
        return ""
    return cell


def is_known(trial: MeasuredTrial, measure: str) -> bool:
    return not math.isnan(trial.measures.get(measure, math.nan))
