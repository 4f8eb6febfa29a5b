"""Modules whose buffers have one row per agent."""

import copy
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import combinations
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
import torch
from torch import Tensor, nn

from torchtdhl._base.randomness import generator
from torchtdhl._base.torch_state import GlobalDraws
from torchtdhl.errors import InputError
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
    """What a `build` method is told. The package calls `build` once for each batch of agents.

    Attributes:
        population: The agents of the batch. `len(population)` is their number.
            `population.draw(purpose, sample)` calls `sample` with a NumPy generator for each agent,
            and stacks the results as [agents, ...]. Each agent's draws depend only on the run's
            seed, its index and the text `purpose`.
        settings: The run's settings, such as `settings.dt` and `settings.learning_rate`.
        inputs: The size of the vector that the module will be given. That is 2 for place cells,
            the drive for an activation, the presynaptic rates for a rule, an actor or a critic, and
            1 for cue cells or a third factor. It is u for a model and for any other part.

    Example:
        >>> class Rule(ThreeFactorRule):
        ...     def build(self, context):
        ...         self.synapses = context.inputs * context.settings.actor_units
        >>> Agent(hidden_units=100, actor_rule=Rule()).actor_rule.synapses
        4000
    """

    population: Population
    settings: Settings
    inputs: int


class PopulationModule(nn.Module):
    """The base class of a module that keeps something for each agent, such as a trace.

    Register each such tensor in `build`, with `register_per_agent`. The engines then reset, store
    and resume it as its role says.

    Example:
        >>> class RunningMean(torchtdhl.PopulationModule):
        ...     def build(self, context):
        ...         self.register_per_agent("mean", torch.zeros(len(context.population)), "plastic")
        ...
        ...     def forward(self, reward, td_error):
        ...         self.mean += 0.01 * (reward - self.mean)
        ...         return reward - self.mean
        >>> Agent(hidden_units=10, agents=3, third_factor=RunningMean()).third_factor.mean
        tensor([0., 0., 0.])
    """

    def __init__(self) -> None:
        super().__init__()
        self._roles: dict[str, Role] = {}

    def register_per_agent(self, name: str, values: Tensor, role: Role) -> None:
        """Register a buffer that has a row for each agent.

        Args:
            name: The attribute under which the module keeps it.
            values: Its starting values, [agents, ...].
            role: "fixed" if it is drawn once from the seed. "plastic" if it is learned, carried
                between trials and stored. "state" if it is zeroed at each trial's start.
                "condition" if the engine sets it for each stage.
        """
        if role not in ROLES:
            raise ValueError(f"role {role!r} must be fixed, plastic, state or condition")
        if role != "fixed" and 0 in values.stride():
            # The rows of an expanded tensor are one piece of memory, which agents would share.
            values = values.contiguous()
        self.register_buffer(name, values)
        self._roles[name] = role


def build_parts_of(module: nn.Module, context: BuildContext) -> None:
    """Call every `build` method that a module and its parts have."""
    for part in list(module.modules()):
        if callable(build := getattr(part, "build", None)):
            build(context)
            vars(part)["_is_built"] = True


def build_if_needed(module: nn.Module | None, inputs: int, **settings: Any) -> None:
    """For a module that is used outside a run. `settings` are those that its agent knows."""
    if module is None or buffers_by_role(module, *ROLES):
        return
    buildable = [part for part in module.modules() if callable(getattr(part, "build", None))]
    if all("_is_built" in vars(part) for part in buildable):
        return
    population = Population(settings["seed"], tuple(range(settings["agents"])))
    context = BuildContext(population, Settings(**settings), inputs)
    # Its user may have called `build`, which would then have nothing to add.
    built_copy = copy.deepcopy(module)
    with GlobalDraws(0):
        build_parts_of(built_copy, context)
    if _attribute_names(built_copy) - _attribute_names(module):
        build_parts_of(module, context)


def _attribute_names(root: nn.Module) -> set[tuple[str, str]]:
    parts = root.named_modules()
    return {(path, name) for path, part in parts for name in dir(part) if name != "_is_built"}


class PerAgentBuffer(NamedTuple):
    """Where a buffer is. A module may replace the tensor, so that is looked up each time."""

    path: str
    module: PopulationModule
    name: str
    role: Role

    def get(self) -> Tensor:
        return getattr(self.module, self.name)

    def set(self, values: Tensor) -> None:
        self.module._buffers[self.name] = values


def per_agent_buffers(root: nn.Module) -> Iterator[PerAgentBuffer]:
    for path, module in root.named_modules():
        if isinstance(module, PopulationModule):
            for name, role in module._roles.items():
                yield PerAgentBuffer(f"{path}.{name}".lstrip("."), module, name, role)


