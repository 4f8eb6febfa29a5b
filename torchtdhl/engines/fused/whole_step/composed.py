"""Operators that are written in terms of others. Adding one takes one entry here."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchtdhl.engines.fused.whole_step import routines  # noqa: F401 (it defines two operators)
from torchtdhl.engines.fused.whole_step.program import UncompilableError
from torchtdhl.engines.fused.whole_step.users_line import users_line


def _mean(values: Tensor, dim: Any = None, keepdim: bool = False, dtype: Any = None) -> Tensor:
    total = values.sum(dim, keepdim=keepdim, dtype=dtype)
    return total / (values.numel() / max(total.numel(), 1))


def _variance(
    values: Tensor, dim: Any = None, correction: float | None = None, keepdim: bool = False
) -> Tensor:
    squares = (values - values.mean(dim, keepdim=True)).square().sum(dim, keepdim=keepdim)
    return squares / (values.numel() / squares.numel() - (1 if correction is None else correction))


def _norm(values: Tensor, ord: float = 2, dim: Any = None, keepdim: bool = False) -> Tensor:
    if ord == math.inf:
        return values.abs().amax(dim or (), keepdim)
    if ord == 0:
        return (values != 0).sum(dim, keepdim=keepdim, dtype=values.dtype)
    if ord < 0:
        raise UncompilableError
    return values.abs().pow(ord).sum(dim, keepdim=keepdim).pow(1 / ord)


def _softmax(values: Tensor, dim: int, _: bool) -> Tensor:
    raised = (values - values.amax(dim, keepdim=True)).exp()
    return raised / raised.sum(dim, keepdim=True)


def _index_of(
    extreme: Callable[..., Tensor], values: Tensor, dim: int | None = None, keepdim: bool = False
) -> Tensor:
    """Of the first extreme value, or of the first NaN."""
    if dim is None:
        found = _index_of(extreme, values.flatten(), 0)
        return found.view([1] * values.dim()) if keepdim else found
    size = values.shape[dim]
    places = torch.arange(size, dtype=torch.int32).view(-1, *[1] * (~dim % values.dim()))
    is_extreme = (values == extreme(values, dim, keepdim=True)) | values.isnan()
    return torch.where(is_extreme, places, size).amin(dim, keepdim).long()


def _extreme(
    extreme: Callable[..., Tensor], values: Tensor, dim: int | None = None, keepdim: bool = False
) -> Any:
    if dim is None:
        return extreme(values)
    return extreme(values, dim, keepdim), _index_of(extreme, values, dim, keepdim)


def _topk(
    values: Tensor, k: int, dim: int = -1, largest: bool = True, sorted: bool = True
) -> tuple[Tensor, Tensor]:
    keys = values.movedim(dim, -1).double()
    if not largest:
        keys = torch.where(keys.isnan(), -math.inf, -keys)
    indices = torch.ops.torchtdhl.highest_first(keys.contiguous(), k).movedim(-1, dim)
    return values.gather(dim, indices), indices


def _sort(values: Tensor, dim: int = -1, descending: bool = False, stable: Any = None) -> Any:
    return _topk(values, values.shape[dim], dim, descending)


def _kthvalue(values: Tensor, k: int, dim: int = -1, keepdim: bool = False) -> Any:
    lowest = _topk(values, k, dim, largest=False)
    return tuple(x.narrow(dim, k - 1, 1) if keepdim else x.select(dim, k - 1) for x in lowest)


def _median(values: Tensor, dim: int | None = None, keepdim: bool = False) -> Any:
    """The lower of two in the middle, or the first NaN."""
    if dim is None:
        return _median(values.flatten(), 0)[0]
    middle = _kthvalue(values, (values.shape[dim] + 1) // 2, dim, keepdim)
    highest = _extreme(torch.amax, values, dim, keepdim)
    return tuple(map(partial(torch.where, highest[0].isnan()), highest, middle))


def _convolution(
    values: Tensor, kernel: Tensor, bias: Tensor | None, stride: Any, padding: Any, *others: Any
) -> Tensor:
    dilation, transposed, _, groups = others
    if transposed or groups != 1 or set(dilation) != {1}:
        raise UncompilableError
    sizes = kernel.shape[2:]
    # One number stands for all dimensions.
    stride, padding = (list(each) * (len(sizes) // len(each)) for each in (stride, padding))
    windows = torch.nn.functional.pad(values, [width for width in padding[::-1] for _ in range(2)])
    for dim, (size, step) in enumerate(zip(sizes, stride, strict=True), start=2):
        windows = windows.unfold(dim, size, step)
    places, taps = "xyz"[: len(sizes)], "ijk"[: len(sizes)]
    result = torch.einsum(f"ac{places}{taps},oc{taps}->ao{places}", windows, kernel)
    return result if bias is None else result + bias.view(-1, *[1] * len(sizes))


def _roll(values: Tensor, shifts: Any, dims: Any = ()) -> Tensor:
    if not dims:
        return _roll(values.flatten(), shifts, [0]).view(values.shape)
    for shift, dim in zip(shifts, dims, strict=True):
        head, tail = values.tensor_split([-shift % values.shape[dim]], dim)
        values = torch.cat([tail, head], dim)
    return values


def _flip(values: Tensor, dims: Any) -> Tensor:
    for dim in dims:
        values = values.index_select(dim, torch.arange(values.shape[dim] - 1, -1, -1))
    return values


def _spread(index: Tensor, like: Tensor, dim: int) -> Tensor:
    """A list of indices along one dimension, as `gather` and `scatter` take it."""
    shape = list(like.shape)
    shape[dim] = index.numel()
    return index.view(-1, *[1] * (~dim % like.dim())).expand(shape).long()


def _added_product(
    multiply: Callable[..., Tensor],
    base: Tensor,
    left: Tensor,
    right: Tensor,
    beta: Any = 1,
    alpha: Any = 1,
) -> Tensor:
    # The smaller factor takes alpha, which saves a product at every synapse.
    if alpha != 1 and left.numel() <= right.numel():
        left = left * alpha
    elif alpha != 1:
        right = right * alpha
    change = multiply(left, right)
    if beta == 0:
        return change
    return (base if beta == 1 else base * beta) + change


def _weighted_bags(
    table: Tensor,
    indices: Tensor,
    offsets: Tensor,
    _: bool,
    mode: int,
    __: bool,
    weights: Tensor,
    *___: Any,
) -> tuple[Tensor, ...]:
    """`embedding_bag`, as a sparse reservoir calls it."""
    if not users_line().startswith("recurrent_weights.py") or mode != 0:
        raise UncompilableError
    bags = len(offsets)
    terms = table[indices.view(bags, -1)].float() * weights.view(bags, -1, 1).float()
    return terms.sum(1).to(table.dtype), offsets, offsets, offsets


COMPOSED: dict[str, Callable[..., Any]] = {
    "mean": _mean,
    "var": _variance,
    "std": lambda *arguments, **options: _variance(*arguments, **options).sqrt(),
    "linalg_vector_norm": _norm,
    "_softmax": _softmax,
    "argmax": partial(_index_of, torch.amax),
    "argmin": partial(_index_of, torch.amin),
    "max": partial(_extreme, torch.amax),
    "min": partial(_extreme, torch.amin),
    "topk": _topk,
    "sort": _sort,
    "kthvalue": _kthvalue,
    "median": _median,
    "convolution": _convolution,
    "_cdist_forward": lambda a, b, p, _: _norm(a[..., :, None, :] - b[..., None, :, :], p, -1),
    "roll": _roll,
    "flip": _flip,
    "index_select": lambda x, dim, index: x.gather(dim, _spread(index, x, dim)),
    "index_add_": lambda x, dim, index, source, alpha=1: x.scatter_add_(
        dim, _spread(index, x, dim), source * alpha
    ),
    "index_copy_": lambda x, dim, index, source: x.scatter_(dim, _spread(index, x, dim), source),
    "index_fill_": lambda x, dim, index, filling: x.scatter_(dim, _spread(index, x, dim), filling),
    "baddbmm": partial(_added_product, torch.bmm),
    "addmm": partial(_added_product, torch.mm),
    "mv": lambda matrix, vector: (matrix * vector).sum(1),
    "dot": lambda first, second: (first * second).sum(),
    "_embedding_bag": _weighted_bags,
    "_embedding_bag_forward_only": _weighted_bags,
}
