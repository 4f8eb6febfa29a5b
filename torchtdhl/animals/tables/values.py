"""The cells of one measure, as numbers in that measure's own unit."""

import math
import re

import numpy as np

from torchtdhl.analysis.path_measures import SHARE_OF
from torchtdhl.animals.tracks.cells import numbers
from torchtdhl.animals.tracks.clock import read_times
from torchtdhl.animals.tracks.columns import Column, squash
from torchtdhl.animals.tracks.labels import TRUTH_VALUES
from torchtdhl.animals.tracks.reading import FileReport, Reading
from torchtdhl.animals.tracks.units import METRES, SECONDS, TIME_UNITS
from torchtdhl.errors import InputError

SHARES = ("reached", "path_efficiency", *SHARE_OF.values())
# No trial's path has so many metres, and hardly any trial so many seconds.
_FAR_TOO_MUCH = 1000


def factor_of(measure: str, column: Column, reading: Reading, report: FileReport) -> float | None:
    """From the column's unit to the measure's. None for a length in no known unit."""
    if column.unit == "%":
        if measure not in SHARES and not measure.startswith(("quadrant", "near_wall")):
            raise InputError(f"{column.title!r} is a percentage, which {measure} cannot be.")
        return 0.01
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
    if measure.endswith("_deg") and column.unit.startswith("rad"):
        return math.degrees(1)
    if not measure.endswith("_s"):
        return 1.0
    unit = TIME_UNITS.get(column.unit, column.unit)
    if reading.time_unit:
        report.used_options.add("time_unit")
        unit = reading.time_unit
    if unit and ":" not in unit and unit not in SECONDS:
        raise InputError(f"{column.title!r} should be in {', '.join(SECONDS)}, not in {unit}.")
    return SECONDS.get(unit, 1.0)


def decimal_marks(cells: list[str]) -> set[str]:
    """The marks that some cell uses in a way that only a decimal mark can be used."""
    found = (re.fullmatch(r"0([.,])\d+|\d+([.,])(?:\d{1,2}|\d{4,})", cell) for cell in set(cells))
    return {match[1] or match[2] for match in found if match}


def without_thousands(
    cells: list[str], title: str, factor: float, marks: set[str], remarks: list[str]
) -> list[str]:
    """`marks` are the decimal marks of the whole table."""
    cells = [re.sub(r"(?<=\d)[\s'’](?=\d{3}(?!\d))", "", cell) for cell in cells]
    for mark, other in (",.", ".,"):
        marked = [cell for cell in cells if mark in cell]
        form = rf"[1-9]\d{{0,2}}([{mark}]\d{{3}})+([{other}]\d+)?"
        if not marked or not all(re.fullmatch(form, cell) for cell in marked):
            continue
        is_sure = any(cell.count(mark) > 1 or other in cell for cell in marked)
        if is_sure or _are_likely_thousands(cells, mark, factor, marks):
            if not is_sure:
                remarks.append(
                    f"{marked[0]!r} under {title!r} is read as {marked[0].replace(mark, '')}, with "
                    "a thousands separator."
                )
            return [cell.replace(mark, "") for cell in cells]
    return cells


def _are_likely_thousands(cells: list[str], mark: str, factor: float, marks: set[str]) -> bool:
    """10,650 is plausible only in a small unit, such as millimetres."""
    as_thousands = [float(cell.replace(mark, "")) for cell in cells if mark in cell]
    if mark in marks or np.median(as_thousands) * factor >= _FAR_TOO_MUCH:
        return False
    has_hundreds = any(re.fullmatch(r"\d{3}", cell) for cell in cells)
    return mark == "," or "," in marks or has_hundreds


def without_false_hours(cells: list[str], title: str, remarks: list[str]) -> list[str]:
    """A spreadsheet takes 0:45 for three quarters of an hour, and saves it as 00:45:00."""
    clock_times = [cell for cell in cells if ":" in cell]
    if not clock_times or not all(re.fullmatch(r"\d+:\d\d:00", cell) for cell in clock_times):
        return cells
    if max(read_times([cell])[0][0] for cell in clock_times) < _FAR_TOO_MUCH:
        return cells
    remarks.append(f"{clock_times[0]!r} under {title!r} is read as minutes and seconds.")
    return [cell.removesuffix(":00") for cell in cells]


def as_numbers(cells: list[str], measure: str, title: str, factor: float) -> np.ndarray:
    """NaN where a cell is empty."""
    if measure == "reached":
        cells = [TRUTH_VALUES.get(cell.lower(), cell) for cell in cells]
    # A time-out may be a plain 0 among clock times.
    if len({":" in cell for cell in cells if re.search("[1-9]", cell)}) > 1:
        raise InputError(f"its column {title!r} has both numbers and clock times.")
    if any(":" in cell for cell in cells):
        # Each of these stands alone, and is not part of a running clock.
        return np.array([read_times([cell])[0][0] for cell in cells])
    values = numbers(cells, repr(title), row_name="row") * factor
    if (values < 0).any() and measure != "persistence":
        raise InputError(
            f"its column {title!r} has {cells[int((values < 0).argmax())]}, which is below zero. "
            "Leave the cell of a missing trial empty."
        )
    return values
