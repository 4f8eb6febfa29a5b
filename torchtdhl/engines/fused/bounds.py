"""Proven bounds on each hidden unit's drive, anywhere in the arena."""

import math

import numpy as np

from torchtdhl.circuit.place_cells import PlaceCells, SpatialCells
from torchtdhl.circuit.rate_map_cells import RateMapCells
from torchtdhl.circuit.senses import Senses
from torchtdhl.settings.task import NO_CUE

_INTERVALS_PER_FIELD_WIDTH, _INTERVALS_PER_PATCH, _MOST_INTERVALS = 5, 3, 64
_UNITS_AT_ONCE = 128
# Far above the float32 rounding of a drive, for weights of size 1.
_ROUNDING = 1e-3


class DriveBounds:
    """The range of u·W in each square patch of the arena, for an agent without a bump.

    The drive f from place cells is sampled on a grid of spacing h. Between samples f is within
    h²/8 · (max|f_xx| + max|f_yy|) of its bilinear interpolant, which the samples bound.
    """

    def __init__(self, senses: Senses, weight: np.ndarray, patches_per_side: int) -> None:
        cells = senses.place_cells
        assert isinstance(cells, SpatialCells)
        rates, north, east, error = _samples(cells, patches_per_side)
        rates = rates * cells.alive[0].numpy()
        rates = np.where(np.abs(rates) < 1e-20, 0, rates).astype(np.float32)
        self.firing_cells = float(np.count_nonzero(rates, axis=2).mean())
        edges = np.linspace(-cells.arena_size / 2, cells.arena_size / 2, patches_per_side + 1)
        rows, columns = _samples_around(north, edges), _samples_around(east, edges)

        from_place = weight[: cells.units]
        shape = (2, patches_per_side**2, weight.shape[1])
        self._lowest, self._highest = np.empty(shape, dtype=np.float32)
        for start in range(0, weight.shape[1], _UNITS_AT_ONCE):
            units = slice(start, start + _UNITS_AT_ONCE)
            sampled = (rates.reshape(-1, cells.units) @ from_place[:, units]).reshape(
                len(north), len(east), -1
            )
            self._lowest[:, units] = _by_patch(np.minimum, sampled, rows, columns)
            self._highest[:, units] = _by_patch(np.maximum, sampled, rows, columns)
        slack = np.abs(from_place).max(axis=0) * np.float32(error)
        self._lowest -= slack
        self._highest += slack
        self._anywhere = self._lowest.min(axis=0), self._highest.max(axis=0)
        self._cue_weights = weight[cells.units :] * float(senses.cue_cells.get_buffer("gain"))

    def stays_below(self, level: float, cue: int) -> np.ndarray:
        """[patches, units], with the patches in rows from the south-west."""
        return self._highest < np.float32(level) - self._from_cue(cue)

    def stays_above(self, level: float, cue: int) -> np.ndarray:
        return self._lowest > np.float32(level) - self._from_cue(cue)

    def anywhere(self, cue: int, transient: bool) -> tuple[np.ndarray, np.ndarray]:
        """Each unit's lowest and highest drive in a trial."""
        (lowest, highest), from_cue = self._anywhere, self._from_cue(cue)
        if not transient:
            return lowest + from_cue, highest + from_cue
        # Place cells and the cue are each off for part of the trial.
        return (
            np.minimum(lowest, 0) + np.minimum(from_cue, 0) - _ROUNDING,
            np.maximum(highest, 0) + np.maximum(from_cue, 0) + _ROUNDING,
        )

    def _from_cue(self, cue: int) -> np.ndarray:
        if cue == NO_CUE or not len(self._cue_weights):
            return np.zeros(1, dtype=np.float32)
        return self._cue_weights[cue - 1]


def _samples_around(axis: np.ndarray, edges: np.ndarray) -> list[slice]:
    """For each patch, the samples from the last one before it to the first one after it."""
    firsts = np.searchsorted(axis, edges[:-1] + 1e-9) - 1
    lasts = np.searchsorted(axis, edges[1:] - 1e-9)
    return [slice(max(first, 0), last + 1) for first, last in zip(firsts, lasts, strict=True)]


def _by_patch(
    extreme: np.ufunc, sampled: np.ndarray, rows: list[slice], columns: list[slice]
) -> np.ndarray:
    bands = np.stack([extreme.reduce(sampled[row], axis=0) for row in rows])
    patches = np.stack([extreme.reduce(bands[:, column], axis=1) for column in columns], axis=1)
    return patches.reshape(-1, sampled.shape[2])


def has_bounds(senses: Senses) -> bool:
    """A bump's rates have no useful bound, and a fine rate map's would take too long to find."""
    cells = senses.place_cells
    assert isinstance(cells, SpatialCells)
    if isinstance(cells, RateMapCells) and cells.table[..., 0].numel() > (_MOST_INTERVALS + 1) ** 2:
        return False
    return senses.bump is None


def _samples(
    cells: SpatialCells, patches_per_side: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """Rates [y, x, cells], their y and x, and how far a drive can be outside those they give."""
    size = cells.arena_size
    if isinstance(cells, RateMapCells):
        rates = cells.table[..., cells.order[0]].numpy()
        north, east = (((np.arange(bins) + 0.5) / bins - 0.5) * size for bins in rates.shape[:2])
        return rates, north, east, _ROUNDING * max(1.0, float(np.abs(rates).sum(axis=2).max()) / 10)
    assert isinstance(cells, PlaceCells)
    wanted = min(size / cells.width * _INTERVALS_PER_FIELD_WIDTH, _MOST_INTERVALS)
    intervals = patches_per_side * max(math.ceil(wanted / patches_per_side), _INTERVALS_PER_PATCH)
    axis, centres = np.linspace(-size / 2, size / 2, intervals + 1), cells.centres[0].numpy()
    by_x, by_y = (np.exp(-0.5 * ((axis[:, None] - c) / cells.width) ** 2) for c in centres.T)
    between_samples = (axis[1] - axis[0]) ** 2 / 4 * _curvature(cells.width, cells.spacing)
    return by_y[:, None] * by_x, axis, axis, between_samples + _ROUNDING


def _curvature(width: float, spacing: float) -> float:
    """An upper bound on Σᵢ |∂²uᵢ/∂x²| over a square grid of Gaussian fields.

    The sum factors by axis, and samples of g ≥ 0 at spacing s sum to at most ∫g/s + TV(g)/2.
    """
    field = math.sqrt(2 * math.pi) * width / spacing + 1
    second_derivative = 4 * math.exp(-0.5) * width / spacing + 1 + 4 * math.exp(-1.5)
    return field * second_derivative / width**2
