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

# On a CPU, W_rec times a few columns is about 30% faster in bands of rows than as one product.
_ROWS_AT_ONCE = 64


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
        drive = project(inputs, self.weight).add_(self._feedback(outgoing), alpha=self.gain)
        return self.activation(self.membrane(drive, noise))

    def _feedback(self, outgoing: Tensor) -> Tensor:
        recurrent, units = self.recurrent, outgoing.shape[1]
        if recurrent.dim() == 3:
            return project(outgoing, recurrent.mT)
        if recurrent.is_cpu and recurrent.dtype == torch.float32 and units % _ROWS_AT_ONCE == 0:
            bands = recurrent.view(-1, _ROWS_AT_ONCE, units)
            columns = outgoing.T.contiguous().expand(len(bands), -1, -1)
            return torch.bmm(bands, columns).view(units, -1).T
        return (recurrent @ outgoing.T).T
