"""Read a table that has a row of measures for each trial, in place of tracks."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from torchtdhl._base.text import from_csv
from torchtdhl.analysis.path_measures import MEASURES
from torchtdhl.animals.tracks.cells import (
    LINES_SEARCHED,
    MAX_BYTES,
    Rows,
    checked_rows,
    column_cells,
    numbers,
    read_pages,
)
from torchtdhl.animals.tracks.clock import read_times
from torchtdhl.animals.tracks.columns import Column, find_points, listed, parse_title, squash
from torchtdhl.animals.tracks.labels import label_columns
from torchtdhl.animals.tracks.layouts import is_sample
from torchtdhl.animals.tracks.reading import FileReport, Reading
from torchtdhl.animals.tracks.sheet import (
    choose_label_columns,
    how_columns_were_read,
    labels_in_row,
)
from torchtdhl.animals.tracks.units import METRES, SECONDS, TIME_UNITS
from torchtdhl.errors import InputError, first_line
from torchtdhl.storage.tables import check_parquet

# Besides a measure's own name. They are without spaces, case or a unit.
_OTHER_NAMES = {
    "latency_s": "latency escapelatency latencytoplatform latencytogoal timetoplatform timetogoal",
    "duration_s": "duration trialduration",
    "path_length_m": "pathlength distance totaldistance distancemoved distancetravelled "
    "distancetraveled swimdistance",
    "speed_m_per_s": "speed meanspeed swimspeed velocity meanvelocity",
    "mean_distance_m": "meandistance proximity",
    "near_wall_s": "nearwall timenearwall",
    "crossings": "platformcrossings",
}
_MEASURE_NAMED = {name: measure for measure, more in _OTHER_NAMES.items() for name in more.split()}
_OWN_NAMES = {squash(measure): measure for measure in MEASURES}
_USED_LABELS = ("animal", "group", "stage", "session", "trial", "probe")
# `measure` writes these too, and they need no remark.
_PASSED_OVER = ("source", "cue", "lostshare")


def read_measure_table(path: Path, reading: Reading, report: FileReport) -> pd.DataFrame | None:
    """None if the file is no such table, and so may be a track."""
    rows = _rows_of(path)
    first = next(
        (index for index, row in enumerate(rows[:LINES_SEARCHED]) if _is_header(row)), None
    )
    if first is None:
        return None
    try:
        return _table(rows[first], rows[first + 1 :], reading, report).assign(source=str(path))
    except InputError as error:
        raise InputError(f"The table {path} cannot be used: {error}") from None


def _rows_of(path: Path) -> Rows:
    if path.suffix.lower() == ".parquet":
        return _parquet_rows(path)
    try:
        pages = read_pages(path, _is_header)
    except (InputError, OSError):
        return []
    tables = [page.rows for page in pages if any(map(_is_header, page.rows[:LINES_SEARCHED]))]
    if len(tables) > 1:
        raise InputError(f"{path} has measures on {len(tables)} sheets. Put them on one.")
    return [row for rows in tables for row in rows if any(row)]


def _parquet_rows(path: Path) -> Rows:
    check_parquet()
    if path.stat().st_size > MAX_BYTES:
        raise InputError(f"{path} is over the limit of {MAX_BYTES / 1e6:g} MB.")
    try:
        table = pd.read_parquet(path)
    except Exception as error:
        raise InputError(f"{path} cannot be read ({first_line(error)}).") from None
    rows = [["" if pd.isna(cell) else str(cell) for cell in row] for row in table.to_numpy(object)]
    return [list(map(str, table.columns)), *rows]


def _measure_in(title: str) -> str | None:
    return _OWN_NAMES.get(squash(title)) or _MEASURE_NAMED.get(parse_title(title).key)


def _is_header(row: list[str]) -> bool:
    """A track may have a speed and a label too, but it also has an x and a y."""
    if len(row) < 2 or is_sample(row) or not any(map(_measure_in, row)):
        return False
    if any(point.name.lower() not in ("goal", "start") for point in find_points(tuple(row))):
        return False
    return bool({"animal", "session"} & set(label_columns(row).values()))


def _table(titles: list[str], rows: Rows, reading: Reading, report: FileReport) -> pd.DataFrame:
    columns = list(map(parse_title, titles))
    if rows and not any(character.isdigit() for character in "".join(rows[0])):
        for index, cell in enumerate(rows[0][: len(columns)]):
            if cell.strip("-"):
                columns[index] = columns[index]._replace(unit=cell.strip("()[] ").lower())
        rows = rows[1:]
    rows = checked_rows(rows, len(titles))
    if not rows:
        raise InputError("it has no trials.")
    found = choose_label_columns(titles, rows)
    labels = {label: index for label, index in found.items() if label in _USED_LABELS}
    for label in ("animal", "session"):
        if label not in labels:
            raise InputError(f"it has no column for the {label}, among {listed(titles)}.")
    table = pd.DataFrame(
        [
            labels_in_row(list(map(from_csv, row)), labels, f"trial {number} in it")
            for number, row in enumerate(rows, start=1)
        ],
        columns=list(_USED_LABELS),
    )
    used, remarks = [i for i, title in enumerate(titles) if squash(title) in _PASSED_OVER], []
    for index, column in enumerate(columns):
        if (measure := _measure_in(column.title)) is None:
            continue
        if measure in table:
            raise InputError(f"two of its columns could be {measure}. Rename one.")
        if (factor := _factor(measure, column, reading, report)) is None:
            remarks.append(f"{column.title!r} needs a unit, as in '{column.name} (cm)', or --unit.")
            continue
        table[measure] = _values(column_cells(rows, index), column.title, factor)
        used.append(index)
        if squash(column.title) != squash(measure):
            remarks.append(f"{column.title!r} is read as {measure}.")
    if remark := " ".join(filter(None, [*remarks, how_columns_were_read(titles, labels, used)])):
        report.warnings.append(remark)
    return table


def _factor(measure: str, column: Column, reading: Reading, report: FileReport) -> float | None:
    """From the column's unit to the measure's. None for a length in no known unit."""
    if squash(column.title) == squash(measure):
        return 1.0
    is_speed = measure == "speed_m_per_s"
    if is_speed or measure.endswith("_m"):
        length, _, time = column.unit.partition("/")
        if not column.unit and (reading.unit or reading.scale):
            report.used_options.add("unit" if reading.unit else "scale")
            return METRES[reading.unit] if reading.unit else reading.scale
        if length not in METRES or (is_speed and TIME_UNITS.get(time) not in SECONDS):
            return None
        return METRES[length] / (SECONDS[TIME_UNITS[time]] if is_speed else 1)
    if not measure.endswith("_s"):
        return 1.0
    unit = TIME_UNITS.get(column.unit, column.unit)
    if reading.time_unit:
        report.used_options.add("time_unit")
        unit = reading.time_unit
    if unit and ":" not in unit and unit not in SECONDS:
        raise InputError(f"{column.title!r} should be in {', '.join(SECONDS)}, not in {unit}.")
    return SECONDS.get(unit, 1.0)


def _values(cells: list[str], title: str, factor: float) -> np.ndarray:
    if len({":" in cell for cell in cells if any(map(str.isdigit, cell))}) > 1:
        raise InputError(f"its column {title!r} has both numbers and clock times.")
    if any(":" in cell for cell in cells):
        # Each of these stands alone, and is not part of a running clock.
        return np.array([read_times([cell])[0][0] for cell in cells])
    with_commas = [cell for cell in cells if "," in cell]
    could_be_thousands = all(re.fullmatch(r"[1-9]\d{0,2},\d{3}", cell) for cell in with_commas)
    if with_commas and could_be_thousands and any(re.fullmatch(r"\d{3}", cell) for cell in cells):
        raise InputError(
            f"its column {title!r} has {with_commas[0]!r}. Save it without thousands separators."
        )
    values = numbers(cells, repr(title), row_name="trial") * factor
    if (values < 0).any():
        raise InputError(
            f"its column {title!r} has {cells[int((values < 0).argmax())]}, which is below zero. "
            "Leave the cell of a missing trial empty."
        )
    return values
