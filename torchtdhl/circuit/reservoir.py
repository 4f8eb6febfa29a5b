"""The recurrent reservoir."""

import math

import numpy as np
import torch
from torch import Tensor, nn

from torchtdhl.circuit.hidden import draw_input_weights, project
from torchtdhl.circuit.membrane import Membrane
from torchtdhl.population import Population, PopulationModule
from torchtdhl.randomness import generator
from torchtdhl.settings.schema import Settings


class Reservoir(PopulationModule):
    """Eqs. 22–24: h = φ(x), with x driven by u·W_in + λ · tanh(x)·W_rec.

    `recurrent` is W_rec as [to, from], with a leading agent dimension unless it is shared.
    """

    weight: Tensor
    recurrent: Tensor

    def __init__(self, population: Population, settings: Settings, activation: nn.Module) -> None:
        super().__init__()
        units, density = settings.hidden_units, settings.connection_probability
        alpha = settings.dt / settings.membrane_time_constant
        self.activation = activation
        self.gain = settings.reservoir_gain
        self.membrane = Membrane(
            len(population), units, alpha, settings.reservoir_noise, settings.start_noise
        )
        self.register_per_agent("weight", draw_input_weights(population, settings), "fixed")

        def sample(rng: np.random.Generator) -> np.ndarray:
            weights = rng.standard_normal((units, units), dtype=np.float32)
            weights /= math.sqrt(density * units)
            if density < 1:
                weights *= rng.random((units, units), dtype=np.float32) < density
            return weights

        precision = getattr(torch, settings.reservoir_precision)
        if settings.shared_reservoir:
            shared = sample(generator(population.seed, None, "recurrent weights"))
            self.register_buffer("recurrent", torch.from_numpy(shared).to(precision))
        else:
            own = population.draw("recurrent weights", sample).to(precision)
            self.register_per_agent("recurrent", own, "fixed")

    def forward(self, inputs: Tensor, noise: Tensor, alive: Tensor) -> Tensor:
        """Units that are not `alive` send nothing to the others."""
        outgoing = (self.membrane.potential.tanh() * alive).to(self.recurrent.dtype)
        if self.recurrent.dim() == 2:
            feedback = (self.recurrent @ outgoing.T).T
        else:
            feedback = project(outgoing, self.recurrent.mT)
        drive = project(inputs, self.weight).add_(feedback, alpha=self.gain)
        return self.activation(self.membrane(drive, noise))
