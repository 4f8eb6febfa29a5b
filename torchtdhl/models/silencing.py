"""Silence or remap the units of a user's part, wherever that part is called."""

import copy
from typing import Any

import torch
from torch import Tensor, nn

from torchtdhl._base.torch_state import GlobalDraws
from torchtdhl.circuit.agent import Agent
from torchtdhl.circuit.place_cells import SpatialCells
from torchtdhl.errors import InputError
from torchtdhl.settings.parts import PARTS
from torchtdhl.settings.schema import Settings
from torchtdhl.settings.validation import shown, suggestion


class UnknownGroupError(InputError):
    """The fault is in the task, and not in the user's code."""


class Silencing:
    """A forward hook that multiplies a part's rates by its owner's buffer NAME_alive."""

    def __init__(self, owner: nn.Module, name: str) -> None:
        self._owner, self._name = owner, name

    def __call__(self, part: nn.Module, arguments: Any, rates: Tensor) -> Tensor:
        return rates * self._owner.get_buffer(f"{self._name}_alive")


class RemappingAndSilencing(Silencing):
    """It first puts the rates in the order of the buffer NAME_order."""

    def __call__(self, part: nn.Module, arguments: Any, rates: Tensor) -> Tensor:
        order = self._owner.get_buffer(f"{self._name}_order")
        return super().__call__(part, arguments, rates.gather(1, order.expand_as(rates)))


def silenced_parts(settings: Settings) -> list[str]:
    return sorted({name for stage in settings.stages for name in stage.silence.of_parts})


def prepare_silencing(agent: Agent, settings: Settings) -> None:
    senses = agent.senses
    # The standard cells silence and remap themselves.
    if not isinstance(senses.place_cells, SpatialCells):
        order = torch.arange(senses.place_units).repeat(len(agent.started), 1)
        senses.register_per_agent("place_order", order, "condition")
        senses.register_per_agent("place_alive", torch.ones(order.shape), "condition")
        if any(stage.remap or stage.silence.place_cells for stage in settings.stages):
            senses.place_cells.register_forward_hook(RemappingAndSilencing(senses, "place"))
    for name in silenced_parts(settings):
        further = [part for part in agent._modules if part not in (*PARTS, "senses", "hidden")]
        known = ["hidden", "place_cells", "cue_cells", "bump", *further]
        if name not in known:
            raise UnknownGroupError(
                f"silence has no group {shown(name)}. {suggestion(name, known)}"
            )
        alive = torch.ones(len(agent.started), _units_in_a_step(agent, name))
        agent.register_per_agent(f"{name}_alive", alive, "condition")
        agent.get_submodule(name).register_forward_hook(Silencing(agent, name))


def _units_in_a_step(agent: Agent, name: str) -> int:
    agent, agents, outputs = copy.deepcopy(agent), len(agent.started), []
    agent.get_submodule(name).register_forward_hook(lambda _, __, output: outputs.append(output))
    everyone = torch.ones(agents, dtype=torch.bool)
    noise = torch.zeros(agents, sum(agent.noise_sizes))
    with GlobalDraws(0), torch.no_grad():
        agent(
            torch.zeros(agents, 2), everyone.long(), torch.zeros(agents), everyone, everyone, noise
        )
    shapes = [list(output.shape) if isinstance(output, Tensor) else [] for output in outputs]
    shape = shapes[0] if shapes else []
    if len(shape) != 2 or shape[0] != agents or any(other != shape for other in shapes):
        raise InputError(
            f"silence.{name} needs a part that the step calls, as in self.{name}(inputs), and that "
            "returns rates [agents, units]."
        )
    return shape[1]
