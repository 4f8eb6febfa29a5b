"""The bump attractor, which keeps a cue in working memory."""

import torch
from torch import Tensor

from torchtdhl.circuit.membrane import Membrane
from torchtdhl.circuit.ring import ring_weights
from torchtdhl.population import PopulationModule
from torchtdhl.settings.schema import BUMP_UNITS_PER_CUE, Settings


def omega(potential: Tensor) -> Tensor:
    """Eq. 27: 0 below 0, x² up to 0.5, and √(2x − 0.5) above, with a jump at 0.5."""
    upper = (2 * potential - 0.5).clamp_min(0).sqrt()
    return torch.where(potential > 0.5, upper, potential.relu().square())


class BumpAttractor(PopulationModule):
    """A ring with three units per cue (Eqs. 25–29): rates ReLU(x), driven by cue + ω(x)·W_bump."""

    lateral: Tensor
    preferred: Tensor
    rates: Tensor
    alive: Tensor

    def __init__(self, agents: int, settings: Settings) -> None:
        super().__init__()
        units = settings.bump_units
        alpha = settings.dt / settings.membrane_time_constant
        self.drive = settings.bump_drive
        self.membrane = Membrane(
            agents, units, alpha, settings.bump_noise, settings.bump_start_noise
        )
        lateral = ring_weights(
            units, settings.bump_inhibition, 1.0, settings.bump_concentration, autapses=True
        )
        self.register_buffer("lateral", lateral)
        self.register_buffer("preferred", torch.arange(units) // BUMP_UNITS_PER_CUE + 1)
        self.register_per_agent("rates", torch.zeros(agents, units), "state")
        self.register_per_agent("alive", torch.ones(agents, units), "condition")

    def forward(self, cue: Tensor, noise: Tensor, distraction: Tensor | None = None) -> Tensor:
        """`cue` counts from 1, and is 0 while none is shown."""
        feedback = (omega(self.membrane.potential) * self.alive) @ self.lateral
        drive = feedback + (cue[:, None] == self.preferred) * self.drive
        if distraction is not None:
            drive = drive + distraction
        return self.rates.copy_(self.membrane(drive, noise).relu() * self.alive)
