"""The fixed feedforward layers between the inputs and the actor and critic."""

import numpy as np
import torch
from torch import Tensor, nn

from torchtdhl.circuit.activation import Activation
from torchtdhl.circuit.component import Agents, Component, checked, numbered
from torchtdhl.errors import InputError
from torchtdhl.population import Population
from torchtdhl.settings.schema import Settings
from torchtdhl.settings.values import (
    ActivationName,
    Count,
    Index,
    Number,
    Positive,
)

# W_in is drawn in steps of this size, so that int16 holds it without loss.
WEIGHT_GRID = 2.0**-15


def draw_input_weights(
    population: Population, inputs: int, units: int, excitatory: int | None, standardise: bool
) -> Tensor:
    """W_in [agents, inputs, units]: uniform on [−1, 1], or with K excitatory inputs per unit."""
    if (excitatory or 0) > inputs:
        raise InputError(f"excitatory_inputs = {excitatory}: should be at most inputs, {inputs}.")
    shape = (inputs, units)

    def sample(rng: np.random.Generator) -> np.ndarray:
        # Raw bits are the one stream that NumPy promises never to change.
        bits = rng.bit_generator.random_raw(inputs * units // 4 + 1).astype("<u8", copy=False)
        levels = np.maximum(bits.view("<i2")[: inputs * units], -32767).reshape(shape)
        if excitatory is not None:
            signs = np.where(np.arange(inputs) < excitatory, 1, -1)
            levels = np.abs(levels) * rng.permuted(np.broadcast_to(signs[:, None], shape), axis=0)
        if standardise:
            return (levels - levels.mean()) / levels.std()
        return levels * np.float32(WEIGHT_GRID)

    return population.draw("input weights", sample)


def as_activation(
    activation: ActivationName | nn.Module, threshold: float, leak: float
) -> nn.Module:
    if isinstance(activation, str):
        return Activation(activation, threshold, leak)
    return activation.requires_grad_(False)


def project(inputs: Tensor, weight: Tensor) -> Tensor:
    """Each agent's inputs through its own matrix."""
    return torch.bmm(inputs[:, None, :].to(weight.dtype), weight)[:, 0]


class CopyLayer(nn.Module):
    """The inputs as they are (Eq. 17), or several copies of them side by side (Eq. 18)."""

    def __init__(self, copies: int) -> None:
        super().__init__()
        self.copies = copies

    def extra_repr(self) -> str:
        return f"copies={self.copies}"

    def forward(self, inputs: Tensor) -> Tensor:
        return inputs.repeat(1, self.copies)


class FeedforwardLayer(Component):
    """A hidden layer with fixed random weights (Eqs. 19 and 20): h = gain · φ(u·W_in).

    Each unit mixes place and cue, so the actor can learn another policy for each cue.

    Args:
        inputs: The number of input rates u. The default is 49 place cells and 18 cue cells.
        units: The number of hidden units.
        activation: φ, as a module or as "relu", "leaky_relu", "elu", "softplus", "tanh", "sigmoid",
            "linear", "phi_a" or "phi_b".
        agents: The number of agents. A list of indices gives the layer the weights that those
            agents have in a run with this seed.
        gain: A factor on every rate.
        threshold: θ of "phi_a" and "phi_b". Both pass on a drive above θ. Below it, φᴬ is 0 and φᴮ
            is θ.
        leak: The slope of "leaky_relu" below zero.
        excitatory_inputs: K. If it is given, each unit has K weights on [0, 1], and the rest on
            [−1, 0]. By default all are uniform on [−1, 1].
        standardise: Whether to rescale W_in to a mean of 0 and an SD of 1.
        seed: The seed of the weights.

    Attributes:
        weight: W_in, [agents, inputs, units].

    Example:
        >>> layer = FeedforwardLayer(inputs=67, units=512, agents=2)
        >>> layer(torch.rand(2, 67)).shape
        torch.Size([2, 512])
    """

    weight: Tensor

    @checked
    def __init__(
        self,
        inputs: Count = 67,
        units: Count = Settings.hidden_units,
        activation: ActivationName | nn.Module = Settings.activation,
        *,
        agents: Agents = 1,
        gain: Positive = 1.0,
        threshold: Number = Settings.threshold,
        leak: Number = Settings.leak,
        excitatory_inputs: Index | None = None,
        standardise: bool = Settings.standardise_weights,
        seed: Index = 0,
    ) -> None:
        super().__init__()
        self.units = units
        self.gain = gain
        self.activation = as_activation(activation, threshold, leak)
        population = Population(seed, numbered(agents))
        weight = draw_input_weights(population, inputs, units, excitatory_inputs, standardise)
        self.register_per_agent("weight", weight, "fixed")

    @torch.no_grad()
    def forward(self, inputs: Tensor) -> Tensor:
        """Turn inputs into hidden rates.

        Args:
            inputs: The input rates u, [agents, inputs].

        Returns:
            The rates h, [agents, units].
        """
        self._check("inputs", inputs, *self.weight.shape[:2])
        rates = self.activation(project(inputs, self.weight))
        return rates if self.gain == 1 else rates * self.gain
