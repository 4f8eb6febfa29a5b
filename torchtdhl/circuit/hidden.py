"""The fixed feedforward layers between the inputs and the actor and critic."""

import numpy as np
import torch
from torch import Tensor, nn

from torchtdhl.population import Population, PopulationModule
from torchtdhl.settings.schema import Settings

# W_in is drawn in steps of this size, so that int16 holds it without loss.
WEIGHT_GRID = 2.0**-15


def draw_input_weights(population: Population, settings: Settings) -> Tensor:
    """W_in [agents, inputs, units]: uniform on [−1, 1], or with K excitatory inputs per unit."""
    shape = (settings.inputs, settings.hidden_units)

    def sample(rng: np.random.Generator) -> np.ndarray:
        # Raw bits are the one stream that NumPy promises never to change.
        bits = rng.bit_generator.random_raw(shape[0] * shape[1] // 4 + 1).astype("<u8", copy=False)
        levels = np.maximum(bits.view("<i2")[: shape[0] * shape[1]], -32767).reshape(shape)
        if settings.excitatory_inputs is not None:
            signs = np.where(np.arange(settings.inputs) < settings.excitatory_inputs, 1, -1)
            levels = np.abs(levels) * rng.permuted(np.broadcast_to(signs[:, None], shape), axis=0)
        if settings.standardise_weights:
            return (levels - levels.mean()) / levels.std()
        return levels * np.float32(WEIGHT_GRID)

    return population.draw("input weights", sample)


def project(inputs: Tensor, weight: Tensor) -> Tensor:
    """Each agent's inputs through its own matrix."""
    return torch.bmm(inputs[:, None, :], weight)[:, 0]


class CopyLayer(nn.Module):
    """The inputs as they are (Eq. 17), or several copies of them side by side (Eq. 18)."""

    def __init__(self, copies: int) -> None:
        super().__init__()
        self.copies = copies

    def forward(self, inputs: Tensor) -> Tensor:
        return inputs.repeat(1, self.copies)


class FeedforwardLayer(PopulationModule):
    """A fixed random projection (Eqs. 19 and 20): h = A · φ(u·W_in)."""

    weight: Tensor

    def __init__(self, weight: Tensor, activation: nn.Module, gain: float = 1.0) -> None:
        super().__init__()
        self.activation = activation
        self.gain = gain
        self.register_per_agent("weight", weight, "fixed")

    def forward(self, inputs: Tensor) -> Tensor:
        rates = self.activation(project(inputs, self.weight))
        return rates if self.gain == 1 else rates * self.gain
