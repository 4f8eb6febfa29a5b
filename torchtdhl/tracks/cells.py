"""A table's cells as text, however the file was saved, and cells as numbers."""

import csv
import io
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from torchtdhl.errors import InputError, warn_once
from torchtdhl.settings.files import decode

MAX_BYTES = 100_000_000
Rows = list[list[str]]
_DELIMITERS = ("\t", ";", ",", "|", " ")
_LINES_SEARCHED = 300
LOST = {"", "-", "–", "—", "na", "nan", "n/a", "#n/a", "null", "none", "?"}


def read_cells(
    path: Path, is_header: Callable[[list[str]], object], keeps_text: bool = False
) -> list[Rows]:
    """Each sheet's rows that are not empty. A text's delimiter is the one that shows a header."""
    if path.stat().st_size > MAX_BYTES:
        raise InputError(f"it is over the limit of {MAX_BYTES / 1e6:g} MB.")
    raw = path.read_bytes()
    if raw.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        return _workbook(raw)
    text = decode(raw)
    if "\ufffd" in text and b"\0" not in raw[:200]:
        text = raw.decode("cp1252", errors="replace")
        if keeps_text:
            warn_once(f"{path} is not UTF-8, and is read as Latin-1. Check the names in it.")
    lines = re.split(r"\r+\n|\r|\n", text.rstrip("\x1a\0"))
    last = next((line.strip() for line in reversed(lines) if re.search(r"\d", line)), "")
    likely = sorted(_DELIMITERS, key=lambda delimiter: delimiter not in last)
    showing = (
        delimiter
        for delimiter in likely
        if any(map(is_header, _split(lines[:_LINES_SEARCHED], delimiter)))
    )
    return [list(_split(lines, next(showing, likely[0])))]


def _split(lines: list[str], delimiter: str) -> Iterator[list[str]]:
    if delimiter == " ":
        lines = [line.strip() for line in lines]
    lines = [f"{line}\n" for line in lines]
    try:
        yield from _filled(
            csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != "\t")
        )
    except csv.Error as error:
        raise InputError(f"it is not a table of text ({error}).") from None


def _filled(rows: Iterable[list[str]]) -> Iterator[list[str]]:
    return (cells for row in rows if any(cells := list(map(str.strip, row))))


def _workbook(raw: bytes) -> list[Rows]:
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
    return [list(_filled(sheet.fillna("").to_numpy().tolist())) for sheet in sheets.values()]


def is_number(cell: str) -> bool:
    return bool(re.fullmatch(r"[-+−]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?", cell))


def numbers(rows: Sequence[list[str]], column: int, name: str) -> np.ndarray:
    """NaN where a sample is lost. Anything else that is no number is an error."""
    cells = [row[column] if column < len(row) else "" for row in rows]
    if "," in (joined := "".join(cells)):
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
                f"sample {index + 1} has {name} = {cells[index][:40]!r}, which is no number."
            )
    return values
