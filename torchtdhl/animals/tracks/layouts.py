"""Find the table in a page of cells. A tracker with a layout of its own has a function here."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from torchtdhl.animals.tracks.cells import LINES_SEARCHED, LOST, Page, Rows, is_number
from torchtdhl.animals.tracks.clock import is_clock_time
from torchtdhl.animals.tracks.columns import (
    TrackedPoint,
    find_points,
    named_column,
)
from torchtdhl.animals.tracks.reading import Reading
from torchtdhl.errors import InputError
from torchtdhl.settings.values import Point

HOW_TO_NAME_COLUMNS = "Name them with --columns TIME X Y, and the unit of time with --time-unit."
_LINES_ABOVE_DEEPLABCUT = 30
_STATED_RATE = re.compile(
    r"(?:frame[ _]?rate|\bfps|frames per second|sampl(?:e|ing)[ _]rate)[^\w\n]*"
    r"(?:(?:fps|hz)[^\w\n]*)?(\d+(?:[.,]\d+)?)",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Table:
    titles: list[str]
    rows: Rows
    # What the file states outside its columns.
    frame_rate: float | None = None
    unit: float | None = None
    origin: Point | None = None
    in_pixels: bool = False
    # Set if the points are known without going by the titles.
    points: tuple[TrackedPoint, ...] | None = None


def _tracker(page: Page, _: Reading) -> Table | None:
    """Bio-Signal Group's Tracker: lines of `%Name.0 ( values )`, and then the samples."""
    if not page.lines or not page.lines[0].strip().startswith("%%BEGIN_HEADER"):
        return None
    found = (re.match(r"\s*%(\w+)\.0\s*\((.*)\)", line) for line in page.lines[:LINES_SEARCHED])
    stated = {setting[1]: setting[2].split() for setting in found if setting}
    if "Sample" not in stated:
        raise InputError("its header has no line %Sample.0, which names the columns.")
    resolution, centre = stated.get("TrackerResolution_PixPerCM"), stated.get("ArenaCenterXY")
    return Table(
        stated["Sample"],
        _rows_of_numbers(page.lines),
        unit=0.01 / float(resolution[0]) if resolution and float(resolution[0]) > 0 else None,
        origin=(float(centre[0]), float(centre[1])) if centre else None,
        in_pixels=True,
    )


def _topscan(page: Page, _: Reading) -> Table | None:
    """The names follow `Format:`. Names of further columns may be on lines of their own."""
    for index, line in enumerate(page.lines[:LINES_SEARCHED]):
        if line.startswith("Format:") and "CenterX" in line and not re.search("[,;|]", line):
            titles = re.findall(r"[^\s(]+(?:\([^)]*\))?", line.removeprefix("Format:"))
            rows = [row[: len(titles)] for row in _rows_of_numbers(page.lines[index + 1 :])]
            return Table(titles, rows, _stated_rate(page.lines[:index]))
    return None


def _deeplabcut(page: Page, _: Reading) -> Table | None:
    """Rows of names: the animal if there are several, the body part, and the coordinate."""
    headers = {row[0].lower(): row for row in page.rows[:_LINES_ABOVE_DEEPLABCUT]}
    if "coords" not in headers or "bodyparts" not in headers:
        return None
    naming = [headers[name][1:] for name in ("individuals", "bodyparts") if name in headers]
    parts = ["/".join(cells) for cells in zip(*naming, strict=False)]
    columns: dict[str, dict[str, int]] = {}
    titles = ["frame"]
    for part, coordinate in zip(parts, headers["coords"][1:], strict=False):
        columns.setdefault(part, {})[coordinate.lower()] = len(titles)
        titles.append(f"{part}.{coordinate}")
    points = tuple(
        TrackedPoint(part, found["x"], found["y"], found.get("likelihood"))
        for part, found in columns.items()
        if "x" in found and "y" in found
    )
    rows = page.rows[page.rows.index(headers["coords"]) + 1 :]
    return Table(titles, rows, in_pixels=True, points=points)


