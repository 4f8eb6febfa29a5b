"""The product with W_rec for several agents at once, so that they share one read of it."""

import numpy as np
import torch
from numba.core.codegen import get_host_cpu_features
from torch import Tensor

from torchtdhl.engines.fused.compile import entry_point
from torchtdhl.engines.fused.lanes import fma, load, prefetch, store, zeros
from torchtdhl.engines.fused.layers import aligned_zeros, padded
from torchtdhl.engines.fused.reservoir import Recurrence

# Target units and agents whose sums stay in registers together. Only AVX-512 has room for 256.
_BAND, _GROUP = (32, 8) if "+avx512f" in get_host_cpu_features() else (16, 4)
# One core reads main memory fastest at several places at once, asking well ahead.
_STREAMS, _AHEAD = 4, 16 * _BAND


class Feedback:
    """A bfloat16 W_rec is widened as it is read: rates and sums stay float32."""

    def __init__(self, recurrent: Tensor) -> None:
        units = recurrent.shape[-1]
        size, matrix = padded(units), recurrent.view(units, units)
        values = (matrix.view(torch.uint16) if matrix.dtype == torch.bfloat16 else matrix).numpy()
        self._bands = aligned_zeros(size // _BAND, size, _BAND, dtype=values.dtype)
        for band, first in zip(self._bands, range(0, units, _BAND), strict=False):
            rows = values[first : first + _BAND]
            band[:units, : len(rows)] = rows.T

    def __call__(self, reservoirs: list[Recurrence]) -> None:
        """Set each one's `feedback` from its `outgoing`. No result depends on the others."""
        agents, size = padded(len(reservoirs), _GROUP), self._bands.shape[1]
        outgoing, feedback = aligned_zeros(2, agents, size)
        for row, reservoir in zip(outgoing, reservoirs, strict=False):
            row[:] = reservoir.outgoing
        groups = np.ascontiguousarray(outgoing.reshape(-1, _GROUP, size).swapaxes(1, 2))
        _multiply(self._bands, groups, feedback)
        for row, reservoir in zip(feedback, reservoirs, strict=False):
            reservoir.feedback[:] = row


@entry_point
def _multiply(bands: np.ndarray, groups: np.ndarray, out: np.ndarray) -> None:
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
