"""Sort a table's rows by whose they are, and by which trial they belong to."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from torchtdhl.animals.tracks.cells import Rows, column_cells, is_number
from torchtdhl.animals.tracks.choice import choose_path
from torchtdhl.animals.tracks.clock import read_times
from torchtdhl.animals.tracks.columns import WHOSE_ROW, Column, TrackedPoint, listed
from torchtdhl.animals.tracks.labels import is_vague, label_columns, label_value
from torchtdhl.animals.tracks.reading import FileReport, Reading
from torchtdhl.errors import InputError

_CUTTING_LABELS = ("animal", "session", "trial")


def choose_rows(
    columns: list[Column],
    rows: Rows,
    points: Sequence[TrackedPoint],
    clock: int | None,
    reading: Reading,
    report: FileReport,
) -> tuple[Rows, TrackedPoint]:
    """The rows of one animal, and the columns of one of its points."""
    animals = _rows_by_animal(columns, rows)
    # A tracker that loses an animal may go on under a new number.
    is_in_pieces = len(animals) > 1 and clock is not None and _keeps_rising(rows, clock)
    if is_in_pieces:
        animals = {"": rows} | animals
    paths = [(animal, point) for animal in animals for point in points]
    names = ["/".join(filter(None, (animal, point.name))) for animal, point in paths]
    best = min((point.preference for point in points if point.preference is not None), default=None)
    usual = [index for index, (_, point) in enumerate(paths) if point.preference == best]
    if is_in_pieces:
        usual = [index for index in usual if paths[index][0] == ""]
    elif best is None:
        usual = []
    animal, point = paths[choose_path(names, reading, report, usual)]
    if is_in_pieces and animal == "":
        report.warnings.append(
            "several tracks follow one another, and are joined as one animal's. To read only one, "
            f"give --body-part: {listed(list(animals), most=5)}."
        )
    return animals[animal], point


def _rows_by_animal(columns: list[Column], rows: Rows) -> dict[str, Rows]:
    pieces = []
    for index, column in enumerate(columns):
        if column.key in WHOSE_ROW:
            cells = column_cells(rows, index)
            named = {cell: column.name + cell if is_number(cell) else cell for cell in set(cells)}
            pieces.append([named[cell] for cell in cells])
    if not pieces or not rows:
        return {"": rows}
    animals: dict[str, Rows] = {}
    for row, names in zip(rows, zip(*pieces, strict=True), strict=True):
        animals.setdefault("/".join(filter(None, names)), []).append(row)
    if len(animals) > 1 and "" in animals:
        animals["unnamed"] = animals.pop("")
    return animals


def _keeps_rising(rows: Rows, column: int) -> bool:
    times, _ = read_times(column_cells(rows, column))
    return bool((np.diff(times) > 0).all())


def cut_into_trials(
    titles: list[str], rows: Rows, report: FileReport
) -> list[tuple[Rows, dict[str, Any]]]:
    """Where columns such as `Mouse`, `Day` and `Trial` change. They also label the trials."""
    meanings = {i: label for i, label in label_columns(titles).items() if not is_vague(titles[i])}
    cutting = [
        index
        for index, label in meanings.items()
        if label in _CUTTING_LABELS and len(set(column_cells(rows, index)) - {""}) > 1
    ]
    if not cutting:
        return [(rows, {})]
    trials: dict[tuple[str, ...], Rows] = {}
    keys = zip(*(column_cells(rows, index) for index in cutting), strict=True)
    for row, key in zip(rows, keys, strict=True):
        if "" in key:
            title = titles[cutting[key.index("")]]
            raise InputError(f"its column {title!r} tells trials apart, and has an empty cell.")
        trials.setdefault(key, []).append(row)
    report.notes.append(f"the rows are cut into trials by {listed([titles[i] for i in cutting])}.")
    return [(trial_rows, _labels(meanings, trial_rows)) for trial_rows in trials.values()]


def _labels(meanings: dict[int, str], rows: Rows) -> dict[str, Any]:
    """Of two columns with one meaning, neither is taken."""
    labels = {}
    for index, label in meanings.items():
        cells = set(column_cells(rows, index)) - {""}
        is_only_one = list(meanings.values()).count(label) == 1
        if label in ("group", *_CUTTING_LABELS) and is_only_one and len(cells) == 1:
            # A trial that is named in words gets its place in the file as its number.
            with suppress(InputError):
                labels[label] = label_value(label, cells.pop(), "")
    return labels
