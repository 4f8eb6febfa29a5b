"""Place cells."""

from typing import Annotated

import torch
from pydantic import Field
from torch import Tensor

from torchtdhl.circuit.component import Component, checked
from torchtdhl.settings.schema import Settings
from torchtdhl.settings.values import (
    Count,
    Positive,
)


class SpatialCells(Component):
    """Cells whose rates depend on position alone."""

    alive: Tensor
    order: Tensor

    def __init__(self, agents: int, units: int, arena_size: float) -> None:
        super().__init__()
        self.units = units
        self.arena_size = arena_size
        self.register_per_agent("alive", torch.ones(agents, units), "condition")
        self.register_per_agent("order", torch.arange(units).repeat(agents, 1), "condition")

    @torch.no_grad()
    def forward(self, position: Tensor, visible: Tensor | None = None) -> Tensor:
        """Turn positions into rates.

        Args:
            position: Metres east and north of the arena's centre, [agents, 2]. A module of one
                agent takes any number of positions.
            visible: False for an agent whose cells are all silent in this step, [agents].

        Returns:
            The rates, [agents, cells].
        """
        self._check("position", position, len(self.alive) if len(self.alive) > 1 else None, 2)
        rates = self._rates(position) * self.alive
        if visible is None:
            return rates
        self._check("visible", visible, len(position))
        return rates * visible[:, None]

    def _rates(self, position: Tensor) -> Tensor:
        raise NotImplementedError

    def remap(self, slot: int, order: Tensor) -> None:
        # The agent's cell i gets the field that cell `order[i]` was made with.
        self.order[slot] = order


class PlaceCells(SpatialCells):
    """Cells with Gaussian fields on a square grid (Eq. 6): uᵢ = exp(−‖x − xᵢ‖² / 2σ²).

    Cell 0 is in the north-west corner, and the cells go on row by row, like the words on a page.

    Args:
        per_side: The number of cells along each side of the grid.
        arena_size: The side of the square that the grid spans, in metres.
        width: σ, in metres. By default it is the grid's spacing.
        agents: The number of agents.

    Example:
        >>> rates = PlaceCells()(torch.tensor([[-0.8, 0.8]]))  # in the north-west corner
        >>> rates.shape, int(rates.argmax())
        (torch.Size([1, 49]), 0)
    """

    grid: Tensor
    centres: Tensor

    @checked
    def __init__(
        self,
        per_side: Annotated[Count, Field(ge=2)] = Settings.place_cells_per_side,
        arena_size: Positive = Settings.arena.size,
        width: Positive | None = None,
        *,
        agents: Count = 1,
    ) -> None:
        super().__init__(agents, per_side**2, arena_size)
        self.spacing = arena_size / (per_side - 1)
        self.width = width or self.spacing
        axis = torch.linspace(-arena_size / 2, arena_size / 2, per_side, dtype=torch.float64)
        grid = torch.stack(torch.meshgrid(axis, -axis, indexing="xy"), dim=-1).reshape(-1, 2)
        self.register_buffer("grid", grid.float())
        self.register_per_agent("centres", self.grid.repeat(agents, 1, 1), "condition")
        # The centres already say which cell has which field.
        self._non_persistent_buffers_set.add("order")

    def _rates(self, position: Tensor) -> Tensor:
        distance_squared = (position[:, None, :] - self.centres).square().sum(-1)
        return torch.exp(distance_squared * (-0.5 / self.width**2))

    def remap(self, slot: int, order: Tensor) -> None:
        # Centres that are learned come with the agent's weights, and are shuffled with those.
        if self._roles["centres"] != "plastic":
            as_made = self.centres[slot, self.order[slot].argsort()]
            self.centres[slot] = as_made[order]
        super().remap(slot, order)
