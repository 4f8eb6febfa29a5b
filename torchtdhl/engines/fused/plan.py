"""The smallest exact form of a hidden layer under given cues.

Units that are silenced or can never fire are dropped. Units that stay on one straight piece of
their activation form a linear layer h = u·W. Its activity spans at most len(u) dimensions, and
so do the weight changes that it causes. With Q an orthonormal basis of that span, the features
h·Q and the weights Qᵀ·w give the same readout and follow the same rules as h and w.

φᴮ rests on a floor: h = θ + s, with s mostly zero. For the N units that can reach the floor, write
w = w′ + b, with b common to all. Then h·w = s·w′ + (Σs)·b + m, where m = θ·Σw. The rules move w′,
b and m as if their presynaptic rates were s, θ and θ·(Σs + θN).

Each of these holds only for some rules: see `Shortcuts`.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from torchtdhl.circuit.agent import Agent
from torchtdhl.circuit.hidden import WEIGHT_GRID, CopyLayer, FeedforwardLayer
from torchtdhl.circuit.reservoir import Reservoir
from torchtdhl.circuit.senses import Senses
from torchtdhl.engines.fused.activations import ACTIVATIONS
from torchtdhl.engines.fused.bounds import DriveBounds, has_bounds
from torchtdhl.engines.fused.compile import stands_in_for
from torchtdhl.engines.fused.generated.graph import Shortcuts
from torchtdhl.engines.fused.layers import STRIP, TILE, Features, aligned_zeros, padded, tiled
from torchtdhl.engines.known_activation import KnownActivation, known_activation
from torchtdhl.settings.schema import Settings

# These pass a drive above their threshold unchanged.
_RECTIFIERS = ("relu", "leaky_relu", "elu", "phi_a", "phi_b")


@dataclass(frozen=True)
class Plan:
    layer: Features
    nonlinear: np.ndarray
    linear: np.ndarray
    basis: np.ndarray
    floored: np.ndarray
    # Units that never fire, under a rule that changes their weights all the same.
    silent: np.ndarray

    @property
    def size(self) -> int:
        floor_tile = TILE if len(self.floored) else 0
        return (
            padded(len(self.nonlinear))
            + padded(self.basis.shape[1])
            + floor_tile
            + padded(len(self.silent))
        )

    @cached_property
    def units(self) -> np.ndarray:
        """The unit that each working row stands for, or −1."""
        units = np.full(self.size, -1)
        units[: len(self.nonlinear)], units[self._silent_rows] = self.nonlinear, self.silent
        return units

    @property
    def _silent_rows(self) -> slice:
        return slice(self.size - len(self.silent), self.size)

    @property
    def firing(self) -> np.ndarray:
        """The units whose rate can differ from zero."""
        return np.concatenate([self.floored if len(self.floored) else self.nonlinear, self.linear])

    @property
    def _collapsed_rows(self) -> slice:
        first = padded(len(self.nonlinear))
        return slice(first, first + self.basis.shape[1])

    @np.errstate(over="ignore", invalid="ignore")
    def gather(self, weight: np.ndarray) -> np.ndarray:
        """The rows of `weight` [units, outputs] that the kernels work on."""
        working = aligned_zeros(self.size, weight.shape[1])
        weight.take(self.nonlinear, axis=0, out=working[: len(self.nonlinear)], mode="clip")
        working[self._silent_rows] = weight.take(self.silent, axis=0)
        working[self._collapsed_rows] = self.basis.T @ weight.take(self.linear, axis=0)
        if len(self.floored):
            summed = weight.take(self.floored, axis=0).sum(axis=0, dtype=np.float64)
            working[1 - TILE] = self.layer.threshold * summed
        return working

    def collapsed(self, working: np.ndarray) -> np.ndarray:
        return working[self._collapsed_rows].copy()

    @np.errstate(over="ignore", invalid="ignore")
    def scatter(
        self, working: np.ndarray, collapsed_before: np.ndarray, weight: np.ndarray
    ) -> None:
        """Carry what `working` has learned back into `weight`."""
        change = self.basis @ (working[self._collapsed_rows] - collapsed_before)
        weight[self.nonlinear] = working[: len(self.nonlinear)]
        weight[self.silent] = working[self._silent_rows]
        weight[self.linear] = weight.take(self.linear, axis=0) + change
        if len(self.floored):
            weight[self.floored] = weight.take(self.floored, axis=0) + working[-TILE]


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
        self,
        settings: Settings,
        senses: Senses,
        weight: np.ndarray,
        activation: KnownActivation | None,
        alive: np.ndarray,
        shortcuts: Shortcuts = Shortcuts.LINEAR,
    ) -> None:
        self._settings, self._senses = settings, senses
        self._weight = weight
        # Nothing is assumed of a user's activation, whose own kernel stands in for this one.
        self._activation = known = activation or KnownActivation("tanh")
        self._alive, self._shortcuts = alive.astype(bool), shortcuts
        self._plans: dict[frozenset[int], Plan] = {}
        # A reservoir's units have a memory, so none can be dropped or collapsed.
        feedforward = activation is not None and not settings.recurrent
        self._collapses = feedforward and shortcuts == Shortcuts.LINEAR
        self.all_linear = known.name == "linear" and self._collapses
        self._has_floor = known.name == "phi_b" and known.threshold != 0 and self._collapses
        self._by_cue = known.name in _RECTIFIERS and has_bounds(senses) and feedforward

    @classmethod
    @stands_in_for(CopyLayer)
    def of(
        cls,
        settings: Settings,
        agent: Agent,
        slot: int = 0,
        shortcuts: Shortcuts = Shortcuts.LINEAR,
    ) -> "Planner":
        senses, hidden, alive = agent.senses, agent.hidden, agent.hidden_alive[slot].numpy()
        if isinstance(hidden, Reservoir):
            weight, alive = hidden.weight[slot].numpy(), np.ones_like(alive)
        elif isinstance(hidden, FeedforwardLayer):
            # Only a linear layer has a gain.
            weight = hidden.weight[slot].numpy() * hidden.gain
        else:
            weight = hidden(torch.eye(settings.inputs)).numpy()
        return cls(settings, senses, weight, known_activation(hidden), alive, shortcuts)

    def plan(self, *cues: int) -> Plan:
        """For trials with these cues. Only an all-linear layer takes several."""
        key = frozenset(cues if self._by_cue or self.all_linear else ())
        if key not in self._plans:
            self._plans[key] = self._make(key)
        return self._plans[key]

    @cached_property
    def _bounds(self) -> DriveBounds:
        return DriveBounds(self._senses, self._weight, self._settings.transient_cue)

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
            if activation.name != "elu":
                slopes[highest < activation.threshold] = activation.leak
        if not self._collapses:
            rests_on_a_floor = activation.name == "phi_b" and activation.threshold != 0
            slopes[(slopes != 0) | rests_on_a_floor] = np.nan
        return np.where(self._alive, slopes, 0)

    def _make(self, cues: frozenset[int]) -> Plan:
        """With no `cues` the plan holds for all, and has no linear units."""
        (cue,) = cues if self._by_cue else (None,)
        slopes = self._slopes(cue)
        nonlinear, linear = np.flatnonzero(np.isnan(slopes)), np.flatnonzero(np.abs(slopes) > 0)
        floored = np.flatnonzero(self._has_floor & self._alive & (slopes != 1))
        silent = np.flatnonzero((slopes == 0) & (self._shortcuts == Shortcuts.NONE))
        matrix = self._weight.take(linear, axis=1) * slopes[linear]
        if cue is not None:
            # Units that fire about as often sit together, so fewer idle rows enter the cache.
            midpoints = np.add(*self._bounds.under(cue))[nonlinear]
            nonlinear = nonlinear[np.argsort(midpoints, kind="stable")]
        for unseen in set(range(1, self._settings.cue_cells + 1)) - cues:
            matrix[self._senses.place_cells.units + unseen - 1] = 0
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
            len(floored),
        )
        return Plan(layer, nonlinear, linear, basis.astype(np.float32), floored, silent)


def _orthonormal_basis(matrix: np.ndarray) -> np.ndarray:
    """Columns that span the rows of `matrix`, from its Gram matrix."""
    if not matrix.size:
        return np.zeros((0, 0))
    variances, directions = np.linalg.eigh(matrix @ matrix.T)
    kept = variances > 1e-12 * variances[-1]
    return matrix.T @ (directions[:, kept] / np.sqrt(variances[kept]))
