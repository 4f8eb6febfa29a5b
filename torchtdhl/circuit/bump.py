"""The bump attractor, which keeps a cue in working memory."""

import torch
from torch import Tensor

from torchtdhl.circuit.component import Stateful, checked
from torchtdhl.circuit.membrane import Membrane, euler_alpha, noise_source
from torchtdhl.circuit.ring import ring_weights, small_product
from torchtdhl.settings.schema import BUMP_UNITS_PER_CUE
from torchtdhl.settings.values import (
    Count,
    Index,
    NonNegative,
    Number,
    Positive,
)


def omega(potential: Tensor) -> Tensor:
    """Eq. 27: 0 below 0, x² up to 0.5, and √(2x − 0.5) above, with a jump at 0.5."""
    upper = (2 * potential - 0.5).clamp_min(0).sqrt()
    return torch.where(potential > 0.5, upper, potential.relu().square())


class BumpAttractor(Stateful):
    """A ring with three units per cue (Eqs. 25–29): rates ReLU(x), driven by cue + ω(x)·W_bump."""

    lateral: Tensor
    preferred: Tensor
    rates: Tensor
    alive: Tensor

    @checked
    def __init__(
        self,
        cues: Count = 18,
        *,
        agents: Count = 1,
        dt: Positive = 0.1,
        time_constant: Positive = 0.15,
        drive: Number = 1.0,
        noise: NonNegative = 0.1,
        start_noise: NonNegative = 0.1,
        inhibition: Number = -0.75,
        concentration: NonNegative = 300.0,
        seed: Index = 0,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__()
        self.units = units = BUMP_UNITS_PER_CUE * cues
        self.drive = drive
        alpha, source = euler_alpha(dt, time_constant), noise_source(seed, generator, "bump")
        self.membrane = Membrane(agents, units, alpha, noise, start_noise, source)
        lateral = ring_weights(units, inhibition, 1.0, concentration, autapses=True)
        self.register_buffer("lateral", lateral)
        self.register_buffer("preferred", torch.arange(units) // BUMP_UNITS_PER_CUE + 1)
        self.register_per_agent("rates", torch.zeros(agents, units), "state")
        self.register_per_agent("alive", torch.ones(agents, units), "condition")

    @torch.no_grad()
    def forward(
        self, cue: Tensor, noise: Tensor | None = None, distraction: Tensor | None = None
    ) -> Tensor:
        """`cue` [agents] counts from 1, and is 0 while none is shown. Gives [agents, 3 · cues].

        `distraction`, of that shape, is added to the drive.
        """
        self._check_cue(cue, len(self.rates), self.units // BUMP_UNITS_PER_CUE)
        feedback = small_product(omega(self.membrane.potential) * self.alive, self.lateral)
        drive = torch.where(cue[:, None] == self.preferred, feedback + self.drive, feedback)
        if distraction is not None:
            self._check("distraction", distraction, *drive.shape)
            drive = drive + distraction
        rates = self.membrane(drive, noise).relu() * self.alive
        self.rates.copy_(rates)
        return rates
