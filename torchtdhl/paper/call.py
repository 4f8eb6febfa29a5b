"""`torchtdhl.reproduce`."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torchtdhl.errors import InputError
from torchtdhl.options.resolve import merged
from torchtdhl.paper import reproduce as figure_by_figure
from torchtdhl.paper.page import REPORT
from torchtdhl.storage.folders import PathLike, as_folder


@dataclass(frozen=True)
class Reproduction:
    """The outcome of `reproduce`.

    Attributes:
        report: The page that judges each claim. Its figures and CSV tables are in the folder
            reproduction/ beside it.
        failures: The error message of each condition that failed, by its name. A figure that needs
            such a condition is not drawn.

    Example:
        >>> torchtdhl.reproduce("6b", quiet=True).failures
        {}
    """

    report: Path
    failures: dict[str, str]


def reproduce(
    figures: str | int | Sequence[str | int] = (),
    *,
    agents: int | None = None,
    reduced: bool = False,
    out: PathLike = "runs/paper",
    report: PathLike | None = None,
    combine: PathLike | Sequence[PathLike] = (),
    device: str | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    quiet: bool = False,
) -> Reproduction:
    """Redraw the paper's figures, and check its claims. Call it again to resume.

    All figures together take a day or more on a CPU. An estimate is printed first.

    Args:
        figures: One or several of 1 to 6, "6b", "s1", "s2", "robustness", "a2c" and "variants". By
            default all are drawn.
        agents: The number of agents in each condition. By default it is the paper's 200 or 40.
        reduced: Whether to train as many agents as our reproduction did, in place of `agents`.
        out: The folder that keeps the runs. It is new, empty, or that of an earlier call.
        report: The folder for the report. By default it is `out`.
        combine: Folders of runs, sweeps or reproductions. A condition is not trained if one of
            them has a finished run of it.
        device: "cpu", "cuda" or one GPU such as "cuda:1". By default each condition runs where it
            is fastest.
        workers: The number of CPU threads. By default there is one for each usable core.
        scheduler: The address of a Dask scheduler, or a Client. By default this machine does the
            work.
        quiet: Whether to print only warnings.

    Returns:
        Where the report is, and what failed.

    Raises:
        InputError: If an argument cannot be used. Nothing has been written by then.

    Example:
        >>> torchtdhl.reproduce("6b", quiet=True).report.name  # This figure needs no training.
        'reproduction.md'
    """
    if not isinstance(reduced, bool):
        raise InputError(f"reduced = {reduced!r}: should be True or False.")
    settings = merged({"agents": agents, "device": device, "workers": workers})
    failures = figure_by_figure.reproduce(
        figures, out, report, scheduler, quiet, reduced=reduced, combine=combine or (), **settings
    )
    return Reproduction(as_folder(out if report is None else report) / REPORT, failures)