def buffer_lookup(root: nn.Module, role: Role) -> Callable[[], dict[str, Tensor]]:
    """`buffers_by_role` for frequent use: the tree of modules is searched only once."""
    found = [entry for entry in per_agent_buffers(root) if entry.role == role]
    return lambda: {entry.path: entry.get() for entry in found}


def buffers_by_role(root: nn.Module, *roles: Role) -> dict[str, Tensor]:
    return {entry.path: entry.get() for entry in per_agent_buffers(root) if entry.role in roles}


def keep_agents(root: nn.Module, slots: Tensor) -> None:
    """Shrink every per-agent buffer to the given rows."""
    for entry in per_agent_buffers(root):
        setattr(entry.module, entry.name, entry.get()[slots])


def zero_rows(buffers: Iterable[Tensor], slots: Tensor) -> None:
    for state in buffers:
        state.index_fill_(0, slots.to(state.device), 0)


def registered_tensors(root: nn.Module) -> dict[str, Tensor]:
    buffers = root.named_buffers(remove_duplicate=False)
    return {**dict(buffers), **dict(root.named_parameters(remove_duplicate=False))}


def all_tensors(root: nn.Module) -> dict[str, Tensor]:
    """Also those that are plain attributes."""
    return registered_tensors(root) | {
        f"{path}.{name}".lstrip("."): value
        for path, part in root.named_modules()
        for name, value in vars(part).items()
        if isinstance(value, Tensor)
    }


def how_to_mend(root: nn.Module, name: str, role: Role) -> str:
    """The line that would give each agent its own copy of a tensor."""
    path, _, leaf = name.rpartition(".")
    owner = root.get_submodule(path)
    has_rows = role == "fixed" or leaf in buffers_by_role(owner, *ROLES)
    sizes = list(getattr(getattr(owner, leaf), "shape", ()))[1 if has_rows else 0 :]
    values = f"torch.zeros({', '.join(['len(context.population)', *map(str, sizes)])})"
    if type(owner).__module__.startswith("torchtdhl.") or hasattr(owner, "senses"):
        # The agent, and a part of the package's, are given their buffers by the model.
        part = f"agent.{path}".rstrip(".")
        if isinstance(getattr(owner, leaf), Tensor) and has_rows:
            values = f"{part}.{leaf}"
        line = f'{part}.register_per_agent("{leaf}", {values}, "{role}")'
        return f"In your model's build, write: {line}"
    return (
        f"Make {type(owner).__name__} a torchtdhl.PopulationModule, and in build(self, context) "
        f'write: self.register_per_agent("{leaf}", {leaf if role == "fixed" else values}, "{role}")'
    )


def sized_by_agents(module: nn.Module, for_fewer_agents: nn.Module) -> list[str]:
    """The tensors that are not declared per agent, though their size follows the agents' number."""
    per_agent, others = buffers_by_role(module, *ROLES), all_tensors(for_fewer_agents)
    return [
        name
        for name, values in all_tensors(module).items()
        if name not in per_agent and name in others and values.shape != others[name].shape
    ]


def sharing_memory(root: nn.Module) -> list[tuple[str, str]]:
    """The pairs of tensors that overlap, where one of the two may change."""
    changing = buffers_by_role(root, "plastic", "state")
    spans = {name: _span(values) for name, values in all_tensors(root).items()}
    return [
        (first, second)
        for first, second in combinations(spans, 2)
        if (first in changing or second in changing)
        and max(spans[first].start, spans[second].start)
        < min(spans[first].stop, spans[second].stop)
    ]


def _span(values: Tensor) -> range:
    """The addresses from a tensor's first element to its last."""
    if values.layout != torch.strided or values.is_meta or not values.numel():
        return range(0)
    last = sum((size - 1) * step for size, step in zip(values.shape, values.stride(), strict=True))
    return range(values.data_ptr(), values.data_ptr() + (last + 1) * values.element_size())


def output_size(module: nn.Module, inputs: Tensor) -> int:
    """How many rates it gives each agent. A copy is called, as the call may change the module."""
    with torch.no_grad(), GlobalDraws(0):
        rates = copy.deepcopy(module)(inputs)
    if not isinstance(rates, Tensor) or rates.dim() != 2:
        found = list(rates.shape) if isinstance(rates, Tensor) else type(rates).__name__
        raise InputError(f"{type(module).__name__} should give [agents, units], not {found}.")
    return rates.shape[1]


def owner_of(root: nn.Module, path: str) -> tuple[nn.Module, str]:
    """The module that holds a buffer, and the buffer's name there."""
    owner, _, name = path.rpartition(".")
    return root.get_submodule(owner), name
