"""What each model is: its defaults, its settings, how its agent is built and what it stores.

A model's file imports PyTorch only inside `build`, as `torchtdhl --help` reads these files.
"""

from torchtdhl.models.a2c import A2C
from torchtdhl.models.actor_critics import (
    Classic,
    Control,
    Expanded,
    Linear,
    Nonlinear,
    Reservoir,
)
from torchtdhl.models.model import Model
from torchtdhl.models.one_shot import OneShot
from torchtdhl.models.sequential import Sequential

BUILT_IN_MODELS: dict[str, type[Model]] = {
    "control": Control,
    "classic": Classic,
    "expanded": Expanded,
    "linear": Linear,
    "nonlinear": Nonlinear,
    "reservoir": Reservoir,
    "one_shot": OneShot,
    "sequential": Sequential,
    "a2c": A2C,
}
