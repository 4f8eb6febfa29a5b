"""Place cells."""

import torch
from torch import Tensor

from torchtdhl.population import PopulationModule


class PlaceCells(PopulationModule):
    """Gaussian fields on a square grid (Eq. 6): uᵢ = exp(−‖x − xᵢ‖² / 2σ²)."""

    grid: Tensor
    centres: Tensor
    alive: Tensor

    def __init__(self, agents: int, arena_size: float, per_side: int, width: float | None) -> None:
        super().__init__()
        self.width = width or arena_size / (per_side - 1)
        axis = torch.linspace(-arena_size / 2, arena_size / 2, per_side, dtype=torch.float64)
        grid = torch.stack(torch.meshgrid(axis, -axis, indexing="xy"), dim=-1).reshape(-1, 2)
        self.register_buffer("grid", grid.float())
        self.register_per_agent("centres", self.grid.repeat(agents, 1, 1), "condition")
        self.register_per_agent("alive", torch.ones(agents, per_side**2), "condition")

    def forward(self, position: Tensor, visible: Tensor) -> Tensor:
        distance_squared = (position[:, None, :] - self.centres).square().sum(-1)
        return torch.exp(distance_squared * (-0.5 / self.width**2)) * self.alive * visible[:, None]