def _row_of_names(page: Page, reading: Reading) -> Table | None:
    """Most trackers: any metadata, a row of names, and the samples."""
    rows, first = page.rows[:LINES_SEARCHED], None
    for index, row in enumerate(rows):
        if is_header(reading, row):
            first = index
            # Metadata may have an x and a y too, so the header is the row that samples follow.
            if _is_above_samples(page.rows, index):
                break
    if first is None:
        return None
    above = [" ".join(row) for row in rows[:first]]
    return Table(rows[first], page.rows[first + 1 :], _stated_rate(above))


def _unnamed_columns(page: Page, reading: Reading) -> Table | None:
    """Columns that are given by number, or just time, x and y with nothing above them."""
    first = first_sample(page.rows)
    if first is None:
        return None
    if reading.columns is not None:
        titles = titles_above(page.rows, first) or [""] * max(map(len, page.rows[first:]))
        return Table(titles, page.rows[first:])
    rows = [row for row in page.rows if any(row)]
    if all(len(row) == 3 for row in rows) and _is_value(rows[0][0]):
        return Table(["time", "x", "y"], rows)
    return None


# The first that finds a table is used.
LAYOUTS: tuple[Callable[[Page, Reading], Table | None], ...] = (
    _tracker,
    _topscan,
    _deeplabcut,
    _row_of_names,
)


def named_tables(pages: list[Page], reading: Reading) -> list[Table]:
    """One for each sheet whose header shows a track."""
    return [table for page in pages if (table := _first_layout(page, reading))]


def unnamed_tables(pages: list[Page], reading: Reading) -> list[Table]:
    return [table for page in pages if (table := _unnamed_columns(page, reading))]


def _first_layout(page: Page, reading: Reading) -> Table | None:
    return next((table for layout in LAYOUTS if (table := layout(page, reading))), None)


def is_header(reading: Reading, row: list[str]) -> bool:
    if len(row) < 2 or is_number(row[1]):
        return False
    if reading.columns is not None:
        names = [name for name in reading.columns[1:] if not name.isdigit()]
        if names:
            return all(named_column(row, name) is not None for name in names)
    return bool(find_points(tuple(row)))


def _is_value(cell: str) -> bool:
    return is_number(cell) or is_clock_time(cell)


def is_sample(row: list[str]) -> bool:
    """As against a row of names or of units."""
    return any(map(_is_value, row)) or all(cell.lower() in LOST for cell in row)


def _is_above_samples(rows: Rows, header: int) -> bool:
    """A row of units may lie between. Further names within a few rows mean that it is metadata."""
    below = [row for row in rows[header + 1 : header + 9] if any(row)]
    return all(map(is_sample, below[1:4])) and len(below) > 1


def first_sample(rows: Rows) -> int | None:
    """The first of the rows of values that the page ends with."""
    first = None
    for index in reversed(range(len(rows))):
        if sum(map(_is_value, rows[index])) >= 2:
            first = index
        elif not is_sample(rows[index]):
            break
    return first


def titles_above(rows: Rows, first_sample: int) -> list[str]:
    above = [row for row in rows[:first_sample] if sum(map(bool, row)) > 1 and not is_sample(row)]
    if len(above) > 1 and all(len(cell) <= 4 for cell in above[-1]):
        # The last row has units.
        return above[-2]
    return above[-1] if above else []


def _rows_of_numbers(lines: Sequence[str]) -> Rows:
    return [
        [cell.strip() for cell in line.strip(" ").split("\t")] if "\t" in line else line.split()
        for line in lines
        if re.match(r" *\d", line)
    ]


def _stated_rate(lines: Sequence[str]) -> float | None:
    found = _STATED_RATE.search("\n".join(lines))
    rate = float(found[1].replace(",", ".")) if found else 0
    return rate or None
