"""A fingerprint of the weights that are rebuilt from the seed instead of stored."""

import hashlib
from functools import cached_property

import numpy as np
import torch
from torch import Tensor, nn

from torchtdhl.circuit.agent import Agent
from torchtdhl.population import ROLES, buffers_by_role
from torchtdhl.randomness import generator

_PROJECTIONS, _VALUES_AT_ONCE = 4, 2**16


class FixedWeights:
    """Each agent's fixed buffers, and all that the modules share.

    The SHA-256 is exact. The sketch is each tensor's norm and a few random projections of it,
    which another machine's last bits hardly move.
    """

    def __init__(self, *modules: nn.Module) -> None:
        self._shared: list[Tensor] = []
        self._per_agent: list[Tensor] = []
        for module in modules:
            per_agent = buffers_by_role(module, *ROLES)
            self._per_agent += buffers_by_role(module, "fixed").values()
            self._shared += [v for name, v in module.state_dict().items() if name not in per_agent]
        self._digest = hashlib.sha256()
        for values in self._shared:
            self._digest.update(_raw(values))

    @classmethod
    def of(cls, agent: Agent) -> "FixedWeights":
        rules = (agent.actor_rule, agent.critic_rule, agent.hidden_rule)
        modules = (agent.hidden, *rules, agent.third_factor)
        return cls(*(module for module in modules if module is not None))

    def checksum(self, slot: int) -> str:
        digest = self._digest.copy()
        for values in self._per_agent:
            digest.update(_raw(values[slot]))
        return digest.hexdigest()

    def sketch(self, slot: int) -> list[list[float]]:
        return self._shared_sketch + [_sketch(values[slot]) for values in self._per_agent]

    @cached_property
    def _shared_sketch(self) -> list[list[float]]:
        return [_sketch(values) for values in self._shared]


def _raw(values: Tensor) -> memoryview:
    return values.detach().cpu().contiguous().view(-1).view(torch.uint8).numpy().data


def _sketch(values: Tensor) -> list[float]:
    rng, sums = generator(0, None, "sketch"), np.zeros(1 + _PROJECTIONS)

    def signs(*shape: int) -> np.ndarray:
        return 1 - 2.0 * (rng.bit_generator.random_raw(shape) >> 63)

    within = signs(_PROJECTIONS, _VALUES_AT_ONCE)
    for piece in values.detach().cpu().reshape(-1).split(_VALUES_AT_ONCE):
        exact = piece.double().nan_to_num(0, 0, 0).numpy()
        sums += [exact @ exact, *(within[:, : len(exact)] @ exact * signs(_PROJECTIONS))]
    return [float(np.sqrt(sums[0])), *sums[1:].tolist()]
