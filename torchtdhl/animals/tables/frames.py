"""A DataFrame, or a Parquet file, as the cells that a spreadsheet would show."""

from pathlib import Path
from typing import Any

import pandas as pd

from torchtdhl.animals.tracks.cells import MAX_BYTES, Page
from torchtdhl.errors import InputError, first_line
from torchtdhl.storage.tables import check_parquet


def parquet_page(path: Path) -> Page:
    check_parquet()
    if path.stat().st_size > MAX_BYTES:
        raise InputError(f"it is over the limit of {MAX_BYTES / 1e6:g} MB.")
    try:
        return frame_page(pd.read_parquet(path))
    except Exception as error:
        raise InputError(f"it cannot be read ({first_line(error)}).") from None


def frame_page(frame: pd.DataFrame) -> Page:
    """An index that has a name, or that holds text, is a column like the others."""
    titles = [_title(frame.columns.names, column) for column in frame.columns]
    rows = [list(map(_cell, row)) for row in frame.to_numpy(object)]
    index = frame.index
    if any(index.names) or not pd.api.types.is_numeric_dtype(index):
        levels = index.to_frame(index=False).to_numpy(object)
        titles = [*map(_cell, index.names), *titles]
        rows = [[*map(_cell, labels), *row] for labels, row in zip(levels, rows, strict=True)]
    return Page([titles, *rows])


def _title(level_names: list[Any], column: Any) -> str:
    """A pivot table's level `session` makes its column 1 `session 1`."""
    parts = []
    for level, value in zip(level_names, column if len(level_names) > 1 else [column], strict=True):
        is_counted = str(level).lower() in ("session", "day", "trial") and _cell(value).isdigit()
        parts.append(f"{level} {_cell(value)}" if is_counted else _cell(value))
    return " ".join(filter(None, parts))


def _cell(value: Any) -> str:
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return ""
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return str(value).strip()
