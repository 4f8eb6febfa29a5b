"""Functions of float32, as arithmetic that can be done on many elements at once."""

import math

import torch

from torchtdhl.engines.fused.whole_step.program import Value, apply, compare, make, where

# Adding 1.5·2²³ rounds to an integer and leaves it in the low bits; 127 is the exponent's bias.
_ROUNDER = 1.5 * 2**23 + 127
_LN2_HIGH = 0.693359375
_LN2_LOW = math.log(2) - _LN2_HIGH


def _polynomial(x: Value, *from_highest: float) -> Value:
    result = x * from_highest[0] + from_highest[1]
    for coefficient in from_highest[2:]:
        result = result * x + coefficient
    return result


def _same_bits(x: Value, dtype: torch.dtype) -> Value:
    return make("same bits", dtype, (x,))


def exp(x: Value) -> Value:
    """2ⁿ·exp(r), with |r| ≤ ln(2)/2."""
    bounded = apply("smaller", apply("larger", x, -87.5), 89.0)
    # The last doubling is left to the series, as 2¹²⁸ alone would overflow.
    rounded = bounded * (1 / math.log(2)) + (_ROUNDER - 1)
    n = rounded - (_ROUNDER - 1)
    r = n * -_LN2_LOW + (n * -_LN2_HIGH + bounded)
    series = _polynomial(r, *(2 / math.factorial(power) for power in range(7, -1, -1)))
    return series * _same_bits(apply("shift left", _same_bits(rounded, torch.int32), 23), x.dtype)


def expm1(x: Value) -> Value:
    series = x * _polynomial(x, *(1 / math.factorial(power) for power in range(7, 0, -1)))
    return where(abs(x) < 0.35, series, exp(x) - 1)


def log(x: Value) -> Value:
    """n·ln(2) + 2·atanh((m − 1)/(m + 1)), where x = 2ⁿ·m and m is within a factor √2 of 1."""
    bits, of_root_half = _same_bits(x, torch.int32), 0x3F3504F3
    n = apply("shift right", bits - of_root_half, 23)
    m = _same_bits(bits - apply("shift left", n, 23), x.dtype)
    t = (m - 1) / (m + 1)
    result = n.to(x.dtype) * math.log(2) + t * _polynomial(t * t, 2 / 9, 2 / 7, 2 / 5, 2 / 3, 2)
    special = where(compare("==", x, 0), -math.inf, where(x > 0, x, math.nan))
    return where((x > 0) & (x < math.inf), result, special)


def log1p(x: Value) -> Value:
    """The second term makes up for the rounding of 1 + x."""
    rounded = x + 1
    correction = where((rounded > 0) & (rounded < math.inf), (x - (rounded - 1)) / rounded, 0)
    return log(rounded) + correction


def tanh(x: Value) -> Value:
    drop = expm1(abs(x) * -2)
    return where(x < 0, drop, -drop) / (drop + 2)


def erf(x: Value) -> Value:
    """Formula 7.1.26 of Abramowitz and Stegun, within 1.5e-7, and the series near 0."""
    t, square = 1 / (abs(x) * 0.3275911 + 1), x * x
    series = _polynomial(t, 1.061405429, -1.453152027, 1.421413741, -0.284496736, 0.254829592)
    tail = series * t * exp(-square)
    small = x * (2 / math.sqrt(math.pi)) * _polynomial(square, 1 / 10, -1 / 3, 1)
    return where(square < 0.01, small, where(x < 0, tail - 1, 1 - tail))


FORMULAS = {function.__name__: function for function in (exp, expm1, log, log1p, tanh, erf)}
