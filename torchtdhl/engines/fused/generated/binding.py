"""A module's generated kernel with the memory that it works on, for one agent."""

from typing import NamedTuple

import numpy as np
import torch
from torch import nn

from torchtdhl.circuit.agent import Agent
from torchtdhl.engines.fused.generated.generate import (
    ARRAYS,
    BY_ACTION,
    BY_SYNAPSE,
    BY_UNIT,
    RESERVED,
    SCALAR,
    address_of,
    slots_of,
)
from torchtdhl.engines.fused.generated.graph import ACTION, UNIT, Graph, Node, Shortcuts
from torchtdhl.engines.fused.generated.stage_rate import at_rate
from torchtdhl.engines.fused.generated.trace import AGENT, trace
from torchtdhl.engines.fused.generated.usual_step import shortcuts_of
from torchtdhl.engines.fused.layers import (
    STRIP,
    Generated,
    aligned_zeros,
    from_strips,
    padded,
    to_strips,
)
from torchtdhl.engines.known_activation import known_activation
from torchtdhl.usercode.edits.link import is_papers_rule


def parts_to_compile(agent: Agent) -> dict[str, nn.Module]:
    """Those that the engine has no kernel for, as they are a user's own or edited."""
    parts = {}
    if not is_papers_rule(agent.actor_rule):
        parts["actor_rule"] = agent.actor_rule
    if agent.critic_rule is not None and not is_papers_rule(agent.critic_rule):
        parts["critic_rule"] = agent.critic_rule
    if known_activation(agent.hidden) is None:
        parts["activation"] = agent.hidden.get_submodule("activation")
    if agent.third_factor is not None:
        parts["third_factor"] = agent.third_factor
    return parts


class _AtRate(NamedTuple):
    """A module's kernel at one share of its learning rate."""

    graph: Graph
    slots: dict[frozenset[str], list[Node]]
    address: int
    visits_all_rows: bool


class CompiledPart:
    """One module of a population. It is traced once, for all of the agents."""

    def __init__(self, part: str, module: nn.Module, agent: Agent) -> None:
        agents, units, self.actions = agent.actor.weight.shape
        self.module = module
        self._traced = trace(part, module, agents, units, self.actions, agent.critic is not None)
        self.shortcuts = shortcuts_of(self._traced) if part.endswith("_rule") else Shortcuts.LINEAR
        self._by_share: dict[float, _AtRate] = {}

    def at_rate(self, share: float) -> _AtRate:
        if share not in self._by_share:
            graph = at_rate(self._traced, share)
            # A share of a clipping's change is not made once and for all.
            visits_all_rows = self.shortcuts == Shortcuts.NONE or (
                self.shortcuts == Shortcuts.CLIPPED_ROWS and shortcuts_of(graph) == Shortcuts.NONE
            )
            self._by_share[share] = _AtRate(
                graph, slots_of(graph), address_of(graph), visits_all_rows
            )
        return self._by_share[share]


class Binding:
    def __init__(self, compiled: CompiledPart, slot: int) -> None:
        self._compiled, self._slot = compiled, slot
        self._module, self._actions = compiled.module, compiled.actions
        self.shortcuts = compiled.shortcuts

    def enter_stage(self, share: float) -> None:
        """Before `load`. A rule then learns at `share` times its own rate."""
        kernel = self._compiled.at_rate(share)
        self.graph, self._slots, self._address, self._visits_all_rows = kernel

    def load(self, units: np.ndarray) -> Generated:
        """`units` has the unit that each working row stands for, or −1."""
        strips, real = padded(self._actions, STRIP) // STRIP, units >= 0
        shapes = {
            SCALAR: (),
            BY_UNIT: (len(units),),
            BY_ACTION: (strips * STRIP,),
            BY_SYNAPSE: (strips, len(units), STRIP),
        }
        self._units, self._arrays = units, {}
        for level, shape in shapes.items():
            array = self._arrays[level] = aligned_zeros(
                RESERVED[level] + len(self._slots[level]), *shape
            )
            for index, node in enumerate(self._slots[level], RESERVED[level]):
                if node.role == "state":
                    continue
                values = np.asarray(self._values(node), dtype=np.float32)
                values = values[units] if UNIT in level else values
                if level == BY_ACTION:
                    array[index, : self._actions] = values
                else:
                    array[index] = to_strips(values) if level == BY_SYNAPSE else values
        # A folded layer's rows of M and B stand for no one unit, and padding stays 0.
        linear_rule = self.shortcuts == Shortcuts.LINEAR and self.graph.subject.name == "weight"
        self._arrays[BY_UNIT][0] = real | linear_rule
        self.begin_trial()
        flat = (self._arrays[level].ravel() for level in ARRAYS)
        return Generated(self._address, len(units), strips, self._has_state, *flat)

    @property
    def _has_state(self) -> bool:
        return len(self.graph.updates) > 1

    def begin_trial(self) -> None:
        self._arrays[BY_UNIT][1] = (self._units >= 0) & self._visits_all_rows
        self.expect_new_weights()
        for array, index, _ in self._with_role("state"):
            array[index] = 0

    def expect_new_weights(self) -> None:
        """They may lie outside a clipping rule's bounds, so its next step visits them all."""
        self._arrays[SCALAR][2] = self.shortcuts == Shortcuts.CLIPPED_ROWS

    def save(self) -> None:
        """Carry the plastic buffers back into the module."""
        real = self._units >= 0
        for array, index, node in self._with_role("plastic"):
            target, values = self._values(node), array[index]
            if node.varies == BY_SYNAPSE:
                values = from_strips(values, self._actions)
            if UNIT in node.varies:
                target[self._units[real]] = values[real]
            else:
                target[...] = values[: self._actions] if node.varies else values

    def _with_role(self, role: str) -> list[tuple[np.ndarray, int, Node]]:
        return [
            (self._arrays[level], index, node)
            for level in ARRAYS
            for index, node in enumerate(self._slots[level], RESERVED[level])
            if node.role == role
        ]

    def _values(self, node: Node) -> np.ndarray:
        """This agent's, as a view of [units, actions] or of as many of those axes as it has."""
        if not isinstance(node.values, torch.Tensor):
            return np.array(node.values)
        values = self._module.get_buffer(node.name) if node.role else node.values
        chosen = {AGENT: self._slot, None: 0}
        view = values.numpy()[(*(chosen.get(axis, slice(None)) for axis in node.axes), ...)]
        return view.T if [a for a in node.axes if a not in chosen] == [ACTION, UNIT] else view
