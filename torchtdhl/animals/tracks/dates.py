"""Dates, however a spreadsheet wrote them."""

import re
from datetime import datetime, timedelta

from torchtdhl.animals.tracks.cells import LOST

_YEAR_FIRST = ("%Y %m %d", "%Y%m%d")
_NAMED_MONTH = ("%d %b %Y", "%d %b %y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%d %b", "%b %d")
_DAY_OR_MONTH_FIRST = ("%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y")
_TIME_OF_DAY = re.compile(r"[ T]+\d{1,2}:\d\d.*")
_SHORTEST_DATE = len("5-Jan")
# For dates that have no year. Any leap year will do, as only the order counts.
_NO_YEAR = 1904
# A spreadsheet counts days from here. Those from 1982 to 2064 have five digits, and begin with 3–5.
_DAY_ZERO, _COUNTED_DAY = datetime(1899, 12, 30), re.compile(r"[345]\d{4}")


def as_iso_dates(cells: list[str], remarks: list[str]) -> list[str]:
    """The cells like 2024-01-05, if all are dates. Otherwise they stay as they are."""
    written = [cell for cell in dict.fromkeys(cells) if cell.lower() not in LOST]
    if not written or min(map(len, written)) < _SHORTEST_DATE:
        return cells
    plain = [" ".join(re.split(r"[\s./,-]+", _TIME_OF_DAY.sub("", cell))) for cell in written]
    readings = []
    for form in (*_YEAR_FIRST, *_NAMED_MONTH, *_DAY_OR_MONTH_FIRST):
        try:
            readings.append([_parsed(cell, form) for cell in plain])
        except ValueError:
            continue
    readings = list(map(_over_new_year, readings))
    if not readings:
        return cells
    # An experiment's days are close together, so 01/02 and 02/02 are two days of February.
    dates = min(readings, key=_span)
    if any(_in_order(written, other) != _in_order(written, dates) for other in readings):
        example = next(
            index for index, day in enumerate(dates) if any(r[index] != day for r in readings)
        )
        remarks.append(
            f"{written[example]!r} is read as {dates[example]:%d %B}, which keeps the dates "
            "closest together. If that is wrong, write them like 2024-01-31."
        )
    iso = {cell: day.date().isoformat() for cell, day in zip(written, dates, strict=True)}
    return [iso.get(cell, cell) for cell in cells]


def _parsed(text: str, form: str) -> datetime:
    if _COUNTED_DAY.fullmatch(text):
        return _DAY_ZERO + timedelta(days=int(text))
    if form == "%Y%m%d" and len(text) != len("20240131"):
        raise ValueError
    if "%y" not in form.lower():
        return datetime.strptime(f"{text} {_NO_YEAR}", f"{form} %Y")
    return datetime.strptime(text, form)


def _over_new_year(dates: list[datetime]) -> list[datetime]:
    """Without a year, 31 December is the day before 1 January."""
    if dates[0].year != _NO_YEAR:
        return dates
    moved = [day.replace(year=_NO_YEAR - 1) if day.month > 6 else day for day in dates]
    return min(dates, moved, key=_span)


def _span(dates: list[datetime]) -> timedelta:
    return max(dates) - min(dates)


def _in_order(cells: list[str], dates: list[datetime]) -> list[str]:
    return [cell for _, cell in sorted(zip(dates, cells, strict=True))]
