"""Cue cells."""

import torch
from torch import Tensor, nn


class CueCells(nn.Module):
    """A one-hot code of the cue, times a gain."""

    preferred: Tensor

    def __init__(self, cells: int, gain: float) -> None:
        super().__init__()
        self.gain = gain
        self.register_buffer("preferred", torch.arange(1, cells + 1))

    def forward(self, cue: Tensor) -> Tensor:
        """`cue` counts from 1, and is 0 while none is shown."""
        return (cue[:, None] == self.preferred) * self.gain
