"""Kernels for one agent's reservoir. Its product with W_rec is left to `Feedback`."""

from typing import NamedTuple

import numpy as np

from torchtdhl.circuit.agent import Agent
from torchtdhl.circuit.reservoir import Reservoir
from torchtdhl.engines.fused.activations import TANH, activate
from torchtdhl.engines.fused.cells import ZERO, Neurons, integrate, neurons_of
from torchtdhl.engines.fused.compile import kernel, stands_in_for
from torchtdhl.engines.fused.layers import (
    Features,
    aligned_zeros,
    apply_activation,
    drive_nonlinear_units,
    padded,
)


class Recurrence(NamedTuple):
    """`feedback` is `outgoing`·W_rec. A feedforward agent has one of these with no units."""

    neurons: Neurons
    gain: np.float32
    alive: np.ndarray
    outgoing: np.ndarray
    feedback: np.ndarray


def recurrence_of(agent: Agent, slot: int) -> Recurrence:
    if not isinstance(agent.hidden, Reservoir):
        return Recurrence(neurons_of(None, 0, slot), ZERO, *aligned_zeros(3, 0))
    neurons = neurons_of(agent.hidden.membrane, agent.first_noise_column("reservoir"), slot)
    arrays = aligned_zeros(3, padded(neurons.units))
    arrays[0, : neurons.units] = agent.hidden_alive[slot].numpy()
    return Recurrence(neurons, np.float32(agent.hidden.gain), *arrays)


@kernel
def _emit(reservoir: Recurrence, layer: Features, outgoing: bool, out: np.ndarray) -> None:
    count = len(reservoir.alive)
    for unit in range(count):
        out[unit] = reservoir.neurons.potential[unit]
    if outgoing:
        activate(out, count, np.int64(TANH), layer.threshold, layer.leak)
    else:
        apply_activation(layer, count, out)
    for unit in range(count):
        out[unit] *= reservoir.alive[unit]


@kernel
def send(reservoir: Recurrence, layer: Features) -> None:
    """outgoing = tanh(x)."""
    _emit(reservoir, layer, np.bool_(True), reservoir.outgoing)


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
    drive_nonlinear_units(layer, inputs, rows, neurons.drive)
    for unit in range(neurons.units):
        neurons.drive[unit] += reservoir.gain * reservoir.feedback[unit]
    integrate(neurons, noise)
    _emit(reservoir, layer, np.bool_(False), out)
    send(reservoir, layer)
