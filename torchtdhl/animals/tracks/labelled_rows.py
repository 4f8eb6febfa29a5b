"""Read who and when each row is, in a sheet or in a table of measures."""

import re
from collections.abc import Collection
from itertools import pairwise

from torchtdhl._base.text import counted
from torchtdhl.animals.tracks.cells import LOST, Rows, column_cells
from torchtdhl.animals.tracks.columns import listed, squash
from torchtdhl.animals.tracks.dates import as_iso_dates
from torchtdhl.animals.tracks.labels import (
    LABELS,
    TEXT,
    Labels,
    day_after,
    is_probe_word,
    is_vague,
    label_columns,
    label_value,
    name_key,
)
from torchtdhl.errors import InputError
from torchtdhl.settings.validation import suggestion

HOW_TO_RENAME = "To say what a column means, give --rename, as in --rename Maus=animal Tag=day."
_KIND_OF_TRIAL = re.compile("type|kind|phase", re.IGNORECASE)


class LabelledRows:
    """`labels` has a dict for each row, and `columns` has the places of each label's columns."""

    def __init__(self, titles: list[str], rows: Rows, wanted: Collection[str] = LABELS) -> None:
        self._titles, self._row_count, self._remarks = titles, len(rows), list[str]()
        meanings = {i: label for i, label in label_columns(titles).items() if label in wanted}
        self._cells = {index: column_cells(rows, index) for index in meanings}
        self.columns: dict[str, list[int]] = {}
        # The animal is settled first, as the others are read animal by animal.
        for label in LABELS:
            indices = [i for i in meanings if meanings[i] == label and self._can_hold(i, label)]
            if indices:
                self.columns[label] = self._chosen(label, indices)
        for index in self.columns.get("group", []):
            self._fill_in_groups(index)
        self.labels = [self._labels_of(row) for row in range(len(rows))]
        self._give_probes_a_session()
        self._find_probes_in_other_columns(rows, meanings)

    def _find_probes_in_other_columns(self, rows: Rows, labelled: Collection[int]) -> None:
        """A column such as `Trial type` may have the word Probe."""
        for index, title in enumerate(self._titles):
            if "probe" in self.columns or index in labelled or not _KIND_OF_TRIAL.search(title):
                continue
            are_probes = list(map(is_probe_word, column_cells(rows, index)))
            if any(are_probes):
                self.columns["probe"] = [index]
                for labels, is_probe in zip(self.labels, are_probes, strict=True):
                    labels["probe"] = int(is_probe)

    def _has_own_name(self, index: int, label: str) -> bool:
        return squash(self._titles[index]) == squash(label)

    def _can_hold(self, index: int, label: str) -> bool:
        """A lab's word may have another sense, so its column counts only if its cells fit."""
        if label == "session":
            self._cells[index] = as_iso_dates(self._cells[index], self._remarks)
        if label in ("animal", "stage", "session"):
            self._fill_in_merged_cells(index)
        if self._has_own_name(index, label):
            return True
        for cell in dict.fromkeys(self._cells[index]):
            try:
                self._labels_in(label, cell, "")
            except InputError:
                if not is_vague(self._titles[index]):
                    self._remarks.append(
                        f"{self._titles[index]!r} cannot be the {label}, as it has {cell!r}."
                    )
                return False
        return any(self._cells[index])

    def _chosen(self, label: str, indices: list[int]) -> list[int]:
        """Several columns are crossed, where one alone would mix up groups, animals or sessions."""
        indices = [index for index in indices if not is_vague(self._titles[index])] or indices
        exact = [index for index in indices if self._has_own_name(index, label)]
        if label == "group":
            return exact or indices
        if len(exact) > 1:
            raise InputError(f"it has two columns named {label}.")
        first, *others = exact + [index for index in indices if index not in exact]
        if label == "file" and others and not exact:
            raise InputError(
                f"both {self._titles[first]!r} and {self._titles[others[0]]!r} could be the file. "
                "Name the right one file, or give --rename."
            )
        chosen = [first]
        if label in ("animal", "session"):
            chosen += [other for other in others if self._splits_further(first, other)]
        # A day may have several sessions.
        return sorted(chosen, key=lambda index: "session" in squash(self._titles[index]))

    def _splits_further(self, first: int, other: int) -> bool:
        known = [first, *(index for label in TEXT for index in self.columns.get(label, []))]
        cells = [self._cells[index] for index in known]
        with_other = zip(*cells, self._cells[other], strict=True)
        return len(set(with_other)) > len(set(zip(*cells, strict=True)))

    def _fill_in_merged_cells(self, index: int) -> None:
        """A spreadsheet saves merged cells as a value with empty cells under it."""
        cells = self._cells[index]
        is_repeated = any(cell and cell == below for cell, below in pairwise(cells))
        if cells and cells[0] and not is_repeated and 3 * cells.count("") >= len(cells):
            self._fill_down(index, [""] * len(cells))

    def _fill_in_groups(self, index: int) -> None:
        """A group may be typed once for each animal, or once for all its animals."""
        cells = self._cells[index]
        if not cells or "animal" not in self.columns:
            self._fill_in_merged_cells(index)
            return
        sessions = self._joined("session")
        typed = [(cell, session) for cell, session in zip(cells, sessions, strict=True) if cell]
        is_typed_once = len(set(typed)) == len(typed) and len({cell for cell, _ in typed}) > 1
        if cells[0] and is_typed_once and self._animals_without(index):
            self._fill_down(index, [""] * len(cells))
        else:
            self._fill_down(index, list(map(name_key, self._joined("animal"))))

    def _animals_without(self, index: int) -> set[str]:
        animals = list(map(name_key, self._joined("animal")))
        typed = {animal for animal, cell in zip(animals, self._cells[index], strict=True) if cell}
        return set(animals) - typed

    def _joined(self, label: str) -> list[str]:
        columns = [self._cells[index] for index in self.columns.get(label, [])]
        if not columns:
            return [""] * self._row_count
        return [", ".join(cells) for cells in zip(*columns, strict=True)]

    def _fill_down(self, index: int, owners: list[str]) -> None:
        """An empty cell repeats its owner's last value, if the owner's first row had one."""
        cells, count = self._cells[index], 0
        latest: dict[str, str] = {}
        for row, owner in enumerate(owners):
            if latest.setdefault(owner, cells[row]) == "":
                continue
            if cells[row]:
                latest[owner] = cells[row]
            else:
                cells[row], count = latest[owner], count + 1
        if count:
            self._remarks.append(
                f"{self._titles[index]!r} has {counted(count, 'empty cell')}, filled in from above."
            )

    def _labels_in(self, label: str, cell: str, where: str) -> Labels:
        if not cell or (label not in ("file", *TEXT) and cell.lower() in LOST):
            return {}
        if label in ("session", "trial") and is_probe_word(cell):
            return {"probe": 1}
        return {label: label_value(label, cell, where)}

    def _labels_of(self, row: int) -> Labels:
        where = f"its row {row + 1}"
        if "file" in self.columns:
            where = repr(self._cells[self.columns["file"][0]][row])
        labels: Labels = {}
        for label, indices in self.columns.items():
            found = [self._labels_in(label, self._cells[index][row], where) for index in indices]
            values = [each[label] for each in found if label in each]
            for each in found:
                labels |= each
            if len(indices) > 1 and values and label == "session":
                labels[label] = tuple(max(v) if isinstance(v, tuple) else v for v in values)
            elif len(values) > 1:
                labels[label] = ", ".join(values)
        return labels

    def _give_probes_a_session(self) -> None:
        """A session that is only called Probe follows the one above it, or else the last."""
        numbered = [labels for labels in self.labels if isinstance(labels.get("session"), int)]
        numbered.sort(key=lambda labels: labels["session"])
        latest = {labels.get("animal"): labels["session"] for labels in numbered}
        for labels, cell in zip(self.labels, self._joined("session"), strict=True):
            if isinstance(labels.get("session"), int):
                latest[labels.get("animal")] = labels["session"]
            elif is_probe_word(cell):
                labels |= day_after(latest.get(labels.get("animal"), 0))

    def check_for_slips(self, also_used: Collection[int] = ()) -> None:
        """Other columns are the lab's own, unless they look like a label that is missing."""
        for index, title in enumerate(self._titles):
            is_known = index in also_used or index in label_columns(self._titles)
            if is_known or _KIND_OF_TRIAL.search(title):
                continue
            name = "_".join(title.lower().split())
            meant = re.match(r"Did you mean '(\w+)", hint := suggestion(name, LABELS))
            if meant and meant[1] not in self.columns and name[:3] == meant[1][:3]:
                raise InputError(f"it has a column {name!r}. {hint}")

    def how_they_were_read(self, also_used: Collection[int] = ()) -> list[str]:
        """In sentences. There are none if every column has a label's own name."""
        titles, read_as = self._titles, []
        for label, indices in self.columns.items():
            if len(indices) > 1:
                crossed = " and ".join(repr(titles[index]) for index in indices)
                read_as.append(f"{crossed} are crossed to give the {label}")
            elif not self._has_own_name(indices[0], label):
                read_as.append(f"{titles[indices[0]]!r} is read as {label}")
        sentences = [f"{', '.join(read_as)}."] if read_as else []
        sentences += self._remarks
        used = {*also_used, *(index for indices in self.columns.values() for index in indices)}
        if unused := [title for index, title in enumerate(titles) if title and index not in used]:
            sentences.append(f"{listed(unused)} {'is' if len(unused) == 1 else 'are'} not used.")
        if "phase" in map(squash, unused) and "stage" not in self.columns:
            sentences.append("If the phases are the task's stages, give --rename Phase=stage.")
        if "probe" in self.columns and any(row.get("probe", 0) > 1 for row in self.labels):
            sentences.append("Any number but 0 in the column of probes marks a probe.")
        return sentences
