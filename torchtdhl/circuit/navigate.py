"""From a goal and a position to a direction (arXiv:2106.03580)."""

from typing import Annotated

import torch
from pydantic import Field
from torch import Tensor

from torchtdhl.circuit.component import Component, checked
from torchtdhl.circuit.goal_memory import RECALLED_ABOVE
from torchtdhl.circuit.ring import compass
from torchtdhl.settings.values import Count, Number, Positive


class Navigate(Component):
    """n = softmax(gain · (goal − x̂)·dₖ) over the actor's directions dₖ, or 0 with no goal recalled.

    The follow-up fits a network to this formula by backpropagation. This is the formula itself.
    """

    directions: Tensor

    @checked
    def __init__(
        self,
        units: Annotated[Count, Field(ge=3)] = 40,
        gain: Positive = 30.0,
        threshold: Number = RECALLED_ABOVE,
    ) -> None:
        super().__init__()
        self.gain, self.threshold = gain, threshold
        self.register_buffer("directions", compass(units).float())

    @torch.no_grad()
    def forward(self, goal: Tensor, coordinates: Tensor) -> Tensor:
        """g [agents, 3] and x̂ [agents, 2] give n [agents, units]."""
        self._check("goal", goal, None, 3)
        self._check("coordinates", coordinates, len(goal), 2)
        alignment = ((goal[:, :2] - coordinates)[:, None] * self.directions).sum(dim=2)
        return (self.gain * alignment).softmax(dim=1) * (goal[:, 2:] > self.threshold)
