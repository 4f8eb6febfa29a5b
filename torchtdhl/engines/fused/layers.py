"""The matrix kernels, and the layouts that they read."""

import math
from typing import Any

import numpy as np

from torchtdhl.circuit.rules import Clipped, ThreeFactorRule, TwoFactorRule
from torchtdhl.engines.fused.compile import kernel, stands_in_for
from torchtdhl.engines.fused.lanes import (
    fma,
    if_at_most,
    load,
    lowest_set_bit,
    nonzero_bits,
    prefetch,
    store,
    total,
    zeros,
)

# Units whose sums stay in registers together, and actor neurons handled in one pass.
TILE = 64
STRIP = 40
# LLVM keeps a vector in registers across a loop only if its width is a power of two.
_HEAD, _TAIL = 32, 8
STRIP_PARTS = ((0, _HEAD), (_HEAD, _TAIL))
_CACHE_LINE = 64


def padded(count: int, multiple: int = TILE) -> int:
    return -(-count // multiple) * multiple


def aligned_zeros(*shape: int, dtype: Any = np.float32) -> np.ndarray:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + _CACHE_LINE, dtype=np.uint8)
    start = -raw.ctypes.data % _CACHE_LINE
    return raw[start : start + size].view(dtype).reshape(shape)


def tiled(matrix: np.ndarray, dtype: Any = np.float32) -> np.ndarray:
    """[inputs, units] as [tiles, inputs, TILE], padded with zeros."""
    inputs, units = matrix.shape
    whole = units // TILE
    tiles = aligned_zeros(padded(units) // TILE, inputs, TILE, dtype=dtype)
    tiles[:whole] = matrix[:, : whole * TILE].reshape(inputs, whole, TILE).swapaxes(0, 1)
    tiles[whole:, :, : units % TILE] = matrix[:, whole * TILE :]
    return tiles


def to_strips(rows: np.ndarray) -> np.ndarray:
    """[units, outputs] as [strips, units, STRIP]. With the usual 40 outputs this is a view."""
    units, outputs = rows.shape
    if outputs == STRIP:
        return rows[None]
    wide = np.pad(rows, ((0, 0), (0, padded(outputs, STRIP) - outputs)))
    return np.ascontiguousarray(wide.reshape(units, wide.shape[1] // STRIP, STRIP).swapaxes(0, 1))


def from_strips(strips: np.ndarray, outputs: int) -> np.ndarray:
    return strips.swapaxes(0, 1).reshape(strips.shape[1], len(strips) * STRIP)[:, :outputs]


@kernel
def list_nonzero(inputs: np.ndarray, count: int, listed: np.ndarray) -> int:
    """List which of the first `count` inputs are not zero, and return how many they are."""
    found = 0
    for index in range(count):
        listed[found] = index
        found += inputs[index] != 0
    return found


@kernel
def project(
    tiles: np.ndarray, scale: float, inputs: np.ndarray, rows: np.ndarray, out: np.ndarray
) -> None:
    """out = scale · inputs·W, reading only the listed rows of W."""
    tile_size = tiles.shape[1] * TILE
    for tile in range(tiles.shape[0]):
        first = tile * tile_size
        ahead = tile_size if tile + 1 < len(tiles) else 0
        sums = zeros(TILE)
        for row in rows:
            at = first + np.int64(row) * TILE
            # Skipped rows hide the pattern from the CPU's own prefetcher.
            prefetch(tiles, at + ahead)
            prefetch(tiles, at + ahead + TILE // 2)
            sums = fma(load(tiles, at, TILE), inputs[row], sums)
        store(out, tile * TILE, sums * scale)


@kernel
def copy(source: np.ndarray, out: np.ndarray) -> None:
    for start in range(0, len(out), TILE):
        store(out, start, load(source, start, TILE))


@kernel
def dot(a: np.ndarray, b: np.ndarray) -> float:
    sums = zeros(TILE)
    for start in range(0, len(a), TILE):
        sums = fma(load(a, start, TILE), load(b, start, TILE), sums)
    return total(sums)


@stands_in_for(Clipped)
@kernel
def _clipped(limit: float | None, weights: Any) -> Any:
    """Rows that are passed over start at 0, and so within the limit. NaN stays."""
    if limit is None:
        return weights
    # Without the sum LLVM makes this a masked store, which is slow on AMD's CPUs.
    return if_at_most(limit, weights, limit, if_at_most(weights, -limit, -limit, weights)) + 0.0


@stands_in_for(TwoFactorRule)
@kernel
def two_factor_rule(
    weight: np.ndarray, pre: np.ndarray, change: float, limit: float | None = None
) -> None:
    for start in range(0, len(weight), TILE):
        changed = fma(load(pre, start, TILE), change, load(weight, start, TILE))
        store(weight, start, _clipped(limit, changed))


@kernel
def readout(weight: np.ndarray, features: np.ndarray, drive: np.ndarray) -> None:
    """drive = features·W, over the active rows. `weight` is [strips, units, STRIP]."""
    units = weight.shape[1]
    for strip in range(weight.shape[0]):
        head_sums, tail_sums = zeros(_HEAD), zeros(_TAIL)
        for start in range(0, units, TILE):
            active = nonzero_bits(load(features, start, TILE))
            while active:
                unit = start + lowest_set_bit(active)
                active &= active - 1
                now, row = features[np.uint64(unit)], (strip * units + unit) * STRIP
                head_sums = fma(load(weight, row, _HEAD), now, head_sums)
                tail_sums = fma(load(weight, row + _HEAD, _TAIL), now, tail_sums)
        store(drive, strip * STRIP, head_sums)
        store(drive, strip * STRIP + _HEAD, tail_sums)


@stands_in_for(ThreeFactorRule)
@kernel
def three_factor_rule_and_readout(
    weight: np.ndarray,
    pre: np.ndarray,
    post: np.ndarray,
    change: float,
    features: np.ndarray,
    drive: np.ndarray,
    limit: float | None = None,
) -> None:
    """W += change · pre ⊗ post, then `readout`, in one pass."""
    units = weight.shape[1]
    for strip in range(weight.shape[0]):
        first = strip * STRIP
        head_gated = load(post, first, _HEAD) * change
        tail_gated = load(post, first + _HEAD, _TAIL) * change
        head_sums, tail_sums = zeros(_HEAD), zeros(_TAIL)
        for start in range(0, units, TILE):
            active = nonzero_bits(load(features, start, TILE))
            active |= nonzero_bits(load(pre, start, TILE))
            while active:
                unit = start + lowest_set_bit(active)
                active &= active - 1
                before, now = pre[np.uint64(unit)], features[np.uint64(unit)]
                row = (strip * units + unit) * STRIP
                head = _clipped(limit, fma(head_gated, before, load(weight, row, _HEAD)))
                tail = _clipped(limit, fma(tail_gated, before, load(weight, row + _HEAD, _TAIL)))
                store(weight, row, head)
                store(weight, row + _HEAD, tail)
                head_sums, tail_sums = fma(head, now, head_sums), fma(tail, now, tail_sums)
        store(drive, first, head_sums)
        store(drive, first + _HEAD, tail_sums)
