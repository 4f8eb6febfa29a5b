"""The product with W_rec for several agents at once, so that they share one read of it."""

from functools import partial

import numpy as np
import torch
from numba.core.codegen import get_host_cpu_features

from torchtdhl.circuit.reservoir import Reservoir
from torchtdhl.engines.fused.compile import entry_point
from torchtdhl.engines.fused.lanes import fma, lane, load, prefetch, store, zeros
from torchtdhl.engines.fused.layers import aligned_zeros, padded
from torchtdhl.engines.fused.reservoir import Recurrence

# Target units and agents whose sums stay in registers together. Only AVX-512 has room for 256.
_BAND, _GROUP = (32, 8) if "+avx512f" in get_host_cpu_features() else (16, 4)
# One core reads main memory fastest at several places at once, asking well ahead.
_STREAMS, _AHEAD = 4, 16 * _BAND
# Agents in the lanes of a sparse product, and sums that it keeps apart so that none must wait.
_LANES, _SUMS = 8, 4


class Feedback:
    """A bfloat16 W_rec is widened as it is read: rates and sums stay float32."""

    def __init__(self, reservoir: Reservoir) -> None:
        self._size = padded(reservoir.units)
        if reservoir.is_sparse:
            self._group = _LANES
            self._multiply = partial(_multiply_lists, *_as_lists(reservoir))
        else:
            self._group = _GROUP
            self._multiply = partial(_multiply_bands, _as_bands(reservoir))
        self._groups = self._feedback = aligned_zeros(0)

    def __call__(self, reservoirs: list[Recurrence]) -> None:
        """Set each one's `feedback` from its `outgoing`. No result depends on the others."""
        agents = padded(len(reservoirs), self._group)
        if agents != len(self._feedback):
            self._groups = aligned_zeros(agents // self._group, self._size, self._group)
            self._feedback = aligned_zeros(agents, self._size)
        for agent, reservoir in enumerate(reservoirs):
            self._groups[agent // self._group, :, agent % self._group] = reservoir.outgoing
        self._multiply(self._groups, self._feedback)
        for row, reservoir in zip(self._feedback, reservoirs, strict=False):
            reservoir.feedback[:] = row


def _as_bands(reservoir: Reservoir) -> np.ndarray:
    units, size = reservoir.units, padded(reservoir.units)
    matrix = reservoir.recurrent.view(units, units)
    values = (matrix.view(torch.uint16) if matrix.dtype == torch.bfloat16 else matrix).numpy()
    bands = aligned_zeros(size // _BAND, size, _BAND, dtype=values.dtype)
    for band, first in zip(bands, range(0, units, _BAND), strict=False):
        rows = values[first : first + _BAND]
        band[:units, : len(rows)] = rows.T
    return bands


def _as_lists(reservoir: Reservoir) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Where each unit's list ends, and the lists end to end, each a multiple of _SUMS long."""
    width = reservoir.sources.shape[-1]
    filler = ((0, 0), (0, padded(width, _SUMS) - width))
    sources = np.pad(reservoir.sources.view(-1, width).numpy(), filler)
    strengths = np.pad(reservoir.strengths.view(-1, width).float().numpy(), filler)
    in_use = strengths.reshape(len(strengths), -1, _SUMS).any(axis=2).repeat(_SUMS, axis=1)
    return in_use.sum(axis=1).cumsum(), sources[in_use].astype(np.uint32), strengths[in_use]


@entry_point
def _multiply_lists(
    ends: np.ndarray,
    sources: np.ndarray,
    strengths: np.ndarray,
    groups: np.ndarray,
    out: np.ndarray,
) -> None:
    """`groups` is [groups, from, _LANES] and `out` [agents, to]."""
    for group in range(len(groups)):
        rates, start = groups[group], 0
        for unit in range(len(ends)):
            a = b = c = d = zeros(_LANES)
            for first in range(start, ends[unit], _SUMS):
                listed, weights = sources[first:], strengths[first:]
                a = fma(load(rates, listed[0] * _LANES, _LANES), weights[0], a)
                b = fma(load(rates, listed[1] * _LANES, _LANES), weights[1], b)
                c = fma(load(rates, listed[2] * _LANES, _LANES), weights[2], c)
                d = fma(load(rates, listed[3] * _LANES, _LANES), weights[3], d)
            start, sums = ends[unit], (a + b) + (c + d)
            for agent in range(_LANES):
                out[group * _LANES + agent, unit] = lane(sums, agent)


@entry_point
def _multiply_bands(bands: np.ndarray, groups: np.ndarray, out: np.ndarray) -> None:
    """`bands` is [bands, from, _BAND], `groups` [groups, from, _GROUP] and `out` [agents, to]."""
    size = bands.shape[1]
    stretch = size // _STREAMS
    for band in range(len(bands)):
        for group in range(len(groups)):
            a = b = c = d = e = f = g = h = zeros(_BAND)
            for start in range(stretch):
                for stream in range(_STREAMS):
                    source = start + stream * stretch
                    at = (band * size + source) * _BAND
                    prefetch(bands, at + _AHEAD)
                    weights, rates = load(bands, at, _BAND), groups[group, np.uint64(source)]
                    a, b = fma(weights, rates[0], a), fma(weights, rates[1], b)
                    c, d = fma(weights, rates[2], c), fma(weights, rates[3], d)
                    if _GROUP == 8:
                        e, f = fma(weights, rates[4], e), fma(weights, rates[5], f)
                        g, h = fma(weights, rates[6], g), fma(weights, rates[7], h)
            for agent, sums in enumerate((a, b, c, d, e, f, g, h)[:_GROUP]):
                store(out, (group * _GROUP + agent) * size + band * _BAND, sums)
