"""Continue whatever is stored in a folder."""

from typing import Any

from torchtdhl.circuit.own_modules import split_parts
from torchtdhl.errors import InputError
from torchtdhl.experiments.sweep import Sweep, resume_sweep
from torchtdhl.experiments.train import resume_run
from torchtdhl.storage.folders import PathLike, as_folder
from torchtdhl.storage.run import Run
from torchtdhl.storage.sweep import is_sweep


def resume(
    path: PathLike, *, scheduler: Any = None, quiet: bool = False, **changes: Any
) -> Run | Sweep:
    """Finish a run or a sweep from its checkpoints.

    `device`, `workers`, `chunk_size`, `cuda_graphs` and `one_pass` may change. A run that used your
    own modules needs them passed again.
    """
    folder = as_folder(path, "path")
    options, parts = split_parts(changes)
    if not is_sweep(folder):
        return resume_run(folder, scheduler, quiet, options, parts)
    if parts:
        raise InputError(f"{folder} is a sweep, which takes no modules of your own.")
    return resume_sweep(folder, scheduler, quiet, options)
