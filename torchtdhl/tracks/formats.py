"""Find the samples in EthoVision's exports, plain tables, DeepLabCut's CSV and NWB."""

import re
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from torchtdhl.errors import InputError
from torchtdhl.tracks.cells import MAX_BYTES, Rows, is_number, numbers, read_cells
from torchtdhl.tracks.track import METRES, Reading, Samples

# In order of preference, without spaces, case or a unit.
_NAMES = {
    "time": ("trialtime", "time", "t", "recordingtime", "timestamp", "timestamps", "seconds"),
    "x": (
        "xcenter",
        "xcentre",
        "x",
        "centerx",
        "centrex",
        "xposition",
        "positionx",
        "posx",
        "xpos",
    ),
    "y": (
        "ycenter",
        "ycentre",
        "y",
        "centery",
        "centrey",
        "yposition",
        "positiony",
        "posy",
        "ypos",
    ),
}
_FRAMES = ("frame", "frames", "sampleno", "sample")
_SECONDS = {"s": 1.0, "sec": 1.0, "ms": 0.001, "min": 60.0}
_LENGTHS = METRES | {
    prefix + metre: size
    for prefix, size in (("", 1.0), ("centi", 0.01), ("milli", 0.001))
    for metre in ("meter", "meters", "metre", "metres")
}
_WITH_UNIT = re.compile(
    r"(.*?)\s*(?:[(\[]\s*(.*?)\s*[)\]]|[_ ](s|sec|ms|min|m|cm|mm|px))", re.DOTALL
)


def read_samples(path: Path, reading: Reading) -> list[Samples]:
    """One for each trial in the file."""
    if path.suffix.lower() == ".nwb":
        return _nwb(path, reading)
    sheets = [rows for rows in read_cells(path, _is_header) if rows]
    if not sheets:
        raise InputError("it is empty.")
    with_header = [rows for rows in sheets if any(map(_is_header, rows))]
    if len(with_header) > 1:
        raise InputError(f"it has tracks on {len(with_header)} sheets. Save each as its own file.")
    rows = (with_header or sheets)[0]
    first = next((index for index, row in enumerate(rows) if _is_header(row)), None)
    if first is None:
        if not all(len(row) == 3 for row in rows) or not is_number(rows[0][0]):
            raise InputError("it has no row that names the columns time, x and y.")
        return [_table(["time", "x", "y"], rows, reading)]
    if rows[first][0].lower() == "coords":
        return [_deeplabcut(rows[: first + 1], rows[first + 1 :], reading)]
    return [_table(rows[first], rows[first + 1 :], reading)]


@lru_cache(maxsize=4096)
def _name_and_unit(cell: str) -> tuple[str, str]:
    cell = " ".join(cell[:100].lower().split())
    found = _WITH_UNIT.fullmatch(cell)
    name, unit = (found[1], found[2] or found[3] or "") if found else (cell, "")
    return re.sub(r"[\W_]", "", name), unit


def _is_header(row: list[str]) -> bool:
    if len(row) < 2 or is_number(row[1]):
        return False
    names = {_name_and_unit(cell)[0] for cell in row}
    return all(names.intersection(_NAMES[axis]) for axis in "xy")


def _table(header: list[str], rows: Rows, reading: Reading) -> Samples:
    names, units = map(list, zip(*map(_name_and_unit, header), strict=True))

    def column(accepted: tuple[str, ...]) -> int | None:
        name = next((name for name in accepted if name in names), None)
        if names.count(name) > 1:
            raise InputError(f"it has {names.count(name)} columns named {name}.")
        return None if name is None else names.index(name)

    if rows and not any(map(is_number, rows[0])):
        stated, *rows = rows
        for index, cell in enumerate(stated[: len(units)]):
            units[index] = cell.strip("()[] ").lower() or units[index]
    if any(any(row[len(header) :]) for row in rows):
        raise InputError(
            "its rows have more cells than its header. Are commas both delimiter and decimal mark?"
        )
    clock, x, y = map(column, _NAMES.values())
    assert x is not None
    assert y is not None
    if clock is not None:
        time = numbers(rows, clock, "time") * _SECONDS.get(units[clock], 1)
    else:
        frames = column(_FRAMES)
        counts = np.arange(len(rows)) if frames is None else numbers(rows, frames, "frame")
        time = counts / _frame_rate(reading)
    position = np.column_stack([numbers(rows, x, "x"), numbers(rows, y, "y")])
    if units[x] in ("px", "pixel", "pixels"):
        _need_scale(reading)
    return Samples(time, position, _LENGTHS.get(units[x]))


