"""A user's modules, and how a copy of each is fitted to a population."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import torch
from torch import nn

from torchtdhl._base.randomness import stream_key
from torchtdhl._base.torch_state import GlobalDraws, host_dtype
from torchtdhl.circuit.actor import Actor
from torchtdhl.circuit.component import Component
from torchtdhl.circuit.critic import Critic
from torchtdhl.errors import warn_once
from torchtdhl.population import (
    ROLES,
    BuildContext,
    Population,
    buffers_by_role,
    build_parts_of,
    how_to_mend,
    owner_of,
    sharing_memory,
    sized_by_agents,
)
from torchtdhl.settings.parts import PARTS_OF_FORMAT_3

Module = TypeVar("Module", bound=nn.Module)


def fitted(name: str, template: nn.Module, context: BuildContext) -> nn.Module:
    """A built copy, to serve as the part `name`. The user's instance is never changed."""

    def copy_and_build(context: BuildContext) -> nn.Module:
        module = copy.deepcopy(template).cpu()
        if host_dtype() != torch.float32:
            module.float()
        _size_for_the_run(module, context)
        build_parts_of(module, context)
        vars(module)["_given_as"] = name
        if context.settings.began_before_format_3:
            # Such a run has trained its modules in eval mode, and each at its own dt.
            for part in module.eval().modules():
                if isinstance(part, Component):
                    part.dt_was_given = True
        return module.requires_grad_(False)

    # Stored runs drew for these parts under one purpose.
    purpose = "own build" if name in PARTS_OF_FORMAT_3 else f"own build of {name}"
    return built_with_seeded_draws(copy_and_build, context, purpose)


def users_parts(agent: nn.Module) -> dict[str, nn.Module]:
    """The modules that were passed in as parts, by the names under which they were."""
    return {vars(part)["_given_as"]: part for part in agent.modules() if "_given_as" in vars(part)}


def _size_for_the_run(module: nn.Module, context: BuildContext) -> None:
    """A part that was made for one agent, and for no number of inputs, takes the run's sizes."""
    if (
        isinstance(module, Actor | Critic)
        and "inputs" not in module._given_arguments
        and not module.weight.any()
    ):
        module.weight = torch.zeros(1, context.inputs, *module.weight.shape[2:])
        module._shown["inputs"] = context.inputs
    for path, values in buffers_by_role(module, *ROLES).items():
        if values.shape[:1] == (1,):
            setattr(*owner_of(module, path), values.repeat_interleave(len(context.population), 0))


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
        setattr(*owner_of(module, name), torch.cat([buffers[name] for buffers in by_agent]))
    return module


def with_memory_of_its_own(agent: Module) -> Module:
    """What `build` has assigned may be the user's own tensor, or a strided view of one."""
    if sharing_memory(agent):
        return copy.deepcopy(agent)
    for path, values in buffers_by_role(agent, "plastic", "state", "condition").items():
        setattr(*owner_of(agent, path), values.clone(memory_format=torch.contiguous_format))
    return agent
