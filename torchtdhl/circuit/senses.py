"""The input vector u, and the lesions and remapping that a stage applies to its cells."""

import numpy as np
import torch
from torch import Tensor

from torchtdhl.circuit.bump import BumpAttractor
from torchtdhl.circuit.cue_cells import CueCells
from torchtdhl.circuit.place_cells import PlaceCells
from torchtdhl.population import PopulationModule
from torchtdhl.randomness import generator
from torchtdhl.settings.schema import Settings
from torchtdhl.settings.task import Stage


def silence(alive: Tensor, share: float, seed: int, agent: int, group: str) -> None:
    """Zero a share of one agent's `alive`. A larger share includes every smaller one."""
    mask = np.ones(len(alive), dtype=np.float32)
    if share:
        order = generator(seed, agent, "silence", group).permutation(len(mask))
        mask[order[: round(share * len(mask))]] = 0
    alive.copy_(torch.from_numpy(mask))


class Senses(PopulationModule):
    """Eqs. 16 and 30: u = [place cells, cue cells, the bump's rates from the previous step]."""

    def __init__(self, agents: int, settings: Settings) -> None:
        super().__init__()
        self.settings = settings
        self.place_cells = PlaceCells(
            agents, settings.arena.size, settings.place_cells_per_side, settings.place_field_width
        )
        self.cue_cells = CueCells(settings.cue_cells, settings.cue_gain)
        self.bump = BumpAttractor(agents, settings) if settings.bump else None

    def forward(self, position: Tensor, place_visible: Tensor, cue: Tensor) -> Tensor:
        parts = [self.place_cells(position, place_visible), self.cue_cells(cue)]
        return torch.cat(parts if self.bump is None else [*parts, self.bump.rates], dim=1)

    def enter_stage(self, slot: int, agent: int, stage: Stage) -> None:
        seed, cells = self.settings.seed, self.place_cells
        silence(cells.alive[slot], stage.silence.place_cells, seed, agent, "place cells")
        if self.bump is not None:
            silence(self.bump.alive[slot], stage.silence.bump, seed, agent, "bump")
        order = np.arange(len(cells.grid))
        if (remapped_in := self._latest_remap(stage)) is not None:
            generator(seed, agent, "remap", remapped_in).shuffle(order)
        cells.centres[slot] = cells.grid[torch.from_numpy(order).to(cells.grid.device)]

    def _latest_remap(self, stage: Stage) -> str | None:
        """A remapping lasts into the stages that follow, as their weights were learned on it."""
        stages = {stage.name: stage for stage in self.settings.stages}
        while not stage.remap and stage.after is not None:
            stage = stages[stage.after]
        return stage.name if stage.remap else None
