"""Measure animals' tracks and agents' runs alike, and compare them."""

import logging
import os
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
from pydantic import TypeAdapter, ValidationError

from torchtdhl.analysis.paths import TrialPath, agent_paths, animal_path
from torchtdhl.errors import InputError, StorageError
from torchtdhl.monitor.progress import Progress
from torchtdhl.options.resolve import resolve
from torchtdhl.settings.schema import Settings
from torchtdhl.settings.validation import explain, suggestion
from torchtdhl.storage.folders import PathLike, as_folder, new_file
from torchtdhl.storage.run import Run, load
from torchtdhl.storage.tables import write_table
from torchtdhl.tracks.files import find_sources, is_run, read_tracks
from torchtdhl.tracks.sheet import Sheet
from torchtdhl.tracks.track import Reading

if TYPE_CHECKING:
    from matplotlib.figure import Figure

log = logging.getLogger("torchtdhl")
Sources = PathLike | Run | Iterable[PathLike | Run]
READING = tuple(Reading.__dataclass_fields__)


@dataclass
class Gathered:
    paths: list[TrialPath] = field(default_factory=list)
    failures: dict[str, str] = field(default_factory=dict)


def gather(
    sources: Sources,
    task: Settings | None,
    sheet: PathLike | None,
    quiet: bool,
    options: dict[str, Any],
) -> Gathered:
    reading = _reading(options)
    listed = [sources] if isinstance(sources, str | os.PathLike | Run) else list(sources)
    given = [
        source.path if isinstance(source, Run) else Path(source).expanduser() for source in listed
    ]
    labels = None if sheet is None else Sheet(as_folder(sheet, "sheet"))
    found, gathered = find_sources(given, [labels.path] if labels else []), Gathered()
    if task is None and not all(map(is_run, found)):
        raise InputError("Tracks need a task, which gives their arena and goals.")
    with Progress(len(found), "file", quiet) as progress:
        for path in found:
            try:
                if is_run(path):
                    gathered.paths += list(agent_paths(load(path)))
                elif task is not None:
                    tracks = read_tracks(path, reading, task.arena, labels)
                    gathered.paths += [animal_path(track, task) for track in tracks]
            except (InputError, StorageError) as error:
                gathered.failures[str(path)] = str(error)
            progress.advance()
    messages = [f"{path} is left out: {error}" for path, error in gathered.failures.items()]
    # If nothing could be read, the first message is the error, and not a warning.
    warnings = messages if gathered.paths else messages[1:]
    for message in warnings:
        log.warning("%s", message)
    if not gathered.paths:
        raise InputError(
            next(iter(messages), "There is no finished trial.").replace(" is left out", "", 1)
        )
    return gathered


def _reading(options: dict[str, Any]) -> Reading:
    if unknown := options.keys() - set(READING):
        name = min(unknown)
        raise InputError(f"{name} is no option for reading tracks. {suggestion(name, READING)}")
    given = {name: value for name, value in options.items() if value is not None}
    if {"unit", "scale"} <= given.keys():
        raise InputError("Give either unit or scale, not both.")
    try:
        return TypeAdapter(Reading).validate_python(given)
    except ValidationError as error:
        raise InputError(explain(error.errors()[0])) from None


def _task(task: PathLike | None) -> Settings | None:
    return None if task is None else resolve({"task": task})


def table_of(gathered: Gathered) -> pd.DataFrame:
    whole = ("session", "trial", "cue", "probe", "reached", "crossings")
    table = pd.DataFrame([path.row() for path in gathered.paths]).astype(
        dict.fromkeys(whole, "Int64")
    )
    table.attrs["failures"] = gathered.failures
    return table


def measure(
    sources: Sources,
    task: PathLike | None = None,
    *,
    sheet: PathLike | None = None,
    out: PathLike | None = None,
    quiet: bool = False,
    **reading: Any,
) -> pd.DataFrame:
    """A row of measures for each trial in track files, folders of them, and runs.

    `task` gives the tracks' arena and goals, and `sheet` their animals and sessions. `reading` is
    any of `unit`, `scale`, `origin`, `flip_y`, `frame_rate`, `body_part` and `likelihood`. A file
    that cannot be used is logged and left out, with the reason in the table's `attrs["failures"]`.
    `out` is a new .csv or .parquet file.
    """
    file = None if out is None else new_file(out, ".csv", ".parquet")
    table = table_of(gather(sources, _task(task), sheet, quiet, reading))
    if file is not None:
        write_table(file, table)
    return table


def compare(
    sources: Sources,
    task: PathLike | None = None,
    *,
    sheet: PathLike | None = None,
    measure: str = "latency_s",
    out: PathLike | None = None,
    quiet: bool = False,
    **reading: Any,
) -> "Figure":
    """Learning curves, paths and occupancy of each group of animals and of each run, in one figure.

    `measure` is the column of `measure`'s table that the curves show, and `out` a new .png or .pdf
    file. The other arguments are as there.
    """
    from torchtdhl.analysis.learning import check_measure
    from torchtdhl.analysis.path_measures import MEASURES
    from torchtdhl.plots.comparison import plot_comparison
    from torchtdhl.plots.style import save

    check_measure(measure, MEASURES)
    file = None if out is None else new_file(out, ".png", ".pdf")
    gathered = gather(sources, _task(task), sheet, quiet, reading)
    figure = plot_comparison(gathered.paths, table_of(gathered), measure)
    if file is not None:
        save(figure, file.parent, file.stem, [file.suffix[1:]])
    return figure