def _frame_rate(reading: Reading) -> float:
    if reading.frame_rate is None:
        raise InputError(
            "it has no column of times. Give the frames per second, with --frame-rate."
        )
    return reading.frame_rate


def _need_scale(reading: Reading) -> None:
    if reading.scale is None and reading.unit is None:
        raise InputError("its positions are in pixels. Give the metres per pixel, with --scale.")


def _chosen(names: list[str], reading: Reading, kind: str) -> str:
    if len(names) == 1 and reading.body_part is None:
        return names[0]
    if reading.body_part not in names:
        raise InputError(f"it has the {kind} {names}. Choose one, with --body-part.")
    return reading.body_part


def _deeplabcut(headers: Rows, rows: Rows, reading: Reading) -> Samples:
    """With several animals, a part is named as animal/part."""
    naming = [row[1:] for row in headers if row[0].lower() in ("individuals", "bodyparts")]
    parts = ["/".join(cells) for cells in zip(*naming, strict=False)]
    part = _chosen(list(dict.fromkeys(parts)), reading, "body parts")
    columns = {
        name.lower(): numbers(rows, index, name)
        for index, (column_part, name) in enumerate(
            zip(parts, headers[-1][1:], strict=False), start=1
        )
        if column_part == part
    }
    _need_scale(reading)
    position = np.column_stack([columns["x"], columns["y"]])
    position[columns.get("likelihood", np.ones(len(rows))) < reading.likelihood] = np.nan
    return Samples(numbers(rows, 0, "frame") / _frame_rate(reading), position)


def _nwb(path: Path, reading: Reading) -> list[Samples]:
    """A SpatialSeries, cut into the file's trials if it has any."""
    try:
        from pynwb import NWBHDF5IO
        from pynwb.behavior import SpatialSeries
    except ImportError:
        raise InputError("it needs pynwb: install torchtdhl with its nwb extra.") from None

    with NWBHDF5IO(path, "r") as reader:
        file = reader.read()
        found: dict[str, Any] = {
            item.name: item
            for item in file.objects.values()
            if isinstance(item, SpatialSeries) and item.data.shape[1:] in ((2,), (3,))
        }
        if not found:
            raise InputError("it has no SpatialSeries of x and y.")
        series = found[_chosen(sorted(found), reading, "spatial series")]
        if 8 * series.data.size > MAX_BYTES:
            raise InputError(f"its positions are over the limit of {MAX_BYTES / 1e6:g} MB.")
        time = np.array(series.get_timestamps(), dtype=float)
        position = series.get_data_in_units()[:, :2].astype(float)
        unit = _LENGTHS.get(series.unit.lower())
        if file.trials is None:
            return [Samples(time, position, unit)]
        starts, stops = (file.trials[name][:] for name in ("start_time", "stop_time"))
    # A sample on the border of two trials goes to the later, if recording begins with a trial.
    side: Any = "left" if len(time) and time[0] in starts else "right"
    trials = []
    for number, (start, stop) in enumerate(zip(starts, stops, strict=True), start=1):
        first = np.searchsorted(time, start, side if start in stops else "left")
        within = np.arange(first, np.searchsorted(time, stop, side if stop in starts else "right"))
        if len(within) > 1:
            trials.append(Samples(time[within], position[within], unit, number))
    return trials or [Samples(time[:0], position[:0])]
