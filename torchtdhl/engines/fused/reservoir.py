"""Kernels for one agent's reservoir. Its product with W_rec is left to `Feedback`."""

from typing import NamedTuple

import numpy as np

from torchtdhl.circuit.agent import Agent
from torchtdhl.circuit.reservoir import Reservoir
from torchtdhl.engines.fused.activations import TANH, activate
from torchtdhl.engines.fused.cells import ZERO, Neurons, integrate, neurons_of
from torchtdhl.engines.fused.compile import kernel, stands_in_for
from torchtdhl.engines.fused.features import Features, apply_activation, project_tiles
from torchtdhl.engines.fused.layers import aligned_zeros, copy, padded


class Recurrence(NamedTuple):
    """`feedback` is `outgoing`·W_rec."""

    neurons: Neurons
    gain: np.float32
    alive: np.ndarray
    outgoing: np.ndarray
    feedback: np.ndarray


def recurrence_of(agent: Agent, slot: int) -> Recurrence | None:
    if not isinstance(agent.hidden, Reservoir):
        return None
    neurons = neurons_of(agent.hidden.membrane, agent.first_noise_column("reservoir"), slot)
    arrays = aligned_zeros(3, padded(neurons.units))
    arrays[0, : neurons.units] = agent.hidden_alive[slot].numpy()
    return Recurrence(neurons, np.float32(agent.hidden.gain), *arrays)


@kernel
def _silence(reservoir: Recurrence, rates: np.ndarray) -> None:
    for unit in range(len(reservoir.alive)):
        rates[unit] *= reservoir.alive[unit]


@kernel
def send(reservoir: Recurrence) -> None:
    """outgoing = tanh(x)."""
    outgoing = reservoir.outgoing
    copy(reservoir.neurons.potential, outgoing)
    activate(outgoing, len(outgoing), np.int64(TANH), ZERO, ZERO)
    _silence(reservoir, outgoing)


@stands_in_for(Reservoir)
@kernel
def step_reservoir(
    reservoir: Recurrence,
    layer: Features,
    inputs: np.ndarray,
    rows: np.ndarray,
    noise: np.ndarray,
    out: np.ndarray,
) -> None:
    neurons = reservoir.neurons
    project_tiles(layer.tiles, inputs, rows, neurons.drive)
    for unit in range(neurons.units):
        neurons.drive[unit] += reservoir.gain * reservoir.feedback[unit]
    integrate(neurons, noise)
    rates = out[: len(reservoir.alive)]
    copy(neurons.potential, rates)
    apply_activation(layer, rates)
    _silence(reservoir, rates)
    send(reservoir)
