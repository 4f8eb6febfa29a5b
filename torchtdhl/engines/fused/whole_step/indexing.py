"""Operators that move elements about. An index is checked each time that it is used."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchtdhl.engines.fused.whole_step.program import UncompilableError, Value, make, where
from torchtdhl.engines.fused.whole_step.recorder import Recorder, Shape
from torchtdhl.engines.fused.whole_step.users_line import users_line


def _position(recorder: Recorder, index: Tensor, shape: Shape, size: int, wraps: bool) -> Value:
    value = recorder.read(index, shape, torch.int64)
    if wraps:
        value = where(value < 0, value + size, value)
    recorder.indexing_lines.append(users_line())
    return make("checked", torch.int64, (value,), (size, len(recorder.indexing_lines)))


def _along(recorder: Recorder, values: Tensor, dim: int, index: Tensor) -> tuple[Tensor, Value]:
    """For `gather` and `scatter`: the elements at index 0, and the shift to the indexed ones."""
    strides = list(values.stride())
    strides[dim] = 0
    position = _position(recorder, index, index.shape, values.shape[dim], wraps=False)
    return values.as_strided(index.shape, strides), position * values.stride(dim)


def _indexed(
    recorder: Recorder, values: Tensor, indices: Sequence[Tensor | None]
) -> tuple[Tensor, Value]:
    """The same for values[indices]."""
    given = {dim: index for dim, index in enumerate(indices) if index is not None}
    if any(index.dtype in (torch.bool, torch.uint8) for index in given.values()):
        raise UncompilableError("indexes by a mask, which gives no fixed shape (use torch.where)")
    common = torch.broadcast_shapes(*(index.shape for index in given.values()))
    others = [dim for dim in range(values.dim()) if dim not in given]
    # The indices' dimensions stay in place if they are neighbours, and else come first.
    first = min(given) if max(given) - min(given) == len(given) - 1 else 0
    shape, strides = [values.shape[dim] for dim in others], [values.stride(dim) for dim in others]
    shape[first:first], strides[first:first] = common, [0] * len(common)
    shifts = []
    for dim, index in given.items():
        index = index[(..., *[None] * (len(others) - first))]
        position = _position(recorder, index, shape, values.shape[dim], wraps=True)
        shifts.append(position * values.stride(dim))
    return values.as_strided(shape, strides), sum(shifts[1:], shifts[0])


def gather(recorder: Recorder, out: Tensor, values: Tensor, dim: int, index: Tensor) -> None:
    unshifted, shift = _along(recorder, values, dim, index)
    recorder.write(out, recorder.read_shifted(unshifted, out.shape, shift))


def index(recorder: Recorder, out: Tensor, values: Tensor, indices: Sequence[Any]) -> None:
    unshifted, shift = _indexed(recorder, values, indices)
    recorder.write(out, recorder.read_shifted(unshifted, out.shape, shift))


def scatter(
    recorder: Recorder,
    target: Tensor,
    dim: int,
    index: Tensor,
    source: Any,
    combine: str | None = None,
) -> None:
    unshifted, shift = _along(recorder, target, dim, index)
    if isinstance(source, Tensor):
        source = source[tuple(slice(size) for size in index.shape)]
    _write_shifted(recorder, unshifted, shift, source, combine)


def index_put(
    recorder: Recorder,
    target: Tensor,
    indices: Sequence[Any],
    source: Tensor,
    accumulate: bool = False,
) -> None:
    mask = indices[-1]
    is_masked = all(index is None for index in indices[:-1]) and mask.dtype == torch.bool
    if is_masked and source.numel() == 1 and not accumulate:
        mask = mask[(..., *[None] * (target.dim() - mask.dim() - len(indices) + 1))]
        chosen, old, new = (
            recorder.read(each, target.shape) for each in (mask, target, source.view(()))
        )
        recorder.write(target, where(chosen, new.to(old.dtype), old))
        return
    unshifted, shift = _indexed(recorder, target, indices)
    # A source may have leading dimensions of size 1 to spare.
    source = source[(0,) * max(0, source.dim() - unshifted.dim())]
    _write_shifted(recorder, unshifted, shift, source, "add" if accumulate else None)


def _write_shifted(
    recorder: Recorder, unshifted: Tensor, shift: Value, source: Any, combine: str | None
) -> None:
    value = recorder.read(source, unshifted.shape, unshifted.dtype)
    recorder.write(unshifted, value, shift=shift, combine=combine, one_by_one=True)
    written = recorder.statements[-1]
    if any(load.detail.memory == written.target.memory for load in written.reads):
        raise UncompilableError("scatters a tensor into itself")


def cat(recorder: Recorder, out: Tensor, parts: Sequence[Tensor], dim: int = 0) -> None:
    parts = [part for part in parts if part.numel()]
    for target, part in zip(
        out.split([part.shape[dim] for part in parts], dim), parts, strict=True
    ):
        recorder.copy(target, part)


def stack(recorder: Recorder, out: Tensor, parts: Sequence[Tensor], dim: int = 0) -> None:
    cat(recorder, out, [part.unsqueeze(dim) for part in parts], dim)


def repeat(recorder: Recorder, out: Tensor, values: Tensor, repeats: Sequence[int]) -> None:
    values = values[(None,) * (len(repeats) - values.dim())]
    sizes = [size for pair in zip(repeats, values.shape, strict=True) for size in pair]
    recorder.copy(out.view(sizes), values[(None, slice(None)) * values.dim()])


def highest_first(recorder: Recorder, out: Tensor, values: Tensor, count: int) -> None:
    """The indices of the highest of each row of `values`, which are contiguous float64."""
    address = make("address", values.dtype, (), recorder.access(values, [1] * values.dim()))
    sizes = (values.numel() // values.shape[-1], values.shape[-1], count)
    call = make("highest first", out.dtype, (address,), sizes)
    recorder.write(out, call, [1] * out.dim(), one_by_one=True)
