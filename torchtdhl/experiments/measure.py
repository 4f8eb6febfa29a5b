"""Measure animals' tracks and agents' runs alike, and compare them."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from torchtdhl.analysis.paths import TrialPath
from torchtdhl.errors import InputError, warn_once
from torchtdhl.experiments.gather import (
    Gathered,
    Sources,
    gather,
    gather_what_can_be_read,
    nothing_was_read,
)
from torchtdhl.monitor.progress import Progress
from torchtdhl.options.resolve import resolve
from torchtdhl.settings.schema import Settings
from torchtdhl.storage.disk import is_unused
from torchtdhl.storage.folders import PathLike, as_folder, new_file
from torchtdhl.storage.tables import write_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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
    figures: PathLike | None = None,
    quiet: bool = False,
    **reading: Any,
) -> pd.DataFrame:
    """A row of measures for each trial in track files, folders of them, and runs.

    A file or trial that cannot be used is logged and left out, with the reason in the table's
    `attrs["failures"]`.

    Args:
        sources: Track files, folders of them, run folders or runs.
        task: The task that gives the tracks' arena and goals. A run brings its own.
        sheet: A table that says which animal, session and trial each file is.
        out: A new .csv or .parquet file for the table.
        figures: A new or empty folder, in which every track is drawn as it was read.
        quiet: Print only warnings.
        **reading: What a file does not say of itself: `unit`, `scale`, `origin`, `flip_y`,
            `columns`, `time_unit`, `frame_rate`, `body_part`, `likelihood` and `jump_speed`.
    """
    file = None if out is None else new_file(out, ".csv", ".parquet")
    folder = None if figures is None else as_folder(figures, "figures")
    if folder is not None and (folder == file or not is_unused(folder)):
        raise InputError(f"figures = {str(figures)!r} is in use: give a new or empty folder.")
    settings = _task(task)
    gathered = gather_what_can_be_read(sources, settings, sheet, quiet, reading)
    if not gathered.paths:
        # Tracks that all lie outside the arena are still drawn, as that shows the mistake.
        advice = ""
        if folder is not None and gathered.outside:
            _draw_tracks(gathered, settings, folder, quiet)
            advice = f" See the figures in {figures}."
        raise nothing_was_read(gathered, advice)
    table = table_of(gathered)
    if file is not None:
        write_table(file, table)
    if folder is not None:
        _draw_tracks(gathered, settings, folder, quiet)
    return table


def _draw_tracks(gathered: Gathered, task: Settings | None, folder: Path, quiet: bool) -> None:
    """Tracks that lie outside the arena come first."""
    from torchtdhl.plots.contact_sheets import PER_SHEET, contact_sheets
    from torchtdhl.plots.style import save

    paths = [path for path in gathered.paths if path.track is not None]
    if task is not None:
        outside = [TrialPath({"left_out": True}, task, (), track) for track in gathered.outside]
        paths = outside + paths
    sheets = math.ceil(len(paths) / PER_SHEET)
    with Progress(sheets, "sheet", quiet) as progress:
        for number, figure in enumerate(contact_sheets(paths), start=1):
            save(figure, folder, f"tracks-{number:0{len(str(sheets))}}", ["png"])
            progress.advance()
    if not paths:
        warn_once("No track is drawn, as no path is stored. Give a stage probes, or record.")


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
