"""The sheet that says which animal and trial each file is."""

import os
import re
from pathlib import Path
from unicodedata import normalize

from torchtdhl.animals.tracks.cells import read_pages
from torchtdhl.animals.tracks.columns import listed
from torchtdhl.animals.tracks.labelled_rows import HOW_TO_RENAME, LabelledRows
from torchtdhl.animals.tracks.labels import LABELS, Labels, label_columns
from torchtdhl.animals.tracks.reading import FileReport, Reading
from torchtdhl.animals.tracks.renaming import renamed
from torchtdhl.errors import InputError


class Sheet:
    """A file is named by any ending of its path that fits only it, with or without the suffix."""

    def __init__(self, path: Path, reading: Reading) -> None:
        self.path, self.report, self._reading = path, FileReport(), reading
        self._rows: dict[tuple[str, ...], list[Labels]] = {}
        self._used: set[tuple[str, ...]] = set()
        try:
            self._read()
        except OSError as error:
            raise InputError(f"Cannot read {path}: {error.strerror}.") from None
        except InputError as error:
            raise InputError(f"The sheet {path} cannot be used: {error}") from None

    def _is_header(self, row: list[str]) -> bool:
        return len(row) > 1 and "file" in label_columns(renamed(row, self._reading)).values()

    def _read(self) -> None:
        pages = read_pages(self.path, self._is_header, keeps_text=True)
        rows = [row for page in pages[:1] for row in page.rows if any(row)]
        first = next((index for index, row in enumerate(rows) if self._is_header(row)), None)
        if first is None:
            found = f" It begins with {listed(rows[0])}." if rows else ""
            raise InputError(
                f"it needs a column named file, and some of {', '.join(LABELS[1:])}.{found} "
                f"{HOW_TO_RENAME}"
            )
        table = LabelledRows(renamed(rows[first], self._reading, self.report), rows[first + 1 :])
        table.check_for_slips()
        for labels in table.labels:
            file = labels.pop("file", "")
            if ("goal_x" in labels) != ("goal_y" in labels):
                raise InputError(f"{file!r} has only one of goal_x and goal_y.")
            key = tuple(part for part in re.split(r"[\\/]", file.lower()) if part != ".")
            self._rows.setdefault(key, []).append(labels)
        if sentences := table.how_they_were_read():
            self.report.warnings.append(" ".join(sentences))

    def labels(self, file: Path, trials: int) -> list[Labels]:
        """One row for the whole file, or one for each of its trials in order."""
        whole = normalize("NFC", os.path.abspath(file)).lower()
        spellings = [tuple(each.split(os.sep)) for each in (whole, os.path.splitext(whole)[0])]
        endings = (parts[first:] for first in range(len(spellings[0])) for parts in spellings)
        key = next((ending for ending in endings if ending in self._rows), None)
        if key is None:
            raise InputError(f"it is not in the sheet {self.path.name}.")
        rows = self._rows[key]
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
        self._used.add(key)
        return rows * (trials // len(rows))

    def other_rows(self) -> list[Labels]:
        """Of the files that were not read. They still show which dates and days there were."""
        return [row for key, rows in self._rows.items() if key not in self._used for row in rows]
