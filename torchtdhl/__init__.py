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
    from torchtdhl.population import BuildContext, PopulationModule
    from torchtdhl.storage.export import export
    from torchtdhl.storage.run import Run, load
    from torchtdhl.training.doctor import doctor
    from torchtdhl.training.resume import resume
    from torchtdhl.training.sweep import Sweep, sweep
    from torchtdhl.training.train import train

# Imported on first use, so that `torchtdhl --help` loads neither torch nor numba.
_HOMES = {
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
    "resume": "training.resume",
    "sweep": "training.sweep",
    "train": "training.train",
}

__all__ = [
    "BuildContext",
    "Fit",
    "InputError",
    "Interrupted",
    "Model",
    "PopulationModule",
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
    "resume",
    "sweep",
    "train",
]


def __getattr__(name: str) -> Any:
    if name in ("analysis", "circuit", "plots"):
        return import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "analysis", "circuit", "plots"]
