"""Proven bounds on each hidden unit's drive, anywhere in the arena."""

import math

import numpy as np

from torchtdhl.circuit.place_cells import PlaceCells, SpatialCells
from torchtdhl.circuit.rate_map_cells import RateMapCells
from torchtdhl.circuit.senses import Senses
from torchtdhl.settings.task import NO_CUE

_SAMPLES_PER_FIELD_WIDTH = 5
_MOST_SAMPLES_PER_SIDE = 65
_UNITS_AT_ONCE = 256
# Far above the float32 rounding of a drive, for weights of size 1.
_ROUNDING = 1e-3


class DriveBounds:
    """The range of u·W over the arena, for an agent without a bump.

    The drive f from place cells is sampled on a grid of spacing h. Between samples f is within
    h²/8 · (max|f_xx| + max|f_yy|) of its bilinear interpolant, which the samples bound.
    """

    def __init__(self, senses: Senses, weight: np.ndarray, transient_cue: bool) -> None:
        cells = senses.place_cells
        rates, error = _samples(cells)
        rates = rates * cells.alive[0].numpy()
        rates = np.where(np.abs(rates) < 1e-20, 0, rates).astype(np.float32)

        from_place = weight[: cells.units]
        lowest, highest = np.empty((2, weight.shape[1]))
        for start in range(0, weight.shape[1], _UNITS_AT_ONCE):
            units = slice(start, start + _UNITS_AT_ONCE)
            sampled = rates @ from_place[:, units]
            lowest[units], highest[units] = sampled.min(axis=0), sampled.max(axis=0)
        slack = np.abs(from_place).max(axis=0) * error
        self._lowest, self._highest = lowest - slack, highest + slack
        self._from_cue = weight[cells.units :] * float(senses.cue_cells.gain)
        self._transient = transient_cue

    def under(self, cue: int) -> tuple[np.ndarray, np.ndarray]:
        from_cue = 0.0 if cue == NO_CUE else self._from_cue[cue - 1]
        if not self._transient:
            return self._lowest + from_cue, self._highest + from_cue
        # Place cells and the cue are each off for part of the trial.
        return (
            np.minimum(self._lowest, 0) + np.minimum(from_cue, 0) - _ROUNDING,
            np.maximum(self._highest, 0) + np.maximum(from_cue, 0) + _ROUNDING,
        )


def has_bounds(senses: Senses) -> bool:
    """A bump's rates have no useful bound, and a fine rate map's would take too long to find."""
    cells = senses.place_cells
    fine = (
        isinstance(cells, RateMapCells) and cells.table[..., 0].numel() > _MOST_SAMPLES_PER_SIDE**2
    )
    return senses.bump is None and not fine


def _samples(cells: SpatialCells) -> tuple[np.ndarray, float]:
    """Rates [places, cells], and how far a drive can be outside those that they give."""
    if isinstance(cells, RateMapCells):
        rates = cells.table.flatten(0, 1)[:, cells.order[0]].numpy()
        return rates, _ROUNDING * max(1.0, float(np.abs(rates).sum(axis=1).max()) / 10)
    assert isinstance(cells, PlaceCells)
    size, centres = cells.arena_size, cells.centres[0].numpy()
    count = math.ceil(size / cells.width * _SAMPLES_PER_FIELD_WIDTH) + 1
    axis = np.linspace(-size / 2, size / 2, min(count, _MOST_SAMPLES_PER_SIDE))
    east, north = (np.exp(-0.5 * ((axis[:, None] - c) / cells.width) ** 2) for c in centres.T)
    between_samples = (axis[1] - axis[0]) ** 2 / 4 * _curvature(cells.width, cells.spacing)
    return (east[:, None] * north).reshape(-1, len(centres)), between_samples + _ROUNDING


def _curvature(width: float, spacing: float) -> float:
    """An upper bound on Σᵢ |∂²uᵢ/∂x²| over a square grid of Gaussian fields.

    The sum factors by axis, and samples of g ≥ 0 at spacing s sum to at most ∫g/s + TV(g)/2.
    """
    field = math.sqrt(2 * math.pi) * width / spacing + 1
    second_derivative = 4 * math.exp(-0.5) * width / spacing + 1 + 4 * math.exp(-1.5)
    return field * second_derivative / width**2
