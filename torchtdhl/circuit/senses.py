"""The input vector u."""

import torch
from torch import Tensor, nn

from torchtdhl.circuit.bump import BumpAttractor
from torchtdhl.circuit.cue_cells import CueCells
from torchtdhl.circuit.place_cells import SpatialCells


class Senses(nn.Module):
    """Eqs. 16 and 30: u = [place cells, cue cells, the bump's rates from the previous step]."""

    def __init__(
        self, place_cells: SpatialCells, cue_cells: CueCells, bump: BumpAttractor | None
    ) -> None:
        super().__init__()
        self.place_cells, self.cue_cells, self.bump = place_cells, cue_cells, bump
        self.units = place_cells.units + cue_cells.units + (bump.units if bump else 0)

    def forward(self, position: Tensor, place_visible: Tensor | None, cue: Tensor) -> Tensor:
        parts = [self.place_cells(position, place_visible), self.cue_cells(cue)]
        return torch.cat(parts if self.bump is None else [*parts, self.bump.rates], dim=1)
