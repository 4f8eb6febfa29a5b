"""Sums, extremes and matrix products. Each function gets the tensor that PyTorch has made."""

import math
from typing import Any

import torch
from torch import Tensor

from torchtdhl.circuit.hidden import WEIGHT_GRID
from torchtdhl.engines.fused.whole_step.program import UncompilableError, Value, literal
from torchtdhl.engines.fused.whole_step.recorder import Recorder, computing_type

# The sums of this many columns stay in registers together.
TILE = 64
_MOST_PACKED = 2**24


def neutral(combine: str, dtype: torch.dtype) -> Value:
    """What a reduction starts from."""
    if combine in ("add", "or", "mul", "and"):
        return literal(combine in ("mul", "and"), dtype)
    if dtype == torch.bool:
        return literal(combine == "min", dtype)
    largest = math.inf if dtype.is_floating_point else torch.iinfo(dtype).max
    return literal(largest if combine == "min" else -largest - 1, dtype)


def _accumulate(recorder: Recorder, kept: Tensor, shape: Any, term: Value, combine: str) -> None:
    """`kept` has the dimensions of `shape`, with a size of 1 where they are reduced."""
    dtype = computing_type(kept.dtype)
    if kept.numel() == math.prod(shape) and tuple(kept.shape) == tuple(shape):
        recorder.write(kept, term.to(dtype), shape)
        return
    total = kept if kept.dtype == dtype else recorder.temporary(kept.shape, dtype)
    recorder.write(total, neutral(combine, dtype))
    recorder.write(total, term.to(dtype), shape, combine=combine)
    if total is not kept:
        recorder.copy(kept, total)


def reduce(
    combine: str,
    recorder: Recorder,
    out: Tensor,
    values: Tensor,
    dim: Any = None,
    keepdim: bool = False,
) -> None:
    if out.dtype == torch.uint8:
        raise UncompilableError("reduces a tensor of torch.uint8")
    listed = [dim] if isinstance(dim, int) else dim or range(values.dim())
    reduced = {each % max(values.dim(), 1) for each in listed}
    kept = out.view([1 if each in reduced else size for each, size in enumerate(values.shape)])
    _accumulate(recorder, kept, values.shape, recorder.read(values, values.shape), combine)


def cumulate(combine: str, recorder: Recorder, out: Tensor, values: Tensor, dim: int) -> None:
    recorder.copy(out, values)
    if out.dim() and out.shape[dim] > 1:
        before, rest = (out.narrow(dim, first, out.shape[dim] - 1) for first in (0, 1))
        recorder.write(rest, recorder.read(before, rest.shape), combine=combine, one_by_one=True)


def product(recorder: Recorder, out: Tensor, left: Tensor, right: Tensor) -> None:
    """`mm` and `bmm`."""
    if out.dim() == 2:
        out, left, right = out[None], left[None], right[None]
    if left.shape[:2] == (1, 1) and _is_worth_packing(recorder, right[0]):
        _packed_product(recorder, out[0, 0], left[0, 0], right[0])
        return
    shape = (*left.shape, right.shape[2])
    term = recorder.read(left[..., None], shape) * recorder.read(right[:, None], shape)
    _accumulate(recorder, out[:, :, None], shape, term, "add")


def _is_worth_packing(recorder: Recorder, matrix: Tensor) -> bool:
    is_wide = matrix.shape[1] > TILE and len(matrix) > 1 and matrix.numel() <= _MOST_PACKED
    return is_wide and matrix.dtype == torch.float32 and recorder.role_of(matrix) == "constant"


def _packed_product(recorder: Recorder, out: Tensor, vector: Tensor, matrix: Tensor) -> None:
    """A fixed matrix is copied into tiles of columns, and as int16 if that loses nothing."""
    rows, columns = matrix.shape
    tiles = -(-columns // TILE)

    def as_levels() -> Tensor | None:
        levels = (matrix / WEIGHT_GRID).clamp(-32768, 32767).to(torch.int16)
        return levels if torch.equal(levels * WEIGHT_GRID, matrix) else None

    def pack(values: Tensor | None) -> bool:
        if values is not None:
            padded = torch.nn.functional.pad(values, (0, tiles * TILE - columns))
            packed.copy_(padded.view(rows, tiles, TILE).transpose(0, 1))
        return values is not None

    levels = as_levels()
    packed = torch.zeros(tiles, rows, TILE, dtype=torch.float32 if levels is None else torch.int16)
    pack(matrix if levels is None else levels)
    recorder.declare(packed, "constant")
    recorder.packers.append(lambda: pack(as_levels() if packed.dtype == torch.int16 else matrix))

    scaled, sums = (recorder.temporary(size, torch.float32) for size in ([rows], [tiles, 1, TILE]))
    recorder.write(scaled, recorder.read(vector, [rows]) * (1 if levels is None else WEIGHT_GRID))
    factor = recorder.read(scaled[:, None], packed.shape)
    term = factor * recorder.read(packed, packed.shape, torch.float32)
    _accumulate(recorder, sums, packed.shape, term, "add")
    recorder.copy(out, sums.view(-1)[:columns])
