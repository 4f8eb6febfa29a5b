"""Choose each hidden unit's line, and list where the unit may leave it. See `plan`."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch

from torchtdhl.circuit.agent import Agent
from torchtdhl.circuit.hidden import WEIGHT_GRID, CopyLayer, FeedforwardLayer
from torchtdhl.circuit.reservoir import Reservoir
from torchtdhl.circuit.senses import Senses
from torchtdhl.engines.fused.activations import ACTIVATIONS
from torchtdhl.engines.fused.bounds import DriveBounds, has_bounds
from torchtdhl.engines.fused.compile import stands_in_for
from torchtdhl.engines.fused.features import GROUP, Candidates, Features, Tiles
from torchtdhl.engines.fused.layers import TILE, aligned_zeros, padded, tiled
from torchtdhl.engines.fused.plan import Plan
from torchtdhl.engines.known_activation import KnownActivation, known_activation
from torchtdhl.settings.schema import Settings
from torchtdhl.settings.task import NO_CUE

# These pass a drive above their threshold unchanged.
_RECTIFIERS = ("relu", "leaky_relu", "elu", "phi_a", "phi_b")
PATCHES_PER_SIDE = 16
# A weight costs this many times as much to read in a listed row as in a tile.
_COST_OF_LISTING = 1.5


class _Layout(NamedTuple):
    """A unit's line is slope·x + offset. `may_leave` is [patches, units], or None for no lists."""

    slopes: np.ndarray
    offsets: np.ndarray
    nonlinear: np.ndarray
    may_leave: np.ndarray | None

    @property
    def folded_units(self) -> int:
        return int(np.count_nonzero((self.slopes != 0) | (self.offsets != 0)))


