"""The activation functions on vectors, accurate to float32 rounding."""

import math
from typing import Any, get_args

import numpy as np

from torchtdhl.circuit.activation import Activation
from torchtdhl.engines.fused.compile import kernel, stands_in_for
from torchtdhl.engines.fused.lanes import fma, if_at_most, load, shift_to_exponent, store
from torchtdhl.settings.values import ActivationName

ACTIVATIONS = get_args(ActivationName)
RELU, LEAKY_RELU, ELU, SOFTPLUS, TANH, SIGMOID, LINEAR, PHI_A, PHI_B = range(len(ACTIVATIONS))

# Narrow enough for a polynomial's terms to stay in registers.
WIDTH = 32
# Adding 1.5·2²³ rounds to an integer and leaves it in the low bits; 127 is the exponent's bias.
_ROUNDER = 1.5 * 2**23 + 127
_LN2_HIGH = 0.693359375
_LN2_LOW = math.log(2) - _LN2_HIGH


@kernel
def bounded_exp(x: Any) -> Any:
    """exp(x) up to x = 88, as 2ⁿ·exp(r) with |r| ≤ ln(2)/2. Below e⁻⁶⁰ it is 0, not denormal."""
    bounded = if_at_most(x, -60.0, -60.0, x)
    rounded = fma(bounded, 1 / math.log(2), _ROUNDER)
    n = rounded - _ROUNDER
    r = fma(n, -_LN2_LOW, fma(n, -_LN2_HIGH, bounded))
    series = fma(fma(fma(r, 1 / 5040, 1 / 720), r, 1 / 120), r, 1 / 24)
    series = fma(fma(fma(fma(series, r, 1 / 6), r, 1 / 2), r, 1.0), r, 1.0)
    return if_at_most(x, -60.0, 0.0, series * shift_to_exponent(rounded))


@kernel
def _log1p(x: Any) -> Any:
    """log(1 + x) for x in [0, 1], as 2·atanh(x / (2 + x))."""
    t = x / (x + 2.0)
    square = t * t
    series = fma(fma(fma(square, 2 / 13, 2 / 11), square, 2 / 9), square, 2 / 7)
    return t * fma(fma(fma(series, square, 2 / 5), square, 2 / 3), square, 2.0)


@stands_in_for(Activation)
@kernel
def activate(rates: np.ndarray, count: int, kind: int, threshold: float, leak: float) -> None:
    """Turn the first `count` drives into rates, in place. `count` is a multiple of WIDTH."""
    for start in range(0, count, WIDTH):
        x = load(rates, start, WIDTH)
        if kind in (RELU, PHI_A):
            x = if_at_most(x, threshold, 0.0, x)
        elif kind == PHI_B:
            x = if_at_most(x, threshold, threshold, x)
        elif kind == LEAKY_RELU:
            x = if_at_most(x, 0.0, x * leak, x)
        elif kind != LINEAR:
            decayed = bounded_exp(if_at_most(x, 0.0, x, 0.0 - x))
            if kind == ELU:
                x = if_at_most(x, 0.0, decayed - 1.0, x)
            elif kind == SOFTPLUS:
                x = if_at_most(x, 0.0, 0.0, x) + _log1p(decayed)
            elif kind == SIGMOID:
                x = if_at_most(x, 0.0, decayed, 1.0) / (decayed + 1.0)
            else:
                square = decayed * decayed
                x = if_at_most(x, 0.0, square - 1.0, 1.0 - square) / (square + 1.0)
        # Without the sum LLVM makes this a masked store, which is slow on AMD's CPUs.
        store(rates, start, x + 0.0)
