"""Read many files, and lose none to a bad one."""

import os
import re
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from torchtdhl.errors import InputError, first_line
from torchtdhl.settings.task import Arena
from torchtdhl.tracks.formats import read_samples
from torchtdhl.tracks.sheet import Sheet
from torchtdhl.tracks.track import Reading, Track, as_track

SUFFIXES = (".csv", ".tsv", ".tab", ".txt", ".dat", ".xlsx", ".xls", ".nwb")


def is_run(path: Path) -> bool:
    return (path / "config.toml").is_file() and (path / "agents").is_dir()


def find_sources(paths: Iterable[Path], skipped: Iterable[Path]) -> list[Path]:
    """Track files and run folders, each once. Folders are searched in natural order."""
    found: dict[str, Path] = {}

    def add(path: Path) -> None:
        if not path.is_dir() or is_run(path):
            found.setdefault(os.path.realpath(path), path)
            return
        for entry in sorted(path.iterdir(), key=_natural):
            wanted = not entry.is_symlink() if entry.is_dir() else entry.suffix.lower() in SUFFIXES
            if wanted and not entry.name.startswith((".", "~$")):
                add(entry)

    for path in paths:
        if not path.exists():
            raise InputError(f"{path} does not exist.")
        add(path)
    for path in skipped:
        found.pop(os.path.realpath(path), None)
    if not found:
        raise InputError(f"No run and no track was found. Tracks end in {', '.join(SUFFIXES)}.")
    return list(found.values())


def _natural(path: Path) -> list[str]:
    """trial2 comes before trial10."""
    return [
        piece.zfill(20) if piece.isdigit() else piece for piece in re.split(r"(\d+)", path.name)
    ]


def read_tracks(path: Path, reading: Reading, arena: Arena, sheet: Sheet | None) -> list[Track]:
    try:
        tracks = [
            as_track(str(path), samples, reading, arena) for samples in read_samples(path, reading)
        ]
        rows = sheet.labels(path, len(tracks)) if sheet else [{}] * len(tracks)
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"it cannot be read ({first_line(error)}).") from None
    return [
        replace(track, labels=track.labels | row) for track, row in zip(tracks, rows, strict=True)
    ]
