"""The actor."""

from typing import Annotated

import torch
from pydantic import Field
from torch import Tensor

from torchtdhl.circuit.component import Stateful, checked
from torchtdhl.circuit.hidden import project
from torchtdhl.circuit.membrane import Membrane, euler_alpha, noise_source
from torchtdhl.circuit.ring import compass, ring_weights, small_product
from torchtdhl.settings.values import (
    Count,
    Index,
    NonNegative,
    Number,
    Positive,
)


class Actor(Stateful):
    """A ring attractor over directions (Eqs. 7–11): ρ = ReLU(q), driven by h·W + ρ·W_lateral.

    `weight` is [agents, inputs, units], and `rates` holds the latest ρ. `speed` is a₀ in m/s.
    With `subtracts_mean`, the mean over the directions is taken off h·W.
    """

    weight: Tensor
    rates: Tensor
    lateral: Tensor
    moves: Tensor

    @checked
    def __init__(
        self,
        inputs: Count = 8192,
        units: Annotated[Count, Field(ge=3)] = 40,
        *,
        agents: Count = 1,
        dt: Positive = 0.1,
        time_constant: Positive = 0.15,
        noise: NonNegative = 0.25,
        start_noise: NonNegative = 0.0,
        speed: Positive = 30.0,
        inhibition: Number = -1.0,
        excitation: Number = 1.0,
        concentration: NonNegative = 20.0,
        subtracts_mean: bool = False,
        seed: Index = 0,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__()
        self.subtracts_mean = subtracts_mean
        alpha, source = euler_alpha(dt, time_constant), noise_source(seed, generator, "actor")
        self.membrane = Membrane(agents, units, alpha, noise, start_noise, source)
        self.register_per_agent("weight", torch.zeros(agents, inputs, units), "plastic")
        self.register_per_agent("rates", torch.zeros(agents, units), "state")
        lateral = ring_weights(units, inhibition, excitation, concentration, autapses=False)
        self.register_buffer("lateral", lateral)
        self.register_buffer("moves", (dt * speed / units * compass(units)).float())

    @torch.no_grad()
    def forward(
        self,
        features: Tensor,
        noise: Tensor | None = None,
        steering: Tensor | None = None,
        steering_share: float = 1.0,
    ) -> Tensor:
        """`features` [agents, inputs] give the rates [agents, units].

        With `steering` [agents, units], h·W is replaced by β·steering + (1 − β)·h·W, where β is
        `steering_share`.
        """
        self._check("features", features, *self.weight.shape[:2])
        if steering is None:
            return self.respond(project(features, self.weight), noise)
        self._check("steering", steering, *self.rates.shape)
        if steering_share == 1:
            return self.respond(steering, noise)
        drive = project(features, self.weight)
        return self.respond(drive.lerp(steering.to(drive.dtype), steering_share), noise)

    def change_dt(self, dt: float) -> None:
        self.moves.copy_(self.moves.double() * (dt / self.dt))
        super().change_dt(dt)

    def respond(self, drive: Tensor, noise: Tensor | None) -> Tensor:
        if self.subtracts_mean:
            drive = drive - drive.mean(dim=1, keepdim=True)
        rates = self.membrane(drive + small_product(self.rates, self.lateral), noise).relu()
        self.rates.copy_(rates)
        return rates

    def displacement(self) -> Tensor:
        """One step's move [agents, 2] in metres (Eqs. 2, 12): Δt · a₀/M · Σ ρₖ (sin θₖ, cos θₖ)."""
        return small_product(self.rates, self.moves)
