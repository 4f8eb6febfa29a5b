"""The sheet that says which animal and trial each file is."""

import os
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any
from unicodedata import normalize

from torchtdhl.animals.tracks.cells import LOST, Rows, column_cells, read_pages
from torchtdhl.animals.tracks.columns import listed, squash
from torchtdhl.animals.tracks.labels import LABELS, TEXT, is_vague, label_columns, label_value
from torchtdhl.errors import InputError
from torchtdhl.settings.validation import suggestion

Labels = dict[str, Any]


class Sheet:
    """A file is named by any ending of its path that fits only it, with or without the suffix."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._rows: dict[tuple[str, ...], list[Labels]] = {}
        try:
            # How columns under other names were read, and which were not used.
            self.remark = self._read()
        except OSError as error:
            raise InputError(f"Cannot read {path}: {error.strerror}.") from None
        except InputError as error:
            raise InputError(f"The sheet {path} cannot be used: {error}") from None

    def _read(self) -> str:
        pages = read_pages(self.path, _is_header, keeps_text=True)
        rows = [row for page in pages[:1] for row in page.rows if any(row)]
        first = next((index for index, row in enumerate(rows) if _is_header(row)), None)
        if first is None:
            found = f" It begins with {listed(rows[0])}." if rows else ""
            raise InputError(
                f"it needs a column named file, and some of {', '.join(LABELS[1:])}.{found}"
            )
        titles, rows = rows[first], rows[first + 1 :]
        columns = choose_label_columns(titles, rows)
        for row in rows:
            file = normalize("NFC", column_cells([row], columns["file"])[0])
            labels = labels_in_row(row, columns, repr(file))
            labels.pop("file", None)
            if ("goal_x" in labels) != ("goal_y" in labels):
                raise InputError(f"{file!r} has only one of goal_x and goal_y.")
            key = tuple(part for part in re.split(r"[\\/]", file.lower()) if part != ".")
            self._rows.setdefault(key, []).append(labels)
        return how_columns_were_read(titles, columns)

    def labels(self, file: Path, trials: int) -> list[Labels]:
        """One row for the whole file, or one for each of its trials in order."""
        whole = normalize("NFC", os.path.abspath(file)).lower()
        spellings = [tuple(each.split(os.sep)) for each in (whole, os.path.splitext(whole)[0])]
        endings = (parts[first:] for first in range(len(spellings[0])) for parts in spellings)
        rows = next((self._rows[ending] for ending in endings if ending in self._rows), None)
        if rows is None:
            raise InputError(f"it is not in the sheet {self.path.name}.")
        if len(rows) not in (1, trials):
            raise InputError(
                f"it has {len(rows)} rows in the sheet {self.path.name}, and holds "
                f"{'one trial' if trials == 1 else f'{trials} trials'}."
            )
        if len(rows) < trials and "trial" in rows[0]:
            raise InputError(
                f"it holds {trials} trials, and the sheet {self.path.name} gives them one number. "
                "Give each a row, or leave that cell empty."
            )
        return rows * (trials // len(rows))


def _is_header(row: list[str]) -> bool:
    return len(row) > 1 and "file" in label_columns(row).values()


def choose_label_columns(titles: list[str], rows: Rows) -> dict[str, int]:
    """Each label's column. A label's own name wins over a lab's word, where that is safe."""
    candidates: dict[str, list[int]] = {}
    for index, label in label_columns(titles).items():
        if any(column_cells(rows, index)) or squash(titles[index]) == squash(label):
            candidates.setdefault(label, []).append(index)
    columns: dict[str, int] = {}
    # The animal is settled before the session, whose check needs it.
    for label in sorted(candidates, key=LABELS.index):
        indices = [i for i in candidates[label] if not is_vague(titles[i])] or candidates[label]
        exact = [index for index in indices if squash(titles[index]) == squash(label)]
        if len(exact) > 1:
            raise InputError(f"it has two columns named {label}.")
        chosen, *others = exact + [index for index in indices if index not in exact]
        columns[label] = chosen
        for other in others:
            if not exact or _splits_further(rows, columns, label, other):
                raise InputError(
                    f"both {titles[chosen]!r} and {titles[other]!r} could be the {label}. Which is "
                    f"it? Name that column {label}, and give the other any name of your own."
                )
    _check_for_slips(titles, columns)
    return columns


def _splits_further(rows: Rows, columns: dict[str, int], label: str, other: int) -> bool:
    """As when sessions start again on each day. Ignoring the other column would then mix them."""
    if label not in ("animal", "session"):
        return False
    known = [columns[name] for name in ("animal", "group", "stage", "session") if name in columns]
    cells = [column_cells(rows, index) for index in known]
    with_other = zip(*cells, column_cells(rows, other), strict=True)
    return len(set(with_other)) > len(set(zip(*cells, strict=True)))


def _check_for_slips(titles: list[str], columns: dict[str, int]) -> None:
    """Other columns are the lab's own, unless they look like a label that is missing."""
    for index, title in enumerate(titles):
        if index in label_columns(titles):
            continue
        name = "_".join(title.lower().split())
        meant = re.match(r"Did you mean '(\w+)", hint := suggestion(name, LABELS))
        if meant and meant[1] not in columns and name[:3] == meant[1][:3]:
            raise InputError(f"it has a column {name!r}. {hint}")


def labels_in_row(row: list[str], columns: dict[str, int], where: str) -> Labels:
    labels = {}
    for label, index in columns.items():
        cell = row[index] if index < len(row) else ""
        if cell and (label in ("file", *TEXT) or cell.lower() not in LOST):
            labels[label] = label_value(label, cell, where)
    return labels


def how_columns_were_read(
    titles: list[str], columns: dict[str, int], also_used: Collection[int] = ()
) -> str:
    """Empty if every column has a label's own name."""
    renamed = [
        f"{titles[index]!r} is read as {label}"
        for label, index in columns.items()
        if squash(titles[index]) != squash(label)
    ]
    used = {*columns.values(), *also_used}
    unused = [title for index, title in enumerate(titles) if title and index not in used]
    sentences = [f"{', '.join(renamed)}."] if renamed else []
    if unused:
        sentences.append(f"{listed(unused)} {'is' if len(unused) == 1 else 'are'} not used.")
    return " ".join(sentences)
