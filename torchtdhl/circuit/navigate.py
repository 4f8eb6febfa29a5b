"""From a goal and a position to a direction (arXiv:2106.03580)."""

from typing import Annotated

import torch
from pydantic import Field
from torch import Tensor

from torchtdhl.circuit.component import Component, checked
from torchtdhl.circuit.goal_memory import RECALLED_ABOVE
from torchtdhl.circuit.ring import compass
from torchtdhl.settings.model_defaults import OneShotDefaults
from torchtdhl.settings.schema import Settings
from torchtdhl.settings.values import Count, Number, Positive


class Navigate(Component):
    """Steers the actor from the estimated position x̂ toward a recalled goal.

    The output is n = softmax(gain · (goal − x̂)·dₖ) over the actor's directions dₖ, or 0 while no
    goal is recalled. The authors fit a network to this formula by backpropagation. This module is
    the formula itself.

    Args:
        units: The number of the actor's directions.
        gain: How sharply the best direction is favoured, per metre of distance to the goal.
        threshold: The recall value above which a goal counts as recalled.

    Example:
        >>> goal_in_the_east = torch.tensor([[0.5, 0.0, 1.0]])
        >>> Navigate(units=4)(goal_in_the_east, torch.zeros(1, 2)).round()  # E, S, W, N
        tensor([[1., 0., 0., 0.]])
    """

    directions: Tensor

    @checked
    def __init__(
        self,
        units: Annotated[Count, Field(ge=3)] = Settings.actor_units,
        gain: Positive = OneShotDefaults.navigation_gain,
        threshold: Number = RECALLED_ABOVE,
    ) -> None:
        super().__init__()
        self.gain, self.threshold = gain, threshold
        self.register_buffer("directions", compass(units).float())

    @torch.no_grad()
    def forward(self, goal: Tensor, coordinates: Tensor) -> Tensor:
        """Find the direction to the goal.

        Args:
            goal: The output of `GoalMemory`, [agents, 3]: x and y in metres, and the recall value.
            coordinates: The estimated position x̂, [agents, 2], in metres.

        Returns:
            The steering input n for the actor, [agents, units].
        """
        self._check("goal", goal, None, 3)
        self._check("coordinates", coordinates, len(goal), 2)
        alignment = ((goal[:, :2] - coordinates)[:, None] * self.directions).sum(dim=2)
        return (self.gain * alignment).softmax(dim=1) * (goal[:, 2:] > self.threshold)
