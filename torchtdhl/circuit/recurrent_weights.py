"""W_rec: how it is drawn, and how a sparse one is kept and multiplied.

A sparse W_rec is two tensors [to, width]. Row i of `sources` lists the units that send to unit i,
and `strengths` has their weights. Rows are filled up with weights of 0.
"""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from torchtdhl._base import randomness

ROWS_AT_ONCE = 64


def drawn_bands(seed: int, owner: int | None, units: int, probability: float) -> Iterator[Tensor]:
    """W_rec [to, from], a few rows at a time. `owner` is an agent, or None if all share it."""
    shapes = [(min(ROWS_AT_ONCE, units - row), units) for row in range(0, units, ROWS_AT_ONCE)]
    for_weights = randomness.generator(seed, owner, "recurrent weights")
    for_gaps = randomness.generator(seed, owner, "recurrent weights")
    if probability < 1:
        # In the one stream of draws, those that decide the connections follow all the weights.
        for shape in shapes:
            for_gaps.standard_normal(shape, dtype=np.float32)
    for shape in shapes:
        weights = for_weights.standard_normal(shape, dtype=np.float32)
        weights /= math.sqrt(probability * units)
        if probability < 1:
            weights *= for_gaps.random(shape, dtype=np.float32) < probability
        yield torch.from_numpy(weights)


def list_width(units: int, probability: float) -> int | None:
    """Room for a unit's sources, or None if the dense matrix would cost less."""
    expected = probability * units
    width = math.ceil(expected + 7 * math.sqrt(expected) + 7)
    # A listed weight costs up to about eight times as much to multiply as one in a matrix.
    return width if 8 * width <= units else None


def fill_lists(sources: Tensor, strengths: Tensor, bands: Iterator[Tensor]) -> bool:
    """The lists start at 0. Returns False if a unit has more sources than there is room for."""
    places = zip(sources.split(ROWS_AT_ONCE), strengths.split(ROWS_AT_ONCE), bands, strict=True)
    for band_sources, band_strengths, band in places:
        to, source = map(
            torch.from_numpy, np.divmod(np.flatnonzero(band.numpy() != 0), band.shape[1])
        )
        counts = torch.bincount(to, minlength=len(band))
        if counts.max() > sources.shape[1]:
            return False
        is_listed = torch.arange(sources.shape[1]) < counts[:, None]
        band_sources[is_listed] = source.to(sources.dtype)
        band_strengths[is_listed] = band[to, source].to(strengths.dtype)
    return True


def as_matrix(sources: Tensor, strengths: Tensor, units: int) -> Tensor:
    matrix = strengths.new_zeros(*strengths.shape[:-1], units)
    return matrix.scatter_add_(-1, sources.long(), strengths)


def sparse_product(outgoing: Tensor, sources: Tensor, strengths: Tensor) -> Tensor:
    """`outgoing` [agents, units] times W_rec. `embedding_bag` sums listed rows, with weights."""
    if sources.dim() == 2:
        by_source = outgoing.T.contiguous()
        return functional.embedding_bag(
            sources, by_source, mode="sum", per_sample_weights=strengths
        ).T
    # With a W_rec for each agent, all agents' units are numbered in one sequence.
    agents, units = outgoing.shape
    first_units = units * torch.arange(agents, dtype=sources.dtype, device=sources.device)
    return functional.embedding_bag(
        (sources + first_units[:, None, None]).flatten(0, 1),
        outgoing.reshape(-1, 1),
        mode="sum",
        per_sample_weights=strengths.flatten(0, 1),
    ).view(agents, units)
