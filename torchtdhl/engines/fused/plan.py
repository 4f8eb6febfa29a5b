"""The exact, sparse form of a hidden layer in which the kernels work: h = L·u + s.

A rectifier is made of two straight pieces. Each unit is given the piece on which it spends most
of the arena: that line is its row of L, and s is how far its rate is off the line. So s is mostly
0, and a unit that never leaves its line needs no s at all. A unit is *folded* if its line is not
0. The last entry of u is a constant 1, which carries φᴮ's floor.

For a rule ΔW = h ⊗ a, write W = W′ + L·B, M = Lᵀ·W, G = Lᵀ·L and c = Lᵀ·s. Then

    readout:  h·W = s·W′ + u·M + c·B
    update:   W′ += s ⊗ a,   M += (G·u + c) ⊗ a,   B += u ⊗ a

So W′, M and B are just rows of working weights, which the rules' kernels need not tell apart.
Folding holds only for a rule that is linear in h, as the paper's are.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from torchtdhl.engines.fused.compile import entry_point
from torchtdhl.engines.fused.features import GROUP, Features
from torchtdhl.engines.fused.lanes import load, store
from torchtdhl.engines.fused.layers import aligned_zeros


@dataclass(frozen=True)
class Plan:
    layer: Features
    # The units that have an s, in the order of their rows.
    nonlinear: np.ndarray
    # L: the units whose line has a slope, their rows without the last column, and that column.
    sloped: np.ndarray
    lines: np.ndarray
    offsets: np.ndarray

    @property
    def size(self) -> int:
        return self.layer.end

    @property
    def firing(self) -> np.ndarray:
        """The units whose rate can differ from zero."""
        return np.unique(np.concatenate([self.nonlinear, self.sloped, self._on_floor]))

    @cached_property
    def _on_floor(self) -> np.ndarray:
        return np.flatnonzero(self.offsets)

    @property
    def _rows_of_m(self) -> slice:
        return slice(self.layer.u_at, self.layer.u_at + self.lines.shape[1])

    @property
    def _rows_of_b(self) -> slice:
        return slice(self.layer.c_at, self.layer.c_at + self.lines.shape[1])

    @np.errstate(over="ignore", invalid="ignore")
    def gather(self, weight: np.ndarray) -> np.ndarray:
        """The working rows for `weight` [units, outputs]."""
        working = aligned_zeros(self.size, weight.shape[1])
        weight.take(self.nonlinear, axis=0, out=working[: len(self.nonlinear)], mode="clip")
        working[self._rows_of_m] = (weight.take(self.sloped, axis=0).T @ self.lines).T
        if len(self._on_floor):
            working[self._rows_of_m.stop] = self.offsets @ weight
        return working

    @np.errstate(over="ignore", invalid="ignore")
    def scatter(self, working: np.ndarray, weight: np.ndarray) -> None:
        """Carry what `working` has learned back into `weight`."""
        working = np.ascontiguousarray(working)
        _write_rows(weight, self.nonlinear, working[: len(self.nonlinear)], add=False)
        _write_rows(weight, self.sloped, self.lines @ working[self._rows_of_b], add=True)
        if len(self._on_floor):
            common_change = self.layer.floor * working[self._rows_of_b.stop]
            _write_rows(weight, self._on_floor, common_change[None], add=True)


@entry_point
def _write_rows(weight: np.ndarray, units: np.ndarray, rows: np.ndarray, add: bool) -> None:
    """weight[units] = rows, or +=, where one row may serve for all. NumPy is slower at it."""
    outputs = rows.shape[1]
    in_groups = outputs - outputs % GROUP
    for index in range(len(units)):
        row = min(index, len(rows) - 1)
        source, target = row * outputs, units[index] * outputs
        for first in range(0, in_groups, GROUP):
            values = load(rows, source + first, GROUP)
            if add:
                values = values + load(weight, target + first, GROUP)
            store(weight, target + first, values)
        for output in range(in_groups, outputs):
            before = weight[units[index], output] if add else np.float32(0)
            weight[units[index], output] = before + rows[row, output]
