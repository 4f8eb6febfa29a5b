"""Cue cells."""

import torch
from torch import Tensor

from torchtdhl.circuit.component import Component, checked
from torchtdhl.settings.values import (
    Index,
    Positive,
)


class CueCells(Component):
    """A one-hot code of the cue, times a gain. With no cells, any cue goes unnoticed."""

    preferred: Tensor
    gain: Tensor

    @checked
    def __init__(self, cells: Index = 18, gain: Positive = 3.0) -> None:
        super().__init__()
        self.units = cells
        self.register_buffer("gain", torch.tensor(gain))
        self.register_buffer("preferred", torch.arange(1, cells + 1))

    def forward(self, cue: Tensor) -> Tensor:
        """`cue` [agents] counts from 1, and is 0 while none is shown. Gives [agents, cells]."""
        if self.units:
            self._check_cue(cue, None, self.units)
        return (cue[:, None] == self.preferred) * self.gain
