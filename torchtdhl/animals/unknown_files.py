"""Say what to do about a table that is known neither as a track nor as measures."""

import re

import numpy as np
import pandas as pd

from torchtdhl.animals.tracks.cells import Rows, column_cells, is_number
from torchtdhl.animals.tracks.columns import listed, parse_title
from torchtdhl.animals.tracks.labelled_rows import HOW_TO_RENAME
from torchtdhl.animals.tracks.layouts import HOW_TO_NAME_COLUMNS, first_sample, titles_above

_ROWS_LOOKED_AT = 2000


def why_not_understood(rows: Rows) -> str:
    if not any(is_number(cell) for row in rows[:_ROWS_LOOKED_AT] for cell in row):
        return f"it has no rows of numbers. It begins with {listed(rows[0])}."
    first = first_sample(rows)
    titles = [] if first is None else titles_above(rows, first)
    if first is None or not _looks_like_a_track(titles, rows[first:][:_ROWS_LOOKED_AT]):
        titles = titles or next((row for row in rows if sum(map(bool, row)) > 1), rows[0])
        return (
            f"no row names the columns of a track or of a table of measures. It has "
            f"{listed(titles)}. A table of measures needs the animal, the day and a measure such "
            f"as the latency, or a column for each day or animal. {HOW_TO_RENAME}"
        )
    if not titles:
        return (
            f"it has {len(rows[first])} columns with no names. Give the numbers of time, x and y, "
            "from 1, with --columns TIME X Y, and the unit of time with --time-unit."
        )
    keys = [parse_title(title).key for title in titles]
    for axis in "xy":
        if keys.count(axis) > 1:
            return f"it has {keys.count(axis)} columns named {axis}. Give numbers, with --columns."
    return (
        f"no row names the columns time, x and y. Its columns are {listed(titles)}. "
        f"{HOW_TO_NAME_COLUMNS}"
    )


def _looks_like_a_track(titles: list[str], rows: Rows) -> bool:
    """At least two of a track's columns change smoothly. Measures jump from row to row."""
    stems = [re.sub(r"\d+", "", title) for title in titles if re.search(r"\d", title)]
    if 2 * max(map(stems.count, stems), default=0) >= len(titles) > 0:
        # Such as Tag 1, Tag 2 and Tag 3.
        return False
    smooth = 0
    for index in range(max(map(len, rows))):
        cells = pd.Series(column_cells(rows, index)).str.replace(",", ".")
        values = pd.to_numeric(cells, errors="coerce").dropna().to_numpy()
        if len(set(values)) > max(3, min(50, len(rows) / 2)):
            smooth += bool(np.median(np.abs(np.diff(values, 2))) < 0.15 * values.std())
    return smooth >= 2
