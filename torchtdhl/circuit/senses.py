"""The input vector u."""

import torch
from torch import Tensor, nn

from torchtdhl.circuit.bump import BumpAttractor
from torchtdhl.circuit.cue_cells import CueCells
from torchtdhl.circuit.place_cells import SpatialCells
from torchtdhl.population import PopulationModule, output_size


class Senses(PopulationModule):
    """Eqs. 16 and 30: u = [place cells, cue cells, the bump's rates from the previous step]."""

    def __init__(
        self, place_cells: nn.Module, cue_cells: nn.Module, bump: BumpAttractor | None, agents: int
    ) -> None:
        super().__init__()
        self.place_cells, self.cue_cells, self.bump = place_cells, cue_cells, bump
        if isinstance(place_cells, SpatialCells):
            self.place_units = place_cells.units
        else:
            self.place_units = output_size(place_cells, torch.zeros(agents, 2))
        if type(cue_cells) is CueCells:
            self.cue_units = cue_cells.units
        else:
            self.cue_units = output_size(cue_cells, torch.ones(agents, dtype=torch.int64))
        self.units = self.place_units + self.cue_units + (bump.units if bump else 0)

    def forward(self, position: Tensor, place_visible: Tensor | None, cue: Tensor) -> Tensor:
        parts = [self._place_rates(position, place_visible), self.cue_cells(cue)]
        return torch.cat(parts if self.bump is None else [*parts, self.bump.rates], dim=1)

    def _place_rates(self, position: Tensor, visible: Tensor | None) -> Tensor:
        if isinstance(self.place_cells, SpatialCells):
            rates = self.place_cells(position, visible)
            # A subclass may add to the rates that its base class has silenced.
            is_standard = type(self.place_cells).forward is SpatialCells.forward
            return rates if is_standard else rates * self.place_cells.alive
        rates = self.place_cells(position)
        return rates if visible is None else rates * visible[:, None]
