"""The leaky, noisy potential shared by actor, critic, bump and reservoir."""

import math

import torch
from torch import Tensor

from torchtdhl.population import PopulationModule


class Membrane(PopulationModule):
    """One Euler–Maruyama step (Eqs. 11, 15, 24, 28): x ← (1 − α)x + α(drive + σz/√α), α = Δt/τ."""

    potential: Tensor

    def __init__(self, agents: int, units: int, alpha: float, noise: float, start_noise: float):
        super().__init__()
        self.units = units
        self.alpha = alpha
        self.noise_scale = noise / math.sqrt(alpha)
        self.start_noise = start_noise
        self.register_per_agent("potential", torch.zeros(agents, units), "state")

    def forward(self, drive: Tensor, noise: Tensor) -> Tensor:
        return self.potential.lerp_(drive.add(noise, alpha=self.noise_scale), self.alpha)
