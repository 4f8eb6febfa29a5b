"""Draw the figures of stored runs, or of a stored sweep."""

from collections.abc import Sequence
from pathlib import Path

from torchtdhl.errors import InputError
from torchtdhl.models.model import Parts
from torchtdhl.plots.gallery import save_figures
from torchtdhl.storage.folders import PathLike, as_folder, is_sweep
from torchtdhl.storage.manifest import read_sweep
from torchtdhl.storage.run import FIGURES, load
from torchtdhl.training.sweep import results_table, save_sweep_figures


def redraw(paths: Sequence[PathLike], out: PathLike | None, parts: Parts) -> list[Path]:
    folders = [as_folder(path, "DIR") for path in paths]
    if not any(map(is_sweep, folders)):
        return save_figures(*map(load, folders), out=out, **parts)
    if len(folders) > 1:
        raise InputError(
            "A sweep is plotted on its own. To compare runs in it, name their folders."
        )
    conditions = read_sweep(folders[0])
    target = folders[0] / FIGURES if out is None else as_folder(out)
    return save_sweep_figures(target, conditions, results_table(folders[0], conditions, {}))
