"""The few operations that are loops of their own. Numba compiles each when it is first needed."""

import math
from functools import cache
from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor


def poisson_quantile(share: float, rate: float) -> float:
    """The smallest count whose cumulative probability is over `share`."""
    if not 0 < rate < 1e12:
        return 0.0 if rate == 0 else math.nan
    # The counts below this one are too rare for any share to pick.
    count = max(0.0, np.floor(rate - 8 * math.sqrt(rate)))
    probability = math.exp(count * math.log(rate) - rate - math.lgamma(count + 1))
    total = probability
    while total <= share and probability > 1e-300:
        count += 1
        probability *= rate / count
        total += probability
    return count


def highest_first(values: Any, out: Any, rows: int, size: int, count: int) -> None:
    """NaN is the highest, and the first of equal values comes first."""
    all_values, found = numba.carray(values, (rows, size)), numba.carray(out, (rows, count))
    for row in range(rows):
        keys = np.where(np.isnan(all_values[row]), -np.inf, -all_values[row])
        candidates = np.flatnonzero(keys <= np.partition(keys, count - 1)[count - 1])
        found[row] = candidates[np.argsort(keys[candidates], kind="mergesort")[:count]]


_ROUTINES = {
    "poisson_quantile": (poisson_quantile, "float64(float64, float64)"),
    "highest first": (
        highest_first,
        "void(CPointer(float64), CPointer(int64), int64, int64, int64)",
    ),
}


@cache
def compiled_routine(name: str) -> Any:
    function, signature = _ROUTINES[name]
    return numba.cfunc(signature, error_model="numpy")(function)


# As operators of PyTorch, these are traced like any other, and also run beside the compiled step.
_library = torch.library.Library("torchtdhl", "FRAGMENT")
_library.define("poisson_quantile(Tensor share, Tensor rate) -> Tensor")
_library.define("highest_first(Tensor values, int count) -> Tensor")


def _poisson_quantiles(share: Tensor, rate: Tensor) -> Tensor:
    counts = np.vectorize(poisson_quantile, otypes=[float])(share.double(), rate.double())
    return torch.as_tensor(counts).to(rate.dtype)


def _highest_first(values: Tensor, count: int) -> Tensor:
    return values.argsort(dim=-1, descending=True, stable=True)[..., :count].contiguous()


_library.impl("poisson_quantile", _poisson_quantiles, "CPU")
_library.impl("highest_first", _highest_first, "CPU")
