"""Modules whose buffers have one row per agent."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Literal, get_args

import numpy as np
import torch
from torch import Tensor, nn

from torchtdhl.randomness import generator
from torchtdhl.settings.schema import Settings

Role = Literal["fixed", "plastic", "state", "condition"]
ROLES: tuple[Role, ...] = get_args(Role)


@dataclass(frozen=True)
class Population:
    """The agents that a module is built for."""

    seed: int
    agents: tuple[int, ...]

    def __len__(self) -> int:
        return len(self.agents)

    def draw(self, purpose: str, sample: Callable[[np.random.Generator], Any]) -> Tensor:
        """Stack `sample(rng)` over agents, each with its own generator for this purpose."""
        drawn = torch.empty(0)
        for slot, agent in enumerate(self.agents):
            values = torch.as_tensor(sample(generator(self.seed, agent, purpose)))
            if slot == 0:
                drawn = torch.empty(len(self), *values.shape)
            drawn[slot] = values
        return drawn


@dataclass(frozen=True)
class BuildContext:
    """What a `build` method is told, once per batch of agents.

    `inputs` is the size of the vector that the module is given: u for a model or a hidden layer,
    the drive for an activation, the presynaptic rates for a rule, and 1 for a third factor.
    """

    population: Population
    settings: Settings
    inputs: int


class PopulationModule(nn.Module):
    """A module that tells the engines which of its buffers have a row per agent, and why.

    A buffer's role is "fixed" (drawn once from the seed), "plastic" (learned, carried between
    trials and stored), "state" (zeroed at each trial's start) or "condition" (set by the engine).
    """

    def __init__(self) -> None:
        super().__init__()
        self._roles: dict[str, Role] = {}

    def register_per_agent(self, name: str, values: Tensor, role: Role) -> None:
        """Register a buffer whose first dimension is the agent."""
        if role not in ROLES:
            raise ValueError(f"role {role!r} must be fixed, plastic, state or condition")
        self.register_buffer(name, values)
        self._roles[name] = role


def _per_agent(root: nn.Module) -> Iterator[tuple[str, PopulationModule, str, Role]]:
    for path, module in root.named_modules():
        if isinstance(module, PopulationModule):
            for name, role in module._roles.items():
                yield f"{path}.{name}".lstrip("."), module, name, role


def buffer_lookup(root: nn.Module, role: Role) -> Callable[[], dict[str, Tensor]]:
    """`buffers_by_role` for frequent use: the tree of modules is searched only once."""
    found = [entry for entry in _per_agent(root) if entry[-1] == role]
    return lambda: {path: getattr(module, name) for path, module, name, _ in found}


def buffers_by_role(root: nn.Module, *roles: Role) -> dict[str, Tensor]:
    return {
        path: getattr(module, name)
        for path, module, name, role in _per_agent(root)
        if role in roles
    }


def keep_agents(root: nn.Module, slots: Tensor) -> None:
    """Shrink every per-agent buffer to the given rows."""
    for _, module, name, _ in _per_agent(root):
        setattr(module, name, getattr(module, name)[slots])


def zero_rows(buffers: Iterable[Tensor], slots: Tensor) -> None:
    for state in buffers:
        state.index_fill_(0, slots.to(state.device), 0)
