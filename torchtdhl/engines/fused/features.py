"""The hidden layer's kernels. `plan` explains the form h = L·u + s that they work in.

Numba does not compile a branch that needs an argument which is None. That is why a kernel gets
an optional part as an argument of its own, even if it also gets the tuple that holds the part.
"""

from typing import Any, NamedTuple

import numpy as np

from torchtdhl.circuit.hidden import FeedforwardLayer
from torchtdhl.engines.fused.activations import activate
from torchtdhl.engines.fused.compile import kernel, stands_in_for
from torchtdhl.engines.fused.lanes import (
    dot_in_lanes,
    fma,
    load,
    store,
    total,
    totals,
    zeros,
)
from torchtdhl.engines.fused.layers import (
    TILE,
    copy,
    list_nonzero,
    project,
)

# The lanes in which a drive is summed.
GROUP = 8


class Candidates(NamedTuple):
    """For each patch of the arena, the rows whose s may not be 0 there.

    `listed[starts[2k]:starts[2k + 1]]` are patch k's rows on the activation's lower piece, and
    those on its upper piece follow. One last patch lists every row, and serves for any input.
    """

    patches_per_side: int
    arena_size: np.float32
    # The cue under which the lists hold.
    cue: int
    starts: np.ndarray
    listed: np.ndarray
    # W_in as [tiles of used inputs, rows, TILE].
    weights: np.ndarray
    lower_slope: np.float32
    # Scratch space
    sums: np.ndarray
    drives: np.ndarray
    off_line: np.ndarray


class Tiles(NamedTuple):
    """W_in for projecting every row: in `levels` if it fits int16, and otherwise in `weights`."""

    levels: np.ndarray
    level_size: np.float32
    weights: np.ndarray


class Features(NamedTuple):
    """A hidden layer as the kernels see it. Its output is s and, if any unit is folded, u and c.

    It has either tiles or candidates.
    """

    nonlinear_units: int
    # Where u and c begin in the output, and where c ends.
    u_at: int
    c_at: int
    end: int
    activation: int
    threshold: np.float32
    leak: np.float32
    floor: np.float32
    tiles: Tiles | None
    candidates: Candidates | None
    # Which inputs u holds, and their rates followed by a constant 1.
    used: np.ndarray
    used_rates: np.ndarray
    # G as tiles, or none if no unit is folded.
    gram: np.ndarray
    listed: np.ndarray


@kernel
def apply_activation(layer: Features, out: np.ndarray) -> None:
    activate(out, len(out), layer.activation, layer.threshold, layer.leak)


@kernel
def project_tiles(tiles: Any, inputs: np.ndarray, rows: np.ndarray, out: np.ndarray) -> None:
    project(tiles.levels, tiles.level_size, inputs, rows, out)
    project(tiles.weights, np.float32(1), inputs, rows, out)


@kernel
def find_patch(candidates: Candidates | None, x: Any, y: Any, place_visible: bool, cue: int) -> int:
    if candidates is None:
        return 0
    side = candidates.patches_per_side
    east, north = x / candidates.arena_size + 0.5, y / candidates.arena_size + 0.5
    if place_visible and cue == candidates.cue and 0 <= east <= 1 and 0 <= north <= 1:
        return min(int(north * side), side - 1) * side + min(int(east * side), side - 1)
    return side * side


@kernel
def _drive_listed(
    weights: np.ndarray,
    rows: np.ndarray,
    count: int,
    rates: np.ndarray,
    sums: np.ndarray,
    out: np.ndarray,
) -> None:
    """The drives of the first `count` of `rows`. Each is summed in GROUP lanes, and then across."""
    for tile in range(len(weights)):
        first_row = tile * weights.shape[1]
        some_rates = load(rates, tile * TILE, TILE)
        for index in range(count):
            row = load(weights, (first_row + rows[np.uint64(index)]) * TILE, TILE)
            partial = dot_in_lanes(row, some_rates)
            if tile:
                partial = partial + load(sums, index * GROUP, GROUP)
            store(sums, index * GROUP, partial)
    for first in range(0, count, GROUP):
        store(out, first, totals(load(sums, first * GROUP, TILE)))


