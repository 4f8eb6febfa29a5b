"""Find a table of measures in a page of cells, and say what each of its columns holds."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from torchtdhl.animals.tables.names import measure_named, summary_names
from torchtdhl.animals.tracks.cells import LINES_SEARCHED, LOST, Rows, column_cells, is_number
from torchtdhl.animals.tracks.columns import find_points, listed
from torchtdhl.animals.tracks.dates import as_iso_dates
from torchtdhl.animals.tracks.labels import (
    Labels,
    day_after,
    is_probe_word,
    is_yes_or_no,
    label_columns,
    label_named,
    label_value,
)
from torchtdhl.animals.tracks.layouts import is_sample
from torchtdhl.animals.tracks.reading import FileReport, Reading
from torchtdhl.animals.tracks.renaming import renamed
from torchtdhl.animals.tracks.units import METRES, TIME_UNITS

_ROWS_ABOVE_A_WIDE_TABLE, _MOST_HEADER_ROWS = 30, 3
_NUMBERED = re.compile(
    r"(?<![a-z])(?:(day|session|d|s)|(trial|t))[\s_.#-]*(\d{1,6})", re.IGNORECASE
)
_BARE_NUMBERS = re.compile(r"(?<!\S)(\d{1,6})(?:[\s._-]+(\d{1,6}))?(?!\S)")
_PROBE = re.compile(r"(?<![a-z])probe([\s_]*(trial|test|day))?([\s_]*\d+)?(?![a-z])", re.IGNORECASE)
_STAGE = re.compile("acquisition|training|reversal", re.IGNORECASE)


class ValueColumn(NamedTuple):
    """`labels` are what the column says of its trials. `measure_title` is empty if it has none."""

    place: int
    labels: Labels
    measure_title: str


class MeasureTable(NamedTuple):
    titles: list[str]
    rows: Rows
    values: list[ValueColumn]
    # Of a wide table: how it was understood, and any measure that the lines above it name.
    shape: str = ""
    heading: str = ""


def is_long_header(titles: list[str]) -> bool:
    """A track may have a speed and a label too, but it also has an x and a y."""
    if len(titles) < 2 or not any(map(measure_named, titles)) or is_sample(titles):
        return False
    points = {point.name.lower() for point in find_points(tuple(titles))}
    if points - {"goal", "start", "platform", "target", "release"}:
        return False
    return bool({"animal", "session"} & set(label_columns(titles).values()))


def may_be_a_header(row: list[str], reading: Reading) -> bool:
    """Enough to tell which delimiter a file has."""
    titles = renamed(row, reading) if len(row) > 1 else []
    return any(map(label_named, titles)) or sum(bool(_NUMBERED.match(t)) for t in titles) > 1


def find_measure_table(rows: Rows, reading: Reading, report: FileReport) -> MeasureTable | None:
    rows = [row for row in rows if any(row)]
    for first, row in enumerate(rows[:LINES_SEARCHED]):
        table = _wide_table(rows, first, reading) if first < _ROWS_ABOVE_A_WIDE_TABLE else None
        if table is None and is_long_header(titles := renamed(row, reading)):
            values = [ValueColumn(i, {}, t) for i, t in enumerate(titles) if measure_named(t)]
            table = MeasureTable(titles, rows[first + 1 :], values)
        if table is not None and not _may_be_the_given_track(table, reading):
            for header_row in rows[first : len(rows) - len(table.rows)]:
                renamed(header_row, reading, report)
            return table
    return None


def _may_be_the_given_track(table: MeasureTable, reading: Reading) -> bool:
    """With --columns, x and y may have any names. But no track has a latency."""
    if reading.columns is None or "latency_s" in map(measure_named, table.titles):
        return False
    return not (table.shape and "animal" in map(label_named, table.titles))


def _wide_table(rows: Rows, first: int, reading: Reading) -> MeasureTable | None:
    header = [renamed(rows[first], reading)]
    if not any(header[0][1:]):
        return None
    for row in rows[first + 1 : first + _MOST_HEADER_ROWS]:
        if not _continues_a_header(titles := renamed(row, reading)):
            break
        header.append(titles)
    below = rows[first + len(header) :]
    if not below:
        return None
    width = max(map(len, [*header, *below]))
    header = [row + [""] * (width - len(row)) for row in header]
    table = _column_for_each_animal(header, below) or _column_for_each_day(header, below)
    if table is None:
        return None
    above = [renamed(row, reading)[0] for row in rows[:first]]
    return table._replace(heading=next(filter(measure_named, reversed(above)), ""))


def _continues_a_header(row: list[str]) -> bool:
    has_fractions = any(is_number(cell) and not cell.isdigit() for cell in row)
    return (not row[0] or label_named(row[0]) is not None) and not has_fractions


def _column_for_each_day(header: Rows, rows: Rows) -> MeasureTable | None:
    """Or for each trial. The titles are like `Day 1`, `D1T2` or `Latency day 1`."""
    titles = list(_joined_titles(header))
    meanings = label_columns(titles)
    for index in [index for index, label in meanings.items() if label == "probe"]:
        if not all(map(is_yes_or_no, column_cells(rows, index))):
            # The column has the probe's results.
            del meanings[index]
    numbered = [title for title in titles if _NUMBERED.search(title)]
    if "animal" not in meanings.values() and len(numbered) < 2:
        return None
    if any(map(measure_named, titles)) and "session" in meanings.values():
        # It has a row for each trial, and the numbered columns are the lab's own.
        return None
    others = ["" if index in meanings else title for index, title in enumerate(titles)]
    dates = iter(as_iso_dates([title for title in others if re.match(r"\d", title)], []))
    others = [next(dates) if re.match(r"\d", title) else title for title in others]
    values, last_session = [], 0
    for index, title in enumerate(others):
        labels, rest = _when(title, has_sessions="session" in meanings.values())
        if not labels.keys() - {"stage"}:
            continue
        if measure_named(rest) is None and re.search(r"\w", _without_unit(rest)):
            continue
        if isinstance(labels.get("session"), int):
            last_session = labels["session"]
        elif labels.get("probe") and last_session:
            labels |= day_after(last_session)
        values.append(ValueColumn(index, labels, rest))
    # A day's own column beside those of its trials is their mean.
    with_trials = {_day_and_measure(value) for value in values if "trial" in value.labels}
    values = [
        value
        for value in values
        if value.labels.keys() & {"trial", "probe"} or _day_and_measure(value) not in with_trials
    ]
    if len(values) < 2:
        return None
    if "animal" not in meanings.values() and values[0].place > 0 and 0 not in meanings:
        titles[0] = "animal"
    each = "trial" if any("trial" in value.labels for value in values) else "session"
    return MeasureTable(titles, rows, values, f"a column for each {each}")


def _day_and_measure(value: ValueColumn) -> tuple[object, ...]:
    return value.labels.get("stage"), value.labels.get("session"), value.measure_title


def _joined_titles(header: Rows) -> Iterator[str]:
    """A cell of an upper row may be merged over several columns."""
    header = [_with_name_of_level(row) for row in header]
    spanning = [""] * len(header)
    for cells in zip(*header, strict=True):
        labels = [cell for cell in cells if label_named(cell) not in (None, "probe")]
        if labels:
            spanning = [""] * len(header)
            yield labels[-1]
            continue
        for level, cell in enumerate(cells):
            if cell or not any(cells[level:]):
                spanning[level:] = [cell, *[""] * (len(header) - level - 1)]
        yield " ".join(filter(None, spanning))


def _with_name_of_level(row: list[str]) -> list[str]:
    """A row such as `Day, 1, 1, 2, 2` says what its numbers count."""
    label = label_named(row[0])
    if label not in ("session", "trial") or not all(c.isdigit() for c in row[1:] if c):
        return row
    return ["", *(f"{label} {cell}" if cell else "" for cell in row[1:])]


def _when(title: str, has_sessions: bool) -> tuple[Labels, str]:
    """The session and the trial that a title names, and the rest of the title."""
    if re.fullmatch(r"\d{4}-\d\d-\d\d", title):
        return {"session": label_value("session", title, "a title")}, ""
    labels: Labels = {}
    if "reversal" in title.lower():
        labels["stage"] = "reversal"
    title = _STAGE.sub(" ", title)
    title, probes = _PROBE.subn(" ", title)
    if probes:
        labels["probe"] = 1
    for found in _NUMBERED.finditer(title):
        labels["session" if found[1] else "trial"] = int(found[3])
    title = _NUMBERED.sub(" ", title).replace("_", " ")
    if found_bare := _BARE_NUMBERS.search(title):
        free = ["trial"] if has_sessions else ["session", "trial"]
        free = [label for label in free if label not in labels]
        labels |= zip(free, map(int, filter(None, found_bare.groups())), strict=False)
        title = _BARE_NUMBERS.sub(" ", title)
    return labels, title.strip(" .,:-")


def _without_unit(title: str) -> str:
    return re.sub(r"[(\[].*[)\]]", "", title)


def _column_for_each_animal(header: Rows, rows: Rows) -> MeasureTable | None:
    """A second row has their groups, measure or unit. Names that repeat are those of groups."""
    if len(header) > 1 and _has_only_names(header[-2]) and not _has_only_names(header[-1]):
        header = [header[-1], header[-2]]
    titles = [next(filter(None, reversed(cells)), "") for cells in zip(*header, strict=True)]
    first_cells = [cell for cell in column_cells(rows, 0) if cell not in summary_names([cell])]
    if not label_named(titles[0]) and all(map(_NUMBERED.fullmatch, first_cells)):
        titles[0] = "trial" if first_cells[:1] and first_cells[0][0] in "tT" else "session"
    meanings = label_columns(titles)
    when = [index for index, label in meanings.items() if label in ("session", "trial")]
    if not when or "animal" in meanings.values() or any(map(measure_named, titles)):
        return None
    if not _are_days(column_cells(rows, when[0])):
        return None
    places = [
        index
        for index in range(when[0] + 1 if titles[when[0] + 1 :] else 0, len(titles))
        if index not in meanings and _has_values(column_cells(rows, index))
    ]
    summaries = summary_names([titles[index] for index in places])
    places = [index for index in places if titles[index] not in summaries]
    names = [titles[index] for index in places]
    has_own_rows = len(set(zip(*(column_cells(rows, i) for i in when), strict=True))) == len(rows)
    if len(places) < 2 or not (has_own_rows or all(re.search(r"\d", name) for name in names)):
        return None
    if len(header) > 1 and all(header[-1][index] for index in places):
        groups = _filled_rightwards([header[-2][index] for index in places])
    elif "" in names or len(set(names)) < len(names):
        groups = _filled_rightwards(names)
        names = [f"{group} {groups[: n + 1].count(group)}" for n, group in enumerate(groups)]
    else:
        groups = [""] * len(names)
    values = []
    for index, name, group in zip(places, names, groups, strict=True):
        labels = {"animal": label_value("animal", name, "")}
        measure_title, unit = "", group.strip("()[] ").lower()
        if measure_named(group):
            measure_title = group
        elif unit in (*TIME_UNITS, *METRES, "%") and len(set(groups)) == 1:
            measure_title = f"({unit})"
        elif group.strip("-"):
            labels["group"] = label_value("group", group, "")
        values.append(ValueColumn(index, labels, measure_title))
    return MeasureTable(titles, rows, values, f"a column for each animal: {listed(names)}")


def _has_only_names(row: list[str]) -> bool:
    """Whether all cells but the first are filled, and differ."""
    return all(row[1:]) and len(set(row[1:])) == len(row[1:])


def _are_days(cells: list[str]) -> bool:
    return all(
        re.match(r"\d", cell) or _NUMBERED.fullmatch(cell) or is_probe_word(cell)
        for cell in as_iso_dates(cells, [])
        if cell and not summary_names([cell])
    )


def _has_values(cells: list[str]) -> bool:
    written = [cell for cell in cells if cell.lower() not in LOST]
    return 2 * sum(bool(re.match(r"[>\d.]", cell)) for cell in written) > len(written)


def _filled_rightwards(cells: list[str]) -> list[str]:
    filled = [""]
    for cell in cells:
        filled.append(cell or filled[-1])
    return filled[1:]
