"""Measure animals' tracks and agents' runs alike, and compare them."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from torchtdhl.analysis.differences import POPULATION, group_difference, population_of
from torchtdhl.analysis.learning import check_measure
from torchtdhl.analysis.path_measures import ALL_MEASURES
from torchtdhl.analysis.paths import TrialPath
from torchtdhl.animals.gather import (
    Gathered,
    Sources,
    gather,
    gather_what_can_be_read,
    nothing_was_read,
)
from torchtdhl.errors import InputError, warn_once
from torchtdhl.options.resolve import resolve
from torchtdhl.settings.schema import Settings
from torchtdhl.storage.disk import is_unused
from torchtdhl.storage.folders import PathLike, as_folder, new_file
from torchtdhl.storage.tables import write_table
from torchtdhl.training.monitor.progress import Progress

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _task(task: PathLike | None) -> Settings | None:
    return None if task is None else resolve({"task": task})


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
    """Measure each trial of animals' tracks and of agents' runs, or read a lab's own measures.

    Args:
        sources: Track files, folders of them, runs or their folders, and tables of measures as
            files or DataFrames.
        task: The built-in task or the task file that gives the tracks' arena and goals. A run
            brings its own.
        sheet: A CSV or Excel table that says which animal, session and trial each file is.
        out: A new .csv or .parquet file for the table.
        figures: A new or empty folder, in which every track is drawn as it was read.
        quiet: Whether to print only warnings.
        **reading: What a file does not say of itself: `unit`, `scale` (metres per pixel), `origin`,
            `flip_y`, `columns`, `time_unit`, `frame_rate` (per second), `body_part`, `likelihood`
            and `jump_speed` (m/s), which "Read your tracks" in the manual describes. "Read your
            tables" describes `rename`, `cells` and `empty_latency`.

    Returns:
        A table with a row for each trial. A measure's name ends with its unit. A file or trial that
        cannot be used is left out with a warning, and `attrs["failures"]` has the reason.

    Example:
        >>> x, y = np.linspace((0.95, 0.0), (-0.35, -0.35), 11).T  # straight to the platform
        >>> pd.DataFrame({"time": range(11), "x": x, "y": y}).to_csv("swim.csv", index=False)
        >>> torchtdhl.measure("swim.csv", "water-maze", quiet=True)["path_length_m"].round(2).item()
        1.35
    """
    file = None if out is None else new_file(out, ".csv", ".parquet")
    folder = None if figures is None else as_folder(figures, "figures")
    if folder is not None and (folder == file or not is_unused(folder)):
        raise InputError(f"figures = {str(figures)!r} is in use: give a new or empty folder.")
    settings = _task(task)
    gathered = gather_what_can_be_read(sources, settings, sheet, quiet, reading)
    if not gathered.trials:
        # Tracks that all lie outside the arena are still drawn, as that shows the mistake.
        advice = ""
        if folder is not None and gathered.outside:
            _draw_tracks(gathered, settings, folder, quiet)
            advice = f" See the figures in {figures}."
        raise nothing_was_read(gathered, advice)
    table = gathered.table()
    if file is not None:
        write_table(file, table)
    if folder is not None:
        _draw_tracks(gathered, settings, folder, quiet)
    return table


def _draw_tracks(gathered: Gathered, task: Settings | None, folder: Path, quiet: bool) -> None:
    """Tracks that lie outside the arena come first."""
    from torchtdhl.animals.plots.contact_sheets import PER_SHEET, contact_sheets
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
    """Draw the learning curves, probes and paths of each group of animals and of each run.

    Unless it is `quiet`, it also prints `analysis.group_difference` for each stage.

    Args:
        sources: Track files, folders of them, runs or their folders, and tables of measures as
            files or DataFrames.
        task: The built-in task or the task file that gives the tracks' arena and goals. A run
            brings its own.
        sheet: A CSV or Excel table that says which animal, session and trial each file is.
        measure: What the curves show: a column of the table that `torchtdhl.measure` gives.
        out: A new .png or .pdf file for the figure.
        quiet: Whether to print only warnings.
        **reading: How to read the tracks, such as `unit` and `origin`. `torchtdhl.measure` takes
            the same keywords.

    Returns:
        One Matplotlib figure.

    Example:
        >>> x, y = np.linspace((0.95, 0.0), (-0.35, -0.35), 11).T  # straight to the platform
        >>> pd.DataFrame({"time": range(11), "x": x, "y": y}).to_csv("swim.csv", index=False)
        >>> figure = torchtdhl.compare("swim.csv", "water-maze", out="swim.png", quiet=True)
    """
    from torchtdhl.animals.plots.comparison import plot_comparison
    from torchtdhl.plots.style import save

    check_measure(measure, ALL_MEASURES)
    file = None if out is None else new_file(out, ".png", ".pdf")
    gathered = gather(sources, _task(task), sheet, quiet, reading)
    table = gathered.table()
    figure = plot_comparison(gathered.trials, _ready_to_draw(table), measure)
    if file is not None:
        save(figure, file.parent, file.stem, [file.suffix[1:]])
    if not quiet:
        table[POPULATION] = [
            population_of(trial.settings) if isinstance(trial, TrialPath) and trial.known else None
            for trial in gathered.trials
        ]
        _print_differences(table, measure)
    return figure


def _ready_to_draw(table: pd.DataFrame) -> pd.DataFrame:
    """Without sessions, an animal's trials count as such."""
    table = table.astype(dict.fromkeys(("group", "animal", "stage"), object))
    table = table.fillna({"group": "animals", "animal": "", "stage": ""})
    order = table.groupby(["group", "animal", "stage"]).cumcount() + 1
    return table.assign(session=table["session"].fillna(order))


def _print_differences(table: pd.DataFrame, measure: str) -> None:
    if table["group"].nunique(dropna=False) < 2:
        return
    try:
        tests = [
            group_difference(in_stage, measure)
            for _, in_stage in table.groupby("stage", dropna=False, sort=False)
            if in_stage["group"].nunique(dropna=False) > 1 and in_stage[measure].notna().any()
        ]
        differences = pd.concat(tests or [group_difference(table, measure)])
    except InputError as error:
        print(f"The groups are not tested. {error}")
        return
    print(f"Differences in {measure}, first less second, with 95% intervals:")
    print(differences.to_string(index=False, float_format="{:.3g}".format))
    if differences["stage"].duplicated().any():
        print("The intervals and p are corrected for the number of pairs in each stage.")
