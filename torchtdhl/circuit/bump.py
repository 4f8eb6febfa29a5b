"""The bump attractor, which keeps a cue in working memory."""

import torch
from torch import Tensor

from torchtdhl.circuit.component import Stateful, checked
from torchtdhl.circuit.membrane import Membrane, euler_alpha, noise_source
from torchtdhl.circuit.ring import ring_weights, small_product
from torchtdhl.settings.schema import BUMP_UNITS_PER_CUE, Settings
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
    """A ring attractor that keeps a cue in working memory (Eqs. 25–29).

    The ring has three units for each cue. Their rates are ReLU(x), where the potential x is driven
    by the cue, by ω(x)·W_bump and by noise. The bump of activity lasts after the cue has gone. No
    weight learns.

    Args:
        cues: The number of cues.
        agents: The number of agents.
        dt: The time step Δt, in seconds.
        time_constant: τ of the membrane potential, in seconds. It must be at least `dt`.
        drive: The input to each of a cue's three units, while that cue is shown.
        noise: σ, the size of the noise.
        start_noise: The SD of the potentials after `reset`.
        inhibition: w₋, the total strength of a unit's inhibition of the ring.
        concentration: φ. The higher it is, the fewer neighbours a unit excites.
        seed: The seed of the noise.
        generator: A generator to draw the noise from, in place of `seed`.

    Example:
        >>> bump = BumpAttractor()
        >>> for cue in [3] * 50 + [0] * 100:  # 5 s with cue 3, then 10 s with none
        ...     rates = bump(torch.tensor([cue]))
        >>> int(rates.argmax()) // 3 + 1  # the cue that the most active unit stands for
        3
    """

    lateral: Tensor
    preferred: Tensor
    rates: Tensor
    alive: Tensor

    @checked
    def __init__(
        self,
        cues: Count = Settings.cue_cells,
        *,
        agents: Count = 1,
        dt: Positive = Settings.dt,
        time_constant: Positive = Settings.membrane_time_constant,
        drive: Number = Settings.bump_drive,
        noise: NonNegative = Settings.bump_noise,
        start_noise: NonNegative = Settings.bump_start_noise,
        inhibition: Number = Settings.bump_inhibition,
        concentration: NonNegative = Settings.bump_concentration,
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
        """Advance the ring by one step.

        Args:
            cue: The cue's number, [agents]. Cues count from 1, and 0 means that none is shown.
            noise: Standard normal draws [agents, 3 · cues]. By default the module draws its own.
            distraction: An extra drive to each unit, [agents, 3 · cues].

        Returns:
            The rates, [agents, 3 · cues].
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
