"""A user's own modules, and how a copy of each is fitted to a population."""

import copy
import re
from dataclasses import dataclass

from torch import nn

from torchtdhl.errors import InputError
from torchtdhl.population import Population
from torchtdhl.settings.schema import Settings

PARTS = ("hidden_layer", "activation", "actor_rule", "critic_rule")

# A user's modules, by the name of the part that each replaces.
Parts = dict[str, nn.Module]


@dataclass(frozen=True)
class BuildContext:
    """What a module's optional `build` method is told, once per batch of agents.

    `inputs` is the size of the vector that the module is given: u for a hidden layer, the
    drive for an activation, and the presynaptic rates for a rule.
    """

    population: Population
    settings: Settings
    inputs: int


def fitted(template: nn.Module, context: BuildContext) -> nn.Module:
    """A built copy. The user's own instance is never changed."""
    module = copy.deepcopy(template)
    for part in list(module.modules()):
        if callable(build := getattr(part, "build", None)):
            build(context)
    return module.eval().requires_grad_(False)


def part_names(parts: Parts) -> dict[str, str]:
    """As PyTorch prints them, which includes whatever `extra_repr` reports."""
    return {name: re.sub(r" at 0x\w+|\n *", "", repr(module)) for name, module in parts.items()}


def check_same_parts(stored: dict[str, str], parts: Parts, source: object) -> None:
    """Modules are code, which is never stored, so a run that used some needs them again."""
    if stored != part_names(parts):
        wanted = ", ".join(f"{name}={kind}" for name, kind in stored.items())
        advice = f"Pass {wanted} again, from Python." if stored else "It used no modules of yours."
        raise InputError(f"{source} was trained with other modules than those given. {advice}")
