"""The sheet that says which animal and trial each file is."""

import os
import re
from pathlib import Path
from typing import Any
from unicodedata import normalize

from torchtdhl.errors import InputError
from torchtdhl.settings.validation import suggestion
from torchtdhl.tracks.cells import LOST, read_cells

TEXT, WHOLE = ("animal", "group", "stage"), ("session", "trial", "cue", "probe")
REAL = ("reward", "goal_x", "goal_y")
COLUMNS = ("file", *TEXT, *WHOLE, *REAL)


def _names(row: list[str]) -> list[str]:
    return ["_".join(cell.lower().split()) for cell in row]


def _is_header(row: list[str]) -> bool:
    return len(row) > 1 and "file" in _names(row)


class Sheet:
    """A file is named by any ending of its path that fits only it, with or without the suffix."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._rows: dict[tuple[str, ...], list[dict[str, Any]]] = {}
        try:
            self._read()
        except OSError as error:
            raise InputError(f"Cannot read {path}: {error.strerror}.") from None
        except InputError as error:
            raise InputError(f"The sheet {path} cannot be used: {error}") from None

    def _read(self) -> None:
        rows = [
            row for sheet in read_cells(self.path, _is_header, keeps_text=True)[:1] for row in sheet
        ]
        first = next((index for index, row in enumerate(rows) if _is_header(row)), None)
        if first is None:
            raise InputError(f"it needs a column named file, and some of {', '.join(COLUMNS[1:])}.")
        names = _names(rows[first])
        for name in names:
            if name in COLUMNS and names.count(name) > 1:
                raise InputError(f"it has two columns named {name}.")
            # Other columns are the lab's own, unless they look like a slip.
            meant = re.match(r"Did you mean '(\w+)", hint := suggestion(name, COLUMNS))
            if meant and meant[1] not in names and name[:3] == meant[1][:3]:
                raise InputError(f"it has a column {name!r}. {hint}")
        for row in rows[first + 1 :]:
            cells = {
                name: normalize("NFC", cell)
                for name, cell in zip(names, row, strict=False)
                if cell
                and name in COLUMNS
                and (name in ("file", *TEXT) or cell.lower() not in LOST)
            }
            file = cells.pop("file", "")
            key = tuple(part for part in re.split(r"[\\/]", file.lower()) if part != ".")
            labels = {name: _value(file, name, cell) for name, cell in cells.items()}
            if ("goal_x" in labels) != ("goal_y" in labels):
                raise InputError(f"{file!r} has only one of goal_x and goal_y.")
            self._rows.setdefault(key, []).append(labels)

    def labels(self, file: Path, trials: int) -> list[dict[str, Any]]:
        """One row for the whole file, or one for each of its trials in order."""
        whole = Path(normalize("NFC", os.path.abspath(file)).lower())
        endings = (
            spelling.parts[first:]
            for first in range(len(whole.parts))
            for spelling in (whole, whole.with_suffix(""))
        )
        rows = next((self._rows[ending] for ending in endings if ending in self._rows), None)
        if rows is None:
            raise InputError(f"it is not in the sheet {self.path.name}.")
        if len(rows) not in (1, trials):
            raise InputError(f"it has {len(rows)} rows in the sheet {self.path.name}.")
        return rows * (trials // len(rows))


def _value(file: str, name: str, cell: str) -> Any:
    if name in TEXT:
        return cell
    words = {"yes": "1", "true": "1", "no": "0", "false": "0"} if name == "probe" else {}
    text = words.get(cell.lower(), cell).replace(",", ".").replace("−", "-")
    if name in REAL and re.fullmatch(r"[-+]?\d*\.?\d+([eE][-+]?\d{1,2})?", text):
        return float(text)
    if name in WHOLE and re.fullmatch(r"\d{1,9}(\.0*)?", text):
        return int(float(text))
    wanted = "a whole number" if name in WHOLE else "a number"
    raise InputError(f"{file!r} has {name} = {cell!r}, which should be {wanted}.")
