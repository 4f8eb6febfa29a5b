"""Find the files that hold trials, and read each in its own format."""

import os
import re
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from torchtdhl._base.text import counted
from torchtdhl.animals.tables.frames import frame_page, parquet_page
from torchtdhl.animals.tables.shapes import (
    MeasureTable,
    find_measure_table,
    is_long_header,
    may_be_a_header,
)
from torchtdhl.animals.tracks.cells import Page, read_pages
from torchtdhl.animals.tracks.layouts import is_header, named_tables, unnamed_tables
from torchtdhl.animals.tracks.nwb import read_nwb
from torchtdhl.animals.tracks.reading import FileReport, Reading, Samples
from torchtdhl.animals.tracks.renaming import renamed
from torchtdhl.animals.tracks.sleap import HDF5_SIGNATURE, read_hdf5
from torchtdhl.animals.tracks.tables import table_trials
from torchtdhl.animals.unknown_files import why_not_understood
from torchtdhl.errors import InputError, first_line

_HDF5_SUFFIXES = (".h5", ".hdf5")
SUFFIXES = (".csv", ".tsv", ".tab", ".txt", ".dat", ".xlsx", ".xls", ".nwb", *_HDF5_SUFFIXES)


class Source(NamedTuple):
    name: str
    content: Path | pd.DataFrame
    is_in_a_folder: bool = False


class Found(NamedTuple):
    """With a sentence for each kind of file that was passed over."""

    sources: list[Source]
    passed_over: list[str]


def is_run(path: Path) -> bool:
    return (path / "config.toml").is_file() and (path / "agents").is_dir()


def find_sources(given: Iterable[Path | pd.DataFrame], skipped: Iterable[Path]) -> Found:
    """Each is found once. Folders are searched in natural order."""
    found: dict[str, Source] = {}
    twins: list[Path] = []
    other_suffixes: Counter[str] = Counter()

    def add(path: Path) -> None:
        if not path.is_dir() or is_run(path):
            found.setdefault(os.path.realpath(path), Source(str(path), path))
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
                found.setdefault(os.path.realpath(entry), Source(str(entry), entry, True))
            else:
                other_suffixes[suffix or "no suffix"] += 1

    for number, source in enumerate(given, start=1):
        if isinstance(source, pd.DataFrame):
            found[f"DataFrame {number}"] = Source(f"DataFrame {number}", source)
        elif source.exists():
            add(source)
        else:
            raise InputError(f"{source} does not exist.")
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


def read_source(
    source: Source, reading: Reading, report: FileReport
) -> list[Samples] | MeasureTable:
    """The samples of each trial in a track's file, or else a table of measures."""
    try:
        if isinstance(path := source.content, pd.DataFrame):
            return _read_pages([frame_page(path)], reading, report)
        if path.suffix.lower() == ".nwb":
            return read_nwb(path, reading, report)
        if path.suffix.lower() == ".parquet":
            return _read_pages([parquet_page(path)], reading, report)
        if _is_hdf5(path):
            return read_hdf5(path, reading, report)
        pages = read_pages(
            path, lambda row: is_header(reading, row) or may_be_a_header(row, reading)
        )
        return _read_pages(pages, reading, report)
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"it cannot be read ({first_line(error)}).") from None


def _read_pages(
    pages: list[Page], reading: Reading, report: FileReport
) -> list[Samples] | MeasureTable:
    if not pages:
        raise InputError("it is empty.")
    tracks = named_tables(pages, reading)
    if not tracks or is_long_header(renamed(tracks[0].titles, reading)):
        found = [
            table for page in pages if (table := find_measure_table(page.rows, reading, report))
        ]
        if len(found) > 1:
            raise InputError(f"it has measures on {len(found)} sheets. Put them on one.")
        if found:
            return found[0]
    tracks = tracks or unnamed_tables(pages, reading)
    if not tracks:
        raise InputError(why_not_understood(pages[0].rows))
    if len(tracks) < len(pages):
        report.warnings.append(f"a track is found on {len(tracks)} of the {len(pages)} sheets.")
    return [trial for table in tracks for trial in table_trials(table, reading, report)]


def _is_hdf5(path: Path) -> bool:
    # A pipe can be read only once.
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(HDF5_SIGNATURE)) == HDF5_SIGNATURE
