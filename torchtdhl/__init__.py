"""Biologically plausible actor-critic navigation, after Kumar et al. (2022).

The paper is in Cerebral Cortex 32(18), 3917–3936. Equation numbers follow its preprint,
arXiv:2106.13541.

The public interface is the names in `__all__` here and in `circuit`, `analysis`, `plots` and
`examples`, and the environments that `torchtdhl.gym` registers.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torchtdhl._base.version import __version__
from torchtdhl.errors import InputError, Interrupted, StorageError

# Notes the source of the model now, so that a later change to a file can be noticed.
from torchtdhl.usercode.edits import sources as _sources  # noqa: F401

if TYPE_CHECKING:
    from torchtdhl.animals.fit import Fit, fit
    from torchtdhl.animals.measure import compare, measure
    from torchtdhl.animals.replay import replay
    from torchtdhl.models.model import Model
    from torchtdhl.paper.call import Reproduction, reproduce
    from torchtdhl.population import BuildContext, PopulationModule
    from torchtdhl.storage.export import export
    from torchtdhl.storage.folders import PathLike
    from torchtdhl.storage.run import Run, load
    from torchtdhl.training.doctor import doctor
    from torchtdhl.training.sweep import Sweep, sweep
    from torchtdhl.training.train import train
    from torchtdhl.world.body import Body

# Imported on first use, so that `torchtdhl --help` loads neither torch nor numba.
_HOMES = {
    "Body": "world.body",
    "BuildContext": "population",
    "Fit": "animals.fit",
    "fit": "animals.fit",
    "Model": "models.model",
    "PopulationModule": "population",
    "Run": "storage.run",
    "Sweep": "training.sweep",
    "compare": "animals.measure",
    "export": "storage.export",
    "measure": "animals.measure",
    "replay": "animals.replay",
    "doctor": "training.doctor",
    "load": "storage.run",
    "reproduce": "paper.call",
    "Reproduction": "paper.call",
    "sweep": "training.sweep",
    "train": "training.train",
}
_PUBLIC_MODULES = ("analysis", "circuit", "examples", "models", "plots")

__all__ = [
    "Body",
    "BuildContext",
    "Fit",
    "InputError",
    "Interrupted",
    "Model",
    "PopulationModule",
    "Reproduction",
    "Run",
    "StorageError",
    "Sweep",
    "__version__",
    "compare",
    "doctor",
    "export",
    "fit",
    "load",
    "measure",
    "replay",
    "reproduce",
    "resume",
    "sweep",
    "train",
]


def resume(
    path: "PathLike", *, scheduler: Any = None, quiet: bool = False, **changes: Any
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
    # It stands here as it joins two parts: training/ knows nothing of fits.
    from torchtdhl.storage.folders import as_folder, is_fit, is_sweep
    from torchtdhl.training.resume import resume_run, resume_sweep

    folder = as_folder(path, "path")
    if is_fit(folder):
        from torchtdhl.animals.fit import resume_fit

        return resume_fit(folder, scheduler, quiet, changes)
    if is_sweep(folder):
        return resume_sweep(folder, scheduler, quiet, changes)
    return resume_run(folder, scheduler, quiet, changes)


def __getattr__(name: str) -> Any:
    if name in _PUBLIC_MODULES:
        return import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, *_PUBLIC_MODULES]
