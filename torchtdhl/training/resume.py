"""Continue whatever is stored in a folder."""

from typing import TYPE_CHECKING, Any

from torchtdhl.errors import InputError
from torchtdhl.models.model import Model
from torchtdhl.settings.schema import EXECUTION
from torchtdhl.storage.folders import PathLike, as_folder, is_fit
from torchtdhl.storage.run import Run
from torchtdhl.storage.sweep import is_sweep
from torchtdhl.training.sweep import Sweep, resume_sweep
from torchtdhl.training.train import resume_run
from torchtdhl.usercode.identity import split_parts

if TYPE_CHECKING:
    from torchtdhl.animals.fit import Fit


def resume(
    path: PathLike, *, scheduler: Any = None, quiet: bool = False, **changes: Any
) -> "Run | Sweep | Fit":
    """Finish a run, a sweep or a fit from its checkpoints.

    Args:
        path: The folder of the run, sweep or fit.
        scheduler: The address of a Dask scheduler, or a Client. By default this machine does the
            work.
        quiet: Whether to print only warnings.
        **changes: New values of `device`, `workers`, `chunk_size`, `cuda_graphs` or `one_pass`. If
            the work used your own modules or `model`, pass them again. If a sweep or a fit used
            several, pass a list.

    Returns:
        The finished `Run`, `Sweep` or `Fit`. Work that was already finished is not done again.

    Example:
        >>> run = torchtdhl.train("1pa", agents=2, quiet=True)
        >>> torchtdhl.resume(run.path, workers=1, quiet=True).finished
        True
    """
    folder = as_folder(path, "path")
    if is_fit(folder):
        # Only a fit needs the libraries for searching.
        from torchtdhl.animals.fit import resume_fit

        return resume_fit(folder, scheduler, quiet, changes)
    model = changes.pop("model", None)
    options, parts = split_parts(changes)
    if not is_sweep(folder):
        if model is not None:
            parts["model"] = _checked_model(model)
        return resume_run(folder, scheduler, quiet, options, parts)
    if parts:
        raise InputError(f"{folder} is a sweep, which takes no modules of your own.")
    models = model if isinstance(model, list | tuple) else [model]
    models = [_checked_model(model) for model in models if model is not None]
    return resume_sweep(folder, scheduler, quiet, options, models)


def _checked_model(model: Any) -> Model:
    if not isinstance(model, Model):
        raise InputError(
            f"model cannot change on resuming; only {', '.join(EXECUTION)} can. "
            "Pass model only if the run used one of your own, as in model=MyModel()."
        )
    return model