@kernel
def _project_candidates(
    candidates: Candidates | None, layer: Features, patch: int, s: np.ndarray, c: np.ndarray
) -> Any:
    """Set s and add to c. Returns the sum of s over the rows whose line is a floor."""
    on_floor = np.float32(0)
    if candidates is None:
        return on_floor
    weights, drives, off_line = candidates.weights, candidates.drives, candidates.off_line
    _clear(s)
    for is_upper in range(2):
        slope = np.float32(1) if is_upper else candidates.lower_slope
        offset = np.float32(0) if is_upper else layer.floor
        start = candidates.starts[2 * patch + is_upper]
        end = candidates.starts[2 * patch + is_upper + 1]
        # A few rows at a time, so that they are still in the nearest cache for c.
        for first in range(start, end, TILE):
            rows, count = candidates.listed[first:], min(TILE, end - first)
            _drive_listed(weights, rows, count, layer.used_rates, candidates.sums, drives)
            drive = load(drives, 0, TILE)
            store(off_line, 0, drive)
            activate(off_line, np.int64(TILE), layer.activation, layer.threshold, layer.leak)
            store(off_line, 0, load(off_line, 0, TILE) - (drive * slope + offset))
            for index in range(np.uint64(count)):
                s[rows[index]] = off_line[index]
            if offset:
                for index in range(count):
                    on_floor += off_line[index]
            if slope:
                _add_listed(weights, rows, count, off_line, slope, c)
    return on_floor


@kernel
def _add_listed(
    weights: np.ndarray, rows: np.ndarray, count: int, s: np.ndarray, slope: Any, c: np.ndarray
) -> None:
    """c += slope · Σ s·row, over the first `count` of `rows`."""
    for tile in range(len(weights)):
        sums = zeros(TILE)
        for index in range(np.uint64(count)):
            row = load(weights, (tile * weights.shape[1] + rows[index]) * TILE, TILE)
            sums = fma(row, s[index], sums)
        store(c, tile * TILE, fma(sums, slope, load(c, tile * TILE, TILE)))


@kernel
def _project_all(
    tiles: Tiles | None, layer: Features, inputs: np.ndarray, rows: np.ndarray, s: np.ndarray
) -> Any:
    """Set s, for rows whose line is the floor. Returns Σs if there is a floor."""
    if tiles is None:
        return np.float32(0)
    project_tiles(tiles, inputs, rows, s)
    apply_activation(layer, s)
    for padding in range(layer.nonlinear_units, len(s)):
        s[padding] = layer.floor
    sums = zeros(TILE)
    if layer.floor:
        for start in range(0, len(s), TILE):
            above_floor = load(s, start, TILE) - layer.floor
            store(s, start, above_floor)
            sums = sums + above_floor
    return total(sums)


@kernel
def _clear(values: np.ndarray) -> None:
    for start in range(0, len(values), TILE):
        store(values, start, zeros(TILE))


@stands_in_for(FeedforwardLayer)
@kernel
def compute_features(
    layer: Features, inputs: np.ndarray, rows: np.ndarray, patch: int, out: np.ndarray
) -> None:
    s, u, c = out[: layer.u_at], out[layer.u_at : layer.c_at], out[layer.c_at : layer.end]
    for index in range(len(layer.used)):
        layer.used_rates[index] = inputs[layer.used[index]]
    _clear(c)
    on_floor = _project_candidates(layer.candidates, layer, patch, s, c)
    on_floor += _project_all(layer.tiles, layer, inputs, rows, s)
    if len(u):
        copy(layer.used_rates, u)
        c[len(layer.used)] = layer.floor * on_floor


@kernel
def make_presynaptic(layer: Features, features: np.ndarray) -> None:
    """Turn the features s, u and c that were read out into the s, G·u + c and u of the rules."""
    u, c = features[layer.u_at : layer.c_at], features[layer.c_at : layer.end]
    if not len(u):
        return
    rates = layer.used_rates
    copy(u, rates)
    rows = layer.listed[: list_nonzero(rates, len(layer.used) + 1, layer.listed)]
    project(layer.gram, np.float32(1), rates, rows, u)
    for start in range(0, len(u), TILE):
        store(u, start, load(u, start, TILE) + load(c, start, TILE))
    copy(rates, c)
    rates[len(layer.used)] = 1
