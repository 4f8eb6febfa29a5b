"""A user's own modules, and how a copy of each is fitted to a population."""

import copy
from dataclasses import dataclass, replace

import torch
from torch import nn

from torchtdhl.population import ROLES, Population, buffers_by_role
from torchtdhl.randomness import stream_key
from torchtdhl.settings.schema import Settings
from torchtdhl.torch_state import GlobalDraws, host_dtype

PARTS = ("hidden_layer", "activation", "actor_rule", "critic_rule", "hidden_rule")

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
    population = context.population
    module, drew = _built(template, context, None)
    if not drew:
        return module
    # Draws from a global generator: each agent gets its own, whoever else is in the batch.
    alone = {
        agent: Population(population.seed, (agent or 0,)) for agent in (None, *population.agents)
    }
    module, *singles = (
        _built(template, replace(context, population=one_agent), agent)[0]
        for agent, one_agent in alone.items()
    )
    rows = [buffers_by_role(single, *ROLES) for single in singles]
    for name in rows[0]:
        owner, _, leaf = name.rpartition(".")
        setattr(module.get_submodule(owner), leaf, torch.cat([buffers[name] for buffers in rows]))
    return module


def _built(template: nn.Module, context: BuildContext, agent: int | None) -> tuple[nn.Module, bool]:
    module = copy.deepcopy(template).cpu()
    if host_dtype() != torch.float32:
        module.float()
    draws = GlobalDraws(stream_key(context.population.seed, agent, "own build"))
    with draws:
        for part in list(module.modules()):
            if callable(build := getattr(part, "build", None)):
                build(context)
    return module.eval().requires_grad_(False), draws.used


def is_own(module: nn.Module) -> bool:
    """Whether it holds any module from outside the circuit."""
    return any(not type(part).__module__.startswith(__package__) for part in module.modules())
