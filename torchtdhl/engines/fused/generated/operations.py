"""All that generated code computes with, on vectors of any width. Truth values are 0 and 1."""

import math
from typing import Any

from torchtdhl.engines.fused.activations import bounded_exp
from torchtdhl.engines.fused.compile import kernel
from torchtdhl.engines.fused.lanes import comparison, fma, if_at_most, instruction

add, subtract, multiply, divide, power = map(instruction, ("fadd", "fsub", "fmul", "fdiv", "pow"))
absolute, root, floor, log, sine, cosine = (
    instruction(name, operands=1) for name in ("fabs", "sqrt", "floor", "log", "sin", "cos")
)
less, at_most, equal = map(comparison, ("<", "<=", "=="))


@kernel
def choose(condition: Any, then: Any, otherwise: Any) -> Any:
    return if_at_most(condition, 0.0, otherwise, then)


@kernel
def larger(a: Any, b: Any) -> Any:
    """NaN in `a` stays."""
    return if_at_most(a, b, b, a)


@kernel
def smaller(a: Any, b: Any) -> Any:
    return if_at_most(b, a, b, a)


@kernel
def sign(x: Any) -> Any:
    return less(0.0, x) - less(x, 0.0)


@kernel
def exp(x: Any) -> Any:
    return if_at_most(88.3, x, math.inf, bounded_exp(x))


@kernel
def expm1(x: Any) -> Any:
    series = x * fma(fma(fma(fma(x, 1 / 120, 1 / 24), x, 1 / 6), x, 1 / 2), x, 1.0)
    return if_at_most(absolute(x), 0.1, series, exp(x) - 1.0)


@kernel
def log1p(x: Any) -> Any:
    return if_at_most(absolute(x), 3e-3, x * fma(fma(x, 1 / 3, -1 / 2), x, 1.0), log(x + 1.0))


@kernel
def tanh(x: Any) -> Any:
    drop = expm1(absolute(x) * -2.0)
    return if_at_most(x, 0.0, drop, 0.0 - drop) / (drop + 2.0)


@kernel
def erf(x: Any) -> Any:
    """Formula 7.1.26 of Abramowitz and Stegun, within 1.5e-7, and the series near 0."""
    t, square = 1.0 / fma(absolute(x), 0.3275911, 1.0), x * x
    series = fma(fma(fma(t, 1.061405429, -1.453152027), t, 1.421413741), t, -0.284496736)
    tail = fma(series, t, 0.254829592) * t * bounded_exp(0.0 - square)
    small = x * fma(square, -2 / 3 / math.sqrt(math.pi), 2 / math.sqrt(math.pi))
    return if_at_most(square, 1e-3, small, if_at_most(x, 0.0, tail - 1.0, 1.0 - tail))


@kernel
def flushed(x: Any) -> Any:
    """A decaying trace would sink into the denormal numbers, which are many times slower."""
    return if_at_most(absolute(x), 1e-25, 0.0, x)
