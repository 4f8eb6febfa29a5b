"""The actor."""

from typing import Annotated

import torch
from pydantic import Field
from torch import Tensor

from torchtdhl.circuit.component import Stateful, checked
from torchtdhl.circuit.hidden import project
from torchtdhl.circuit.membrane import Membrane, euler_alpha, noise_source
from torchtdhl.circuit.ring import compass, ring_weights, small_product
from torchtdhl.settings.schema import Settings
from torchtdhl.settings.values import (
    Count,
    Index,
    NonNegative,
    Number,
    Positive,
)


class Actor(Stateful):
    """A ring attractor that chooses the direction of movement (Eqs. 7–11).

    Each unit stands for one compass direction. Its rate is ρ = ReLU(q), where the potential q is
    driven by h·W + ρ·W_lateral and by noise. The noise makes the agent explore. W starts at 0, and
    a rule changes it.

    Args:
        inputs: The number of presynaptic rates h.
        units: The number of directions, M.
        agents: The number of agents.
        dt: The time step Δt, in seconds.
        time_constant: τ of the membrane potential, in seconds. It must be at least `dt`.
        noise: σ, the size of the noise.
        start_noise: The SD of the potentials after `reset`.
        speed: a₀, the speed for each unit of rate, in m/s.
        inhibition: w₋, the total strength of a unit's inhibition of the others.
        excitation: w₊, the total strength of a unit's excitation of its neighbours.
        concentration: φ. The higher it is, the fewer neighbours a unit excites.
        subtracts_mean: Whether to take the mean over the directions off h·W.
        seed: The seed of the noise.
        generator: A generator to draw the noise from, in place of `seed`.

    Attributes:
        weight: The plastic weights W, [agents, inputs, units].
        rates: The latest ρ, [agents, units].

    Example:
        >>> actor = Actor(inputs=100, agents=4)
        >>> actor(torch.rand(4, 100)).shape
        torch.Size([4, 40])
        >>> actor.displacement().shape
        torch.Size([4, 2])
    """

    weight: Tensor
    rates: Tensor
    lateral: Tensor
    moves: Tensor

    @checked
    def __init__(
        self,
        inputs: Count = 8192,
        units: Annotated[Count, Field(ge=3)] = Settings.actor_units,
        *,
        agents: Count = 1,
        dt: Positive = Settings.dt,
        time_constant: Positive = Settings.membrane_time_constant,
        noise: NonNegative = Settings.actor_noise,
        start_noise: NonNegative = Settings.start_noise,
        speed: Positive = Settings.actor_speed,
        inhibition: Number = Settings.actor_inhibition,
        excitation: Number = Settings.actor_excitation,
        concentration: NonNegative = Settings.actor_concentration,
        subtracts_mean: bool = Settings.actor_subtracts_mean,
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
        """Advance the ring by one step.

        Args:
            features: The presynaptic rates h, [agents, inputs].
            noise: Standard normal draws [agents, units]. By default the module draws its own.
            steering: Another input to the ring, [agents, units], such as that of `Navigate`. The
                ring then gets β·steering + (1 − β)·h·W in place of h·W.
            steering_share: β, from 0 to 1.

        Returns:
            The rates ρ, [agents, units].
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
        """The move that the latest rates ask for (Eqs. 2, 12): Δt · a₀/M · Σ ρₖ (sin θₖ, cos θₖ).

        Returns:
            The move east and north, [agents, 2], in metres.
        """
        return small_product(self.rates, self.moves)
