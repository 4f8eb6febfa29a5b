"""The smallest exact form of a hidden layer under one cue.

Units that are silenced or can never fire are dropped. Units that stay on one straight piece of
their activation form a linear layer h = u·W. Its activity spans at most len(u) dimensions, and
so do the weight changes that it causes. With Q an orthonormal basis of that span, the features
h·Q and the weights Qᵀ·w give the same readout and follow the same rules as h and w.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from torchtdhl.circuit.activation import Activation
from torchtdhl.circuit.hidden import WEIGHT_GRID, FeedforwardLayer
from torchtdhl.circuit.senses import Senses
from torchtdhl.engines.fused.activations import ACTIVATIONS
from torchtdhl.engines.fused.bounds import DriveBounds
from torchtdhl.engines.fused.layers import STRIP, Features, aligned_zeros, padded, tiled

# These pass a drive above their threshold unchanged.
_RECTIFIERS = ("relu", "leaky_relu", "elu", "phi_a", "phi_b")


@dataclass(frozen=True)
class Plan:
    layer: Features
    nonlinear: np.ndarray
    linear: np.ndarray
    basis: np.ndarray

    @property
    def size(self) -> int:
        return padded(len(self.nonlinear)) + padded(self.basis.shape[1])

    @property
    def _collapsed_rows(self) -> slice:
        first = padded(len(self.nonlinear))
        return slice(first, first + self.basis.shape[1])

    def gather(self, weight: np.ndarray) -> np.ndarray:
        """The rows of `weight` [units, outputs] that the kernels work on."""
        working = aligned_zeros(self.size, weight.shape[1])
        weight.take(self.nonlinear, axis=0, out=working[: len(self.nonlinear)], mode="clip")
        working[self._collapsed_rows] = self.basis.T @ weight.take(self.linear, axis=0)
        return working

    def collapsed(self, working: np.ndarray) -> np.ndarray:
        return working[self._collapsed_rows].copy()

    def scatter(
        self, working: np.ndarray, collapsed_before: np.ndarray, weight: np.ndarray
    ) -> None:
        """Carry what `working` has learned back into `weight`."""
        change = self.basis @ (working[self._collapsed_rows] - collapsed_before)
        weight[self.nonlinear] = working[: len(self.nonlinear)]
        weight[self.linear] = weight.take(self.linear, axis=0) + change


def to_strips(rows: np.ndarray) -> np.ndarray:
    """[units, outputs] as [strips, units, STRIP]. With the usual 40 outputs this is a view."""
    units, outputs = rows.shape
    if outputs == STRIP:
        return rows[None]
    wide = np.pad(rows, ((0, 0), (0, padded(outputs, STRIP) - outputs)))
    return np.ascontiguousarray(wide.reshape(units, wide.shape[1] // STRIP, STRIP).swapaxes(0, 1))


def from_strips(strips: np.ndarray, outputs: int) -> np.ndarray:
    return strips.swapaxes(0, 1).reshape(strips.shape[1], len(strips) * STRIP)[:, :outputs]


class Planner:
    """Plans for one agent in one stage, each made when it is first needed."""

    def __init__(
        self, senses: Senses, weight: np.ndarray, activation: Activation, alive: np.ndarray
    ) -> None:
        self._senses = senses
        self._weight = weight
        self._activation = activation
        self._alive = alive.astype(bool)
        self._plans: dict[int | None, Plan] = {}
        self.all_linear = activation.name == "linear"
        # A bump's rates have no useful bound.
        self._by_cue = activation.name in _RECTIFIERS and senses.bump is None

    @classmethod
    def of(cls, senses: Senses, hidden: torch.nn.Module, alive: np.ndarray) -> "Planner":
        if isinstance(hidden, FeedforwardLayer):
            assert isinstance(hidden.activation, Activation)
            assert hidden.gain == 1 or hidden.activation.name == "linear"
            return cls(senses, hidden.weight[0].numpy() * hidden.gain, hidden.activation, alive)
        copies = hidden(torch.eye(senses.settings.inputs)).numpy()
        return cls(senses, copies, Activation("linear"), alive)

    def plan(self, cue: int) -> Plan:
        key = cue if self._by_cue else None
        if key not in self._plans:
            self._plans[key] = self._make(key)
        return self._plans[key]

    @cached_property
    def _bounds(self) -> DriveBounds:
        return DriveBounds(self._senses, self._weight)

    @cached_property
    def _levels(self) -> np.ndarray | None:
        """W_in as int16, if that loses nothing."""
        levels = np.clip(self._weight / np.float32(WEIGHT_GRID), -32768, 32767).astype(np.int16)
        return levels if np.array_equal(levels * np.float32(WEIGHT_GRID), self._weight) else None

    def _slopes(self, cue: int | None) -> np.ndarray:
        """Each unit's slope if it is linear in this trial, and NaN if it is not."""
        activation = self._activation
        slopes = np.full(len(self._alive), 1.0 if self.all_linear else np.nan)
        if cue is not None:
            lowest, highest = self._bounds.under(cue)
            slopes[lowest > activation.threshold] = 1
            if activation.name != "elu" and (
                activation.name != "phi_b" or not activation.threshold
            ):
                slopes[highest < activation.threshold] = activation.leak
        return np.where(self._alive, slopes, 0)

    def _make(self, cue: int | None) -> Plan:
        slopes = self._slopes(cue)
        nonlinear, linear = np.flatnonzero(np.isnan(slopes)), np.flatnonzero(np.abs(slopes) > 0)
        matrix = self._weight.take(linear, axis=1) * slopes[linear]
        if cue is not None:
            # Units that fire about as often sit together, so fewer idle rows enter the cache.
            midpoints = np.add(*self._bounds.under(cue))[nonlinear]
            nonlinear = nonlinear[np.argsort(midpoints, kind="stable")]
            place_cells = len(self._senses.place_cells.grid)
            matrix[place_cells : place_cells + cue - 1] = matrix[place_cells + cue :] = 0
        basis = _orthonormal_basis(matrix)
        levels = self._levels if len(nonlinear) else None
        no_units = self._weight[:, :0]
        layer = Features(
            tiled(no_units if levels is None else levels.take(nonlinear, axis=1), np.int16),
            np.float32(WEIGHT_GRID),
            tiled(self._weight.take(nonlinear, axis=1) if levels is None else no_units),
            len(nonlinear),
            ACTIVATIONS.index(self._activation.name),
            np.float32(self._activation.threshold),
            np.float32(self._activation.leak),
            tiled(matrix @ basis),
        )
        return Plan(layer, nonlinear, linear, basis.astype(np.float32))


def _orthonormal_basis(matrix: np.ndarray) -> np.ndarray:
    """Columns that span the rows of `matrix`, from its Gram matrix."""
    if not matrix.size:
        return np.zeros((0, 0))
    variances, directions = np.linalg.eigh(matrix @ matrix.T)
    kept = variances > 1e-12 * variances[-1]
    return matrix.T @ (directions[:, kept] / np.sqrt(variances[kept]))
