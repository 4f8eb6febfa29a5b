"""The leaky, noisy potential shared by actor, critic, bump and reservoir."""

import math

import torch
from torch import Tensor

from torchtdhl._base.randomness import stream_key
from torchtdhl.errors import InputError
from torchtdhl.population import PopulationModule


def euler_alpha(dt: float, time_constant: float) -> float:
    """α = Δt/τ."""
    if dt > time_constant:
        raise InputError(f"dt = {dt:g}: should be at most time_constant, {time_constant:g} s.")
    return dt / time_constant


def alpha_for_another_dt(alpha: float, dt: float, new_dt: float) -> float:
    # The rounding gives back the time constant as it was written.
    return euler_alpha(new_dt, round(dt / alpha, 12))


def noise_source(
    seed: int, generator: torch.Generator | None, purpose: str, first_agent: int = 0
) -> torch.Generator:
    """Modules with the same seed still draw different noise, as do those of different agents."""
    if generator is not None:
        return generator
    key = stream_key(seed, first_agent or None, "own noise", purpose)
    return torch.Generator().manual_seed(key % 2**63)


class Membrane(PopulationModule):
    """One Euler–Maruyama step (Eqs. 11, 15, 24, 28): x ← (1 − α)x + α(drive + σz/√α), α = Δt/τ."""

    potential: Tensor
    noise_scale: Tensor

    def __init__(
        self,
        agents: int,
        units: int,
        alpha: float,
        noise: float,
        start_noise: float,
        generator: torch.Generator,
    ) -> None:
        super().__init__()
        self.units = units
        self.alpha = alpha
        self.noise = noise
        self.start_noise = start_noise
        self.generator = generator
        self.register_per_agent("potential", torch.zeros(agents, units), "state")
        self.register_per_agent("noise_scale", torch.zeros(agents, 1), "condition")
        self.set_noise(slice(None), None)

    def set_noise(self, slot: int | slice, noise: float | None) -> None:
        """σ for some agents. None stands for the σ that the module was made with."""
        if noise is None:
            noise = self.noise
        self.noise_scale[slot] = noise / math.sqrt(self.alpha)

    def change_dt(self, dt: float, new_dt: float) -> None:
        self.alpha = alpha_for_another_dt(self.alpha, dt, new_dt)
        self.set_noise(slice(None), None)

    def draw(self, rows: int) -> Tensor:
        draws = torch.empty(rows, self.units, dtype=torch.float32, device=self.generator.device)
        return draws.normal_(generator=self.generator).to(self.potential)

    def start(self, slots: Tensor, noise: Tensor | None = None) -> None:
        if self.start_noise:
            draws = self.draw(len(slots)) if noise is None else noise
            self.potential[slots] = self.start_noise * draws.to(self.potential.dtype)

    def forward(self, drive: Tensor, noise: Tensor | None = None) -> Tensor:
        if noise is None:
            noise = self.draw(len(drive))
        elif noise.shape != self.potential.shape:
            wanted, found = list(self.potential.shape), list(noise.shape)
            raise InputError(f"noise should be a tensor of shape {wanted}, not {found}.")
        target = drive.addcmul(noise, self.noise_scale).to(self.potential.dtype)
        return self.potential.lerp_(target, self.alpha)
