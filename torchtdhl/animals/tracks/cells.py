"""A table's cells as text, however the file was saved, and cells as numbers."""

import csv
import io
import math
import re
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchtdhl.errors import InputError, warn_once
from torchtdhl.settings.files import decode

MAX_BYTES = 100_000_000
Rows = list[list[str]]
_DELIMITERS = ("\t", ";", ",", "|", " ")
# A header, and what a file states above it, must lie within this many lines.
LINES_SEARCHED = 1000
LOST = {"", "-", "–", "—", "na", "nan", "n/a", "#n/a", "null", "none", "?", "inf", "infinity"}
_SUMMARY_ROWS = ("total", "sum", "mean", "average")
_NUMBER = re.compile(r"[-+−]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")
_PLAIN_DIGITS = re.compile(r"[-.0-9]*")
_NOT_TEXT = re.compile("[\0-\x08\x0e-\x19\x1c-\x1f]")


class Page(NamedTuple):
    """A text file, or one sheet of a workbook. A sheet has no `lines`."""

    rows: Rows
    lines: Sequence[str] = ()


def read_pages(
    path: Path, is_header: Callable[[list[str]], object], keeps_text: bool = False
) -> list[Page]:
    """Those that hold anything. A text's delimiter is the one that shows a header."""
    if path.stat().st_size > MAX_BYTES:
        raise InputError(f"it is over the limit of {MAX_BYTES / 1e6:g} MB.")
    raw = path.read_bytes()
    if raw.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        return [page for page in _workbook(raw) if page.rows]
    text = decode(raw).rstrip("\x1a\0")
    if _is_binary(text[:2000]):
        raise InputError("it is a binary file, and not a table. Export the track as CSV or text.")
    if "\ufffd" in text and b"\0" not in raw[:200]:
        text = raw.decode("cp1252", errors="replace").rstrip("\x1a\0")
        if keeps_text:
            warn_once(f"{path} is not UTF-8, and is read as Latin-1. Check the names in it.")
    lines = re.split(r"\r+\n|\r|\n", text)
    last = next((line.strip() for line in reversed(lines) if re.search(r"\d", line)), "")
    likely = sorted(_DELIMITERS, key=lambda delimiter: delimiter not in last)
    showing = (
        delimiter
        for delimiter in likely
        if any(map(is_header, _split(lines[:LINES_SEARCHED], delimiter)))
    )
    rows = _without_empty_end(list(_split(lines, next(showing, likely[0]))))
    return [Page(rows, lines)] if rows else []


def _is_binary(text: str) -> bool:
    """Bytes that happen to decode as UTF-16 give hardly any digits or Latin letters."""
    ascii_characters = len(text.encode("ascii", errors="ignore"))
    return len(_NOT_TEXT.findall(text)) > len(text) / 100 or ascii_characters < len(text) / 50


def _split(lines: list[str], delimiter: str) -> Iterator[list[str]]:
    """Blank lines are left out. A row of empty cells stays, as it may be a lost frame."""
    if delimiter == " ":
        lines = [line.strip() for line in lines]
    lines = [f"{line}\n" for line in lines]
    try:
        for row in csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != "\t"):
            cells = list(map(str.strip, row))
            if len(cells) > 1 or any(cells):
                yield cells
    except csv.Error as error:
        raise InputError(f"it is not a table of text ({error}).") from None


def _without_empty_end(rows: Rows) -> Rows:
    while rows and not any(rows[-1]):
        rows.pop()
    return rows


def _workbook(raw: bytes) -> list[Page]:
    try:
        if raw.startswith(b"PK"):
            unpacked = sum(
                member.file_size for member in zipfile.ZipFile(io.BytesIO(raw)).infolist()
            )
            if unpacked > 5 * MAX_BYTES:
                raise InputError(f"it unpacks to over {5 * MAX_BYTES / 1e6:g} MB.")
        sheets = pd.read_excel(
            io.BytesIO(raw), None, header=None, dtype=str, na_filter=False, engine="calamine"
        )
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"it is not a workbook that can be read ({error}).") from None
    pages = []
    for sheet in sheets.values():
        rows = [list(map(str.strip, row)) for row in sheet.fillna("").to_numpy().tolist()]
        pages.append(Page(_without_empty_end(rows)))
    return pages


def checked_rows(rows: Rows, width: int) -> Rows:
    """The rows under a header of `width` cells, without any totals at their end."""
    while rows and next(filter(None, rows[-1]), "").lower().rstrip(":") in _SUMMARY_ROWS:
        rows = rows[:-1]
    check_width(rows, width)
    return rows


def check_width(rows: Rows, width: int) -> None:
    if max(map(len, rows), default=0) > width and any(any(row[width:]) for row in rows):
        raise InputError(
            "its rows have more cells than its header. Are commas both delimiter and decimal mark?"
        )


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


def column_cells(rows: Rows, column: int) -> list[str]:
    return [row[column] if column < len(row) else "" for row in rows]


def numbers(cells: list[str], name: str, row_name: str = "sample") -> np.ndarray:
    """NaN where a sample is lost. Anything else that is no number is an error."""
    joined = "".join(cells)
    if _PLAIN_DIGITS.fullmatch(joined):
        # This is the usual column, and the quick way to read it.
        with suppress(ValueError):
            return np.array([math.nan if cell in ("", "-") else float(cell) for cell in cells])
    if "," in joined:
        if "." in joined:
            example = next(cell for cell in cells if "," in cell)
            raise InputError(
                f"its column {name} has both points and commas, as in {example!r}. "
                "Save it with one decimal mark and no thousands separator."
            )
        cells = [cell.replace(",", ".") for cell in cells]
    cells = ["nan" if cell.lower() in LOST else cell.replace("−", "-") for cell in cells]
    values = pd.to_numeric(np.array(cells, dtype=object), errors="coerce").astype(float)
    for index in np.flatnonzero(~np.isfinite(values)):
        if cells[index] != "nan":
            raise InputError(
                f"{row_name} {index + 1} has {name} = {cells[index][:40]!r}, which is no number."
            )
    return values
