"""The actor."""

import torch
from torch import Tensor

from torchtdhl.circuit.membrane import Membrane
from torchtdhl.circuit.ring import compass, ring_weights
from torchtdhl.population import PopulationModule
from torchtdhl.settings.schema import Settings


class Actor(PopulationModule):
    """A ring attractor over directions (Eqs. 7–11): ρ = ReLU(q), driven by h·W + ρ·W_lateral."""

    weight: Tensor
    rates: Tensor
    lateral: Tensor
    moves: Tensor

    def __init__(self, agents: int, features: int, settings: Settings) -> None:
        super().__init__()
        units = settings.actor_units
        alpha = settings.dt / settings.membrane_time_constant
        self.membrane = Membrane(agents, units, alpha, settings.actor_noise, settings.start_noise)
        self.register_per_agent("weight", torch.zeros(agents, features, units), "plastic")
        self.register_per_agent("rates", torch.zeros(agents, units), "state")
        lateral = ring_weights(
            units,
            settings.actor_inhibition,
            settings.actor_excitation,
            settings.actor_concentration,
            autapses=False,
        )
        self.register_buffer("lateral", lateral)
        step_length = settings.dt * settings.actor_speed / units
        self.register_buffer("moves", (step_length * compass(units)).float())

    def forward(self, features: Tensor, noise: Tensor) -> Tensor:
        drive = torch.bmm(features[:, None, :], self.weight)[:, 0] + self.rates @ self.lateral
        return self.rates.copy_(self.membrane(drive, noise).relu())

    def displacement(self) -> Tensor:
        """One step's move in metres (Eqs. 2 and 12): Δt · a₀/M · Σ ρₖ (sin θₖ, cos θₖ)."""
        return self.rates @ self.moves
