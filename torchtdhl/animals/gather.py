"""Read animals' tracks and agents' runs into one list of trials, and say how that went."""

import logging
import os
import sys
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from torchtdhl.analysis.paths import TrialPath, agent_paths, animal_path
from torchtdhl.analysis.track import Track, trial_name
from torchtdhl.animals.reading_messages import (
    about_files,
    about_lost_samples,
    about_unused_options,
)
from torchtdhl.animals.tracks.files import find_sources, is_run, read_samples
from torchtdhl.animals.tracks.reading import FileReport, Reading, checked_reading
from torchtdhl.animals.tracks.sheet import Sheet
from torchtdhl.animals.tracks.track import OutsideArena, as_track
from torchtdhl.errors import InputError, StorageError
from torchtdhl.settings.schema import Settings
from torchtdhl.storage.folders import PathLike, as_folder
from torchtdhl.storage.run import Run, load
from torchtdhl.training.monitor.progress import Progress

log = logging.getLogger("torchtdhl")
Sources = PathLike | Run | Iterable[PathLike | Run]


@dataclass
class Gathered:
    paths: list[TrialPath] = field(default_factory=list)
    # Why each file or trial is left out, by its name.
    failures: dict[str, str] = field(default_factory=dict)
    # The tracks that are left out for lying outside the arena.
    outside: list[Track] = field(default_factory=list)


def gather(
    sources: Sources,
    task: Settings | None,
    sheet: PathLike | None,
    quiet: bool,
    options: dict[str, Any],
) -> Gathered:
    """Raises InputError if no trial at all can be read."""
    gathered = gather_what_can_be_read(sources, task, sheet, quiet, options)
    if not gathered.paths:
        raise nothing_was_read(gathered)
    return gathered


def gather_what_can_be_read(
    sources: Sources,
    task: Settings | None,
    sheet: PathLike | None,
    quiet: bool,
    options: dict[str, Any],
) -> Gathered:
    reading = checked_reading(options)
    labels = None if sheet is None else Sheet(as_folder(sheet, "sheet"))
    found, passed_over = find_sources(source_paths(sources), [labels.path] if labels else [])
    if task is None and not all(map(is_run, found)):
        raise InputError("Tracks need a task, which gives their arena and goals.")
    gathered, reports = Gathered(), {}
    with Progress(len(found), "file", quiet) as progress:
        for path in found:
            try:
                if is_run(path):
                    gathered.paths += list(agent_paths(load(path)))
                elif task is not None:
                    reports[str(path)] = _add_tracks(gathered, path, reading, task, labels)
            except (InputError, StorageError) as error:
                gathered.failures[str(path)] = str(error)
            progress.advance()

    warnings = []
    if labels is not None and labels.remark:
        warnings.append(f"In the sheet {labels.path.name}, {labels.remark}")
    warnings += about_unused_options(reading, labels, reports, bool(gathered.failures))
    warnings += passed_over
    warnings += about_files({name: report.warnings for name, report in reports.items()})
    warnings += about_lost_samples([path.track for path in gathered.paths if path.track])
    left_out = [f"{name} is left out: {error}" for name, error in gathered.failures.items()]
    # If nothing could be read, the first failure is the error, and not a warning.
    warnings += left_out if gathered.paths else left_out[1:]
    if not quiet:
        for note in about_files({name: report.notes for name, report in reports.items()}):
            print(note, file=sys.stderr)
    for warning in warnings:
        log.warning("%s", warning)
    return gathered


def nothing_was_read(gathered: Gathered, advice: str = "") -> InputError:
    failures = (f"{name}: {error}{advice}" for name, error in gathered.failures.items())
    return InputError(next(failures, "There is no finished trial."))


def source_paths(sources: Sources) -> list[Path]:
    listed = [sources] if isinstance(sources, str | os.PathLike | Run) else list(sources)
    return [
        source.path if isinstance(source, Run) else Path(source).expanduser() for source in listed
    ]


def _add_tracks(
    gathered: Gathered, path: Path, reading: Reading, task: Settings, sheet: Sheet | None
) -> FileReport:
    """A trial that cannot be used does not take the file's other trials with it."""
    report = FileReport()
    trials = read_samples(path, reading, report)
    rows = sheet.labels(path, len(trials)) if sheet else [{}] * len(trials)
    for index, (samples, row) in enumerate(zip(trials, rows, strict=True)):
        number = samples.number or (index + 1 if len(trials) > 1 else None)
        try:
            track = as_track(str(path), samples, reading, task.arena, report)
            track = replace(track, labels=track.labels | row, number_in_file=number)
            gathered.paths.append(animal_path(track, task))
        except InputError as error:
            gathered.failures[trial_name(str(path), number)] = str(error)
            if isinstance(error, OutsideArena):
                gathered.outside.append(replace(error.track, number_in_file=number))
    return report