class Planner:
    """Plans for one agent in one stage, each made when it is first needed."""

    def __init__(
        self,
        settings: Settings,
        senses: Senses,
        weight: np.ndarray,
        activation: KnownActivation,
        alive: np.ndarray,
        patches_per_side: int = PATCHES_PER_SIDE,
    ) -> None:
        self._settings, self._senses = settings, senses
        self._weight = weight
        self._activation = known = activation
        self._alive = alive.astype(bool)
        self._plans: dict[frozenset[int], Plan] = {}
        # A reservoir's units have a memory, so none can be dropped or folded.
        feedforward = not settings.recurrent
        # The goal memory's kernel is written for whole units.
        self._may_fold = feedforward and not settings.anatomy.has_goal_memory
        self.all_linear = known.name == "linear" and self._may_fold
        self._floor = known.threshold if known.name == "phi_b" else 0.0
        # Half of an ELU layer is off its line anywhere, so lists of candidates would not pay.
        self._patches_per_side = 1 if known.name == "elu" else patches_per_side
        self._by_cue = known.name in _RECTIFIERS and has_bounds(senses) and feedforward

    @classmethod
    @stands_in_for(CopyLayer)
    def of(cls, settings: Settings, agent: Agent, slot: int = 0) -> "Planner":
        senses, hidden, alive = agent.senses, agent.hidden, agent.hidden_alive[slot].numpy()
        if isinstance(hidden, Reservoir):
            weight, alive = hidden.weight[slot].numpy(), np.ones_like(alive)
        elif isinstance(hidden, FeedforwardLayer):
            # Only a linear layer has a gain.
            weight = hidden.weight[slot].numpy() * hidden.gain
        else:
            weight = hidden(torch.eye(settings.inputs)).numpy()
        activation = known_activation(hidden)
        assert activation is not None
        return cls(settings, senses, weight, activation, alive)

    def plan(self, *cues: int) -> Plan:
        """For trials with these cues. Only an all-linear layer takes several."""
        if not (self._by_cue or self.all_linear):
            if self._settings.cue_cells:
                cues = tuple(range(1, self._settings.cue_cells + 1))
            else:
                cues = (NO_CUE,)
        if frozenset(cues) not in self._plans:
            self._plans[frozenset(cues)] = self._make(cues)
        return self._plans[frozenset(cues)]

    @cached_property
    def _bounds(self) -> DriveBounds:
        return DriveBounds(self._senses, self._weight, self._patches_per_side)

    @cached_property
    def _levels(self) -> np.ndarray | None:
        """W_in as int16, if that loses nothing."""
        levels = np.clip(self._weight / np.float32(WEIGHT_GRID), -32768, 32767).astype(np.int16)
        return levels if np.array_equal(levels * np.float32(WEIGHT_GRID), self._weight) else None

    def _by_unit(self, units: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """W_in as [units, inputs]."""
        return self._weight.take(inputs, axis=0).take(units, axis=1).T

    def _make(self, cues: tuple[int, ...]) -> Plan:
        first_cue = self._senses.place_units - 1
        unseen = [
            first_cue + cue for cue in range(1, self._settings.cue_cells + 1) if cue not in cues
        ]
        used = np.delete(np.arange(len(self._weight)), unseen)
        layout = self._layout(cues[0], used, self._may_fold)
        # Each input adds two working rows, so folding only a few units would not pay.
        if layout.slopes.any() and layout.folded_units <= len(used):
            layout = self._layout(cues[0], used, fold=False)
        if not layout.slopes.any() and layout.may_leave is None:
            used = used[:0]

        sloped, nonlinear = np.flatnonzero(layout.slopes), layout.nonlinear
        lines = self._by_unit(sloped, used) * layout.slopes[sloped, None]
        gram = _gram(lines, layout.offsets) if layout.folded_units else np.zeros((0, 0))
        used_rates = aligned_zeros(padded(len(used) + 1))
        used_rates[len(used)] = 1

        has_lists = layout.may_leave is not None
        u_at, fold_size = padded(len(nonlinear)), padded(len(gram))
        layer = Features(
            len(nonlinear),
            *(u_at, u_at + fold_size, u_at + 2 * fold_size),
            ACTIVATIONS.index(self._activation.name),
            np.float32(self._activation.threshold),
            np.float32(self._activation.leak),
            np.float32(self._floor if layout.folded_units else 0),
            None if has_lists else self._tiles(nonlinear),
            self._candidates(cues[0], used, layout),
            used.astype(np.uint32),
            used_rates,
            tiled(gram),
            np.zeros(len(used_rates), dtype=np.uint32),
        )
        if not layout.folded_units:
            lines = lines[:, :0]
        return Plan(layer, nonlinear, sloped, lines, layout.offsets)

    def _layout(self, cue: int, used: np.ndarray, fold: bool) -> _Layout:
        alive, none = self._alive, np.zeros(len(self._alive), dtype=np.float32)
        if self._by_cue:
            return self._layout_of_rectifiers(cue, len(used), fold)
        if self.all_linear:
            driven = alive & self._weight[used].any(axis=0)
            if fold:
                return _Layout(driven.astype(np.float32), none, np.flatnonzero(none), None)
            return _Layout(none, none, np.flatnonzero(driven), None)
        offsets = alive * np.float32(self._floor) if fold else none
        return _Layout(none, offsets, np.flatnonzero(alive), None)

    def _layout_of_rectifiers(self, cue: int, inputs: int, fold: bool) -> _Layout:
        (name, threshold, leak), bounds = self._activation, self._bounds
        end_of_lower = threshold
        if name == "elu" or (not fold and (leak or self._floor)):
            # There is no line below the threshold, so no drive is low enough to be on it.
            end_of_lower, leak = -np.inf, 0.0
        on_lower = bounds.stays_below(end_of_lower, self._usual_cue(cue))
        on_upper = bounds.stays_above(threshold, self._usual_cue(cue))
        is_upper = fold & (_patches_where(on_upper) > _patches_where(on_lower))
        may_leave = ~((on_upper & is_upper) | (on_lower & ~is_upper)) & self._alive
        lowest, highest = bounds.anywhere(cue, self._settings.transient_cue)
        never_leaves = np.where(is_upper, lowest > threshold, highest < end_of_lower)
        nonlinear = np.flatnonzero(self._alive & ~never_leaves)

        patches = _patches_where(may_leave)
        cost_of_lists = _COST_OF_LISTING * patches.sum() / len(may_leave) * padded(inputs)
        has_lists = cost_of_lists < len(nonlinear) * bounds.firing_cells
        slopes = np.where(is_upper, np.float32(1), np.float32(leak)) * self._alive
        if not has_lists:
            # Tiles give no c, so the units in them must have the floor for their line.
            slopes[nonlinear], is_upper[nonlinear] = 0, False
        offsets = (fold & self._alive & ~is_upper) * np.float32(self._floor)
        # Rows that are needed about as often sit together, so fewer idle ones enter the cache.
        how_often = patches if has_lists else lowest + highest
        order = np.lexsort((how_often[nonlinear], is_upper[nonlinear]))
        return _Layout(slopes, offsets, nonlinear[order], may_leave if has_lists else None)

    def _usual_cue(self, cue: int) -> int:
        return NO_CUE if self._settings.transient_cue else cue

    def _tiles(self, units: np.ndarray) -> Tiles:
        levels, no_units = self._levels if len(units) else None, self._weight[:, :0]
        return Tiles(
            tiled(no_units if levels is None else levels.take(units, axis=1), np.int16),
            np.float32(WEIGHT_GRID),
            tiled(self._weight.take(units, axis=1) if levels is None else no_units),
        )

    def _candidates(self, cue: int, used: np.ndarray, layout: _Layout) -> Candidates | None:
        if layout.may_leave is None:
            return None
        rows, slopes = len(layout.nonlinear), layout.slopes[layout.nonlinear]
        lower_rows = int(np.count_nonzero(slopes != 1))
        may_leave = np.vstack(
            [layout.may_leave.take(layout.nonlinear, axis=1), np.ones(rows, bool)]
        )
        flat = np.flatnonzero(may_leave)
        first_of_patch = np.arange(len(may_leave) + 1) * rows
        starts = np.searchsorted(flat, np.add.outer(first_of_patch, [0, lower_rows]).ravel()[:-1])
        listed = flat - np.repeat(first_of_patch[:-1], np.diff(starts[::2]))
        return Candidates(
            self._patches_per_side,
            np.float32(self._settings.arena.size),
            self._usual_cue(cue),
            starts,
            listed.astype(np.uint32),
            tiled(self._by_unit(layout.nonlinear, used)),
            slopes[0] if lower_rows else np.float32(0),
            aligned_zeros(TILE * GROUP),
            *aligned_zeros(2, TILE),
        )


def _gram(lines: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """G = Lᵀ·L. No unit has both a slope and an offset."""
    lines, offsets = lines.astype(np.float64), offsets.astype(np.float64)
    gram = np.pad(lines.T @ lines, (0, 1))
    gram[-1, -1] = offsets @ offsets
    return gram


def _patches_where(flags: np.ndarray) -> np.ndarray:
    """How many, for each unit."""
    return flags.view(np.uint8).sum(axis=0, dtype=np.uint16)
