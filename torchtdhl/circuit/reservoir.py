"""The recurrent reservoir."""

import math
from typing import Annotated

import numpy as np
import torch
from pydantic import Field
from torch import Tensor, nn

from torchtdhl import randomness
from torchtdhl.circuit.component import Agents, Stateful, checked, numbered
from torchtdhl.circuit.hidden import as_activation, draw_input_weights, project
from torchtdhl.circuit.membrane import Membrane, euler_alpha, noise_source
from torchtdhl.population import Population
from torchtdhl.settings.values import (
    ActivationName,
    Count,
    Index,
    NonNegative,
    Number,
    Positive,
    Precision,
)

# On a CPU, W_rec times a few columns is about 30% faster in bands of rows than as one product.
_ROWS_AT_ONCE = 64


def _draw_recurrent(out: Tensor, rng: np.random.Generator, density: float) -> None:
    """A band at a time, so that there is never a second copy of the matrix."""
    for band in out.split(_ROWS_AT_ONCE):
        weights = rng.standard_normal(band.shape, dtype=np.float32)
        weights /= math.sqrt(density * len(out))
        band.copy_(torch.from_numpy(weights))
    if density < 1:
        for band in out.split(_ROWS_AT_ONCE):
            band.mul_(torch.from_numpy(rng.random(band.shape, dtype=np.float32) < density))


class Reservoir(Stateful):
    """A recurrent layer (Eqs. 22–24): h = φ(x), with x driven by u·W_in + gain · tanh(x)·W_rec.

    `recurrent` is W_rec as [to, from], with a leading agent dimension unless it is `shared`.
    It takes 268 MB at 8192 units. The other arguments are as for `FeedforwardLayer`.
    """

    weight: Tensor
    recurrent: Tensor

    @checked
    def __init__(
        self,
        inputs: Count = 67,
        units: Count = 8192,
        activation: ActivationName | nn.Module = "phi_a",
        *,
        agents: Agents = 1,
        gain: NonNegative = 1.5,
        connection_probability: Annotated[Positive, Field(le=1)] = 1.0,
        shared: bool = True,
        precision: Precision = "float32",
        dt: Positive = 0.1,
        time_constant: Positive = 0.15,
        noise: NonNegative = 0.025,
        start_noise: NonNegative = 0.0,
        threshold: Number = 3.0,
        leak: Number = 0.2,
        excitatory_inputs: Index | None = None,
        standardise: bool = False,
        seed: Index = 0,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__()
        population = Population(seed, numbered(agents))
        self.units = units
        self.gain = gain
        self.activation = as_activation(activation, threshold, leak)
        alpha = euler_alpha(dt, time_constant)
        source = noise_source(seed, generator, "reservoir", population.agents[0])
        self.membrane = Membrane(len(population), units, alpha, noise, start_noise, source)
        weight = draw_input_weights(population, inputs, units, excitatory_inputs, standardise)
        self.register_per_agent("weight", weight, "fixed")

        owners = [None] if shared else population.agents
        recurrent = torch.empty(len(owners), units, units, dtype=getattr(torch, precision))
        for matrix, owner in zip(recurrent, owners, strict=True):
            rng = randomness.generator(seed, owner, "recurrent weights")
            _draw_recurrent(matrix, rng, connection_probability)
        if shared:
            self.register_buffer("recurrent", recurrent[0])
        else:
            self.register_per_agent("recurrent", recurrent, "fixed")

    @torch.no_grad()
    def forward(
        self, inputs: Tensor, noise: Tensor | None = None, alive: Tensor | None = None
    ) -> Tensor:
        """`inputs` [agents, inputs] give the rates [agents, units].

        Units where `alive`, of that shape, is 0 send nothing to the others.
        """
        self._check("inputs", inputs, *self.weight.shape[:2])
        outgoing = self.membrane.potential.tanh()
        if alive is not None:
            self._check("alive", alive, *outgoing.shape)
            outgoing = outgoing * alive
        feedback = self._feedback(outgoing.to(self.recurrent.dtype))
        drive = project(inputs, self.weight).add_(feedback, alpha=self.gain)
        # A copy, as an activation may return its input or change it in place.
        return self.activation(self.membrane(drive, noise).clone())

    def _feedback(self, outgoing: Tensor) -> Tensor:
        recurrent, units = self.recurrent, outgoing.shape[1]
        if recurrent.dim() == 3:
            return project(outgoing, recurrent.mT)
        if recurrent.is_cpu and recurrent.dtype == torch.float32 and units % _ROWS_AT_ONCE == 0:
            bands = recurrent.view(-1, _ROWS_AT_ONCE, units)
            columns = outgoing.T.contiguous().expand(len(bands), -1, -1)
            return torch.bmm(bands, columns).view(units, -1).T
        return (recurrent @ outgoing.T).T
