"""Cue cells."""

import torch
from torch import Tensor

from torchtdhl.circuit.component import Component, checked
from torchtdhl.settings.schema import Settings
from torchtdhl.settings.values import (
    Index,
    Positive,
)


class CueCells(Component):
    """A cell for each cue, which fires while that cue is shown.

    Args:
        cells: The number of cells. With 0, the agent senses no cue.
        gain: The rate of the active cell.

    Example:
        >>> CueCells(cells=4)(torch.tensor([2]))
        tensor([[0., 3., 0., 0.]])
    """

    preferred: Tensor
    gain: Tensor

    @checked
    def __init__(
        self, cells: Index = Settings.cue_cells, gain: Positive = Settings.cue_gain
    ) -> None:
        super().__init__()
        self.units = cells
        self.register_buffer("gain", torch.tensor(gain))
        self.register_buffer("preferred", torch.arange(1, cells + 1))

    def forward(self, cue: Tensor) -> Tensor:
        """Turn cues into rates.

        Args:
            cue: The cue's number, [agents]. Cues count from 1, and 0 means that none is shown.

        Returns:
            The rates, [agents, cells].
        """
        if self.units:
            self._check_cue(cue, None, self.units)
        return (cue[:, None] == self.preferred) * self.gain
