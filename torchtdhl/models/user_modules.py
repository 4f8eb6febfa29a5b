"""A user's modules, and how a copy of each is fitted to a population."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import torch
from torch import nn

from torchtdhl._base.randomness import stream_key
from torchtdhl._base.torch_state import GlobalDraws, host_dtype
from torchtdhl.circuit.component import Component
from torchtdhl.errors import warn_once
from torchtdhl.population import (
    ROLES,
    BuildContext,
    Population,
    buffers_by_role,
    build_parts_of,
    how_to_mend,
    sized_by_agents,
)

Module = TypeVar("Module", bound=nn.Module)


def fitted(template: nn.Module, context: BuildContext) -> nn.Module:
    """A built copy. The user's instance is never changed."""

    def copy_and_build(context: BuildContext) -> nn.Module:
        module = copy.deepcopy(template).cpu()
        if host_dtype() != torch.float32:
            module.float()
        build_parts_of(module, context)
        if context.settings.began_before_format_3:
            # Such a run has trained its modules in eval mode, and each at its own dt.
            for part in module.eval().modules():
                if isinstance(part, Component):
                    part.dt_was_given = True
        return module.requires_grad_(False)

    return built_with_seeded_draws(copy_and_build, context, "own build")


def built_with_seeded_draws(
    build: Callable[[BuildContext], Module], context: BuildContext, purpose: str
) -> Module:
    """If `build` uses a global generator, each agent gets its draws whoever is in the batch."""
    seed = context.population.seed
    shared_draws = GlobalDraws(stream_key(seed, None, purpose))
    with shared_draws:
        module = build(context)
    if not shared_draws.used:
        return module

    def build_alone(agent: int | None) -> Module:
        with GlobalDraws(stream_key(seed, agent, purpose)):
            return build(replace(context, population=Population(seed, (agent or 0,))))

    built_together, module = module, build_alone(None)
    for name in sized_by_agents(built_together, module):
        warn_once(f"All agents get the same draws in {name}. {how_to_mend(module, name, 'fixed')}")
    by_agent = [buffers_by_role(build_alone(agent), *ROLES) for agent in context.population.agents]
    for name in by_agent[0]:
        path, _, buffer_name = name.rpartition(".")
        rows = torch.cat([buffers[name] for buffers in by_agent])
        setattr(module.get_submodule(path), buffer_name, rows)
    return module
