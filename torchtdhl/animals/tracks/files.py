"""Find the files that hold tracks, and read each in its own format."""

import os
import re
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from torchtdhl._base.text import counted
from torchtdhl.animals.tracks.layouts import find_tables
from torchtdhl.animals.tracks.nwb import read_nwb
from torchtdhl.animals.tracks.reading import FileReport, Reading, Samples
from torchtdhl.animals.tracks.sleap import HDF5_SIGNATURE, read_hdf5
from torchtdhl.animals.tracks.tables import table_trials
from torchtdhl.errors import InputError, first_line

_HDF5_SUFFIXES = (".h5", ".hdf5")
SUFFIXES = (".csv", ".tsv", ".tab", ".txt", ".dat", ".xlsx", ".xls", ".nwb", *_HDF5_SUFFIXES)


class Found(NamedTuple):
    """Track files and run folders, and a sentence for each kind of file that was passed over."""

    sources: list[Path]
    passed_over: list[str]


def is_run(path: Path) -> bool:
    return (path / "config.toml").is_file() and (path / "agents").is_dir()


def find_sources(paths: Iterable[Path], skipped: Iterable[Path]) -> Found:
    """Each is found once. Folders are searched in natural order."""
    found: dict[str, Path] = {}
    twins: list[Path] = []
    other_suffixes: Counter[str] = Counter()

    def add(path: Path) -> None:
        if not path.is_dir() or is_run(path):
            found.setdefault(os.path.realpath(path), path)
            return
        for entry in sorted(path.iterdir(), key=_natural):
            suffix = entry.suffix.lower()
            if entry.name.startswith((".", "~$")):
                continue
            if entry.is_dir():
                if not entry.is_symlink():
                    add(entry)
            elif suffix in _HDF5_SUFFIXES and entry.with_suffix(".csv").exists():
                twins.append(entry)
            elif suffix in SUFFIXES:
                found.setdefault(os.path.realpath(entry), entry)
            else:
                other_suffixes[suffix or "no suffix"] += 1

    for path in paths:
        if not path.exists():
            raise InputError(f"{path} does not exist.")
        add(path)
    for path in skipped:
        found.pop(os.path.realpath(path), None)
    passed_over = []
    if twins:
        passed_over.append(
            f"Passed over {counted(len(twins), 'HDF5 file')}, such as {twins[0]}, for the CSV "
            "of the same name."
        )
    if other_suffixes:
        kinds = ", ".join(f"{count} × {suffix}" for suffix, count in other_suffixes.most_common())
        passed_over.append(f"Passed over files of other kinds: {kinds}.")
    if not found:
        message = f"No run and no track was found. Tracks end in {', '.join(SUFFIXES)}."
        raise InputError(" ".join([message, *passed_over]))
    return Found(list(found.values()), passed_over)


def _natural(path: Path) -> list[str]:
    """trial2 comes before trial10."""
    return [
        piece.zfill(20) if piece.isdigit() else piece for piece in re.split(r"(\d+)", path.name)
    ]


def read_samples(path: Path, reading: Reading, report: FileReport) -> list[Samples]:
    """One for each trial in the file."""
    try:
        if path.suffix.lower() == ".nwb":
            return read_nwb(path, reading, report)
        if _is_hdf5(path):
            return read_hdf5(path, reading, report)
        tables = find_tables(path, reading, report)
        return [trial for table in tables for trial in table_trials(table, reading, report)]
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"it cannot be read ({first_line(error)}).") from None


def _is_hdf5(path: Path) -> bool:
    # A pipe can be read only once.
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(HDF5_SIGNATURE)) == HDF5_SIGNATURE
