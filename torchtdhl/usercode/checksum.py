"""A fingerprint of the weights that are rebuilt from the seed instead of stored."""

import hashlib
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchtdhl._base.randomness import generator
from torchtdhl.circuit.agent import Agent
from torchtdhl.circuit.reservoir import Reservoir, StateWithoutMatrices
from torchtdhl.models.user_modules import users_parts
from torchtdhl.population import ROLES, buffers_by_role
from torchtdhl.settings.parts import PARTS_OF_FORMAT_3

_PROJECTIONS, _VALUES_AT_ONCE = 4, 2**16


class FixedWeights:
    """Each agent's fixed buffers, and all that the modules share.

    The SHA-256 is exact. The sketch is each tensor's norm and a few random projections of it,
    which another machine's last bits hardly move.
    """

    def __init__(self, *modules: nn.Module) -> None:
        self._shared: list[Tensor | Reservoir] = []
        self._per_agent: list[Tensor | Reservoir] = []
        for module in modules:
            with_rows, fixed = buffers_by_role(module, *ROLES), buffers_by_role(module, "fixed")
            for name, values in module.state_dict(destination=StateWithoutMatrices()).items():
                if name in fixed or (isinstance(values, Reservoir) and not values.is_shared):
                    self._per_agent.append(values)
                elif name not in with_rows:
                    self._shared.append(values)
        self._shared_digest = self._digest_of_shared(as_drawn=False)

    @classmethod
    def of(cls, agent: Agent) -> "FixedWeights":
        rules = (agent.actor_rule, agent.critic_rule, agent.hidden_rule)
        modules = (agent.hidden, *rules, agent.third_factor)
        others = [
            part for name, part in users_parts(agent).items() if name not in PARTS_OF_FORMAT_3
        ]
        return cls(*(module for module in modules if module is not None), *others)

    def checksum(self, slot: int, as_drawn: bool = False) -> str:
        """`as_drawn` draws a sparse W_rec again, to give its zeros the signs that they had."""
        digest = self._digest_of_shared(as_drawn) if as_drawn else self._shared_digest.copy()
        for values in self._per_agent:
            for band in _bands(values, slot, as_drawn):
                digest.update(_raw(band))
        return digest.hexdigest()

    def sketch(self, slot: int) -> list[list[float]]:
        return self._shared_sketch + [_sketch(_bands(values, slot)) for values in self._per_agent]

    def _digest_of_shared(self, as_drawn: bool) -> Any:
        digest = hashlib.sha256()
        for values in self._shared:
            for band in _bands(values, None, as_drawn):
                digest.update(_raw(band))
        return digest

    @cached_property
    def _shared_sketch(self) -> list[list[float]]:
        return [_sketch(_bands(values, None)) for values in self._shared]


def _bands(
    values: Tensor | Reservoir, slot: int | None, as_drawn: bool = False
) -> Iterable[Tensor]:
    """A sparse W_rec counts as its matrix, which is never held whole."""
    if isinstance(values, Reservoir):
        return values.bands_as_drawn(slot or 0) if as_drawn else values.bands(slot or 0)
    return [values if slot is None else values[slot]]


def _raw(values: Tensor) -> memoryview:
    return values.detach().cpu().contiguous().view(-1).view(torch.uint8).numpy().data


def _pieces(bands: Iterable[Tensor]) -> Iterator[Tensor]:
    """All values in order, _VALUES_AT_ONCE at a time."""
    rest = None
    for band in bands:
        values = band.detach().cpu().reshape(-1)
        *whole, rest = (values if rest is None else torch.cat([rest, values])).split(
            _VALUES_AT_ONCE
        )
        yield from whole
    if rest is not None:
        yield rest


def _sketch(bands: Iterable[Tensor]) -> list[float]:
    rng, sums = generator(0, None, "sketch"), np.zeros(1 + _PROJECTIONS)

    def signs(*shape: int) -> np.ndarray:
        return 1 - 2.0 * (rng.bit_generator.random_raw(shape) >> 63)

    within = signs(_PROJECTIONS, _VALUES_AT_ONCE)
    for piece in _pieces(bands):
        exact = piece.double().nan_to_num(0, 0, 0).numpy()
        sums += [exact @ exact, *(within[:, : len(exact)] @ exact * signs(_PROJECTIONS))]
    return [float(np.sqrt(sums[0])), *sums[1:].tolist()]
