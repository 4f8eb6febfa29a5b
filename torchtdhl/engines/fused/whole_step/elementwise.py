"""PyTorch's elementwise operators. Adding one takes one entry here.

An entry gets its operands in the type of the result, or in their common type for a comparison.
PyTorch breaks most other operators down into these.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch

from torchtdhl.engines.fused.whole_step.program import (
    FLOATS,
    INTEGERS,
    Value,
    apply,
    compare,
    literal,
    where,
)

# The machine, or the C library, has these under the same names.
_AS_THEY_ARE = (
    *("mul", "neg", "abs", "sqrt", "floor", "ceil", "trunc", "fmod"),
    *("exp", "expm1", "log", "log1p", "tanh", "erf", "erfc", "lgamma"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "hypot"),
)
COMPARISONS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}


def is_nan(x: Value) -> Value:
    return compare("!=", x, x)


def _scaled(x: Value, factor: Value | None) -> Value:
    return x if factor is None else x * factor


def _either_nan(op: str, first: Value, second: Value) -> Value:
    """The machine's `larger` and `smaller` keep only a NaN in their first operand."""
    return where(is_nan(second), second, apply(op, first, second))


def _clamp(x: Value, min: Value | None = None, max: Value | None = None) -> Value:
    for op, bound in (("larger", min), ("smaller", max)):
        if bound is not None:
            # A NaN in a bound that is a plain number is ruled out as the step is traced.
            x = apply(op, x, bound) if is_plain_number(bound) else _either_nan(op, x, bound)
    return x


def is_plain_number(x: Value) -> bool:
    from_memory = x.operands[0] if x.op == "cast" else x
    return x.op == "literal" or (
        from_memory.op == "load" and from_memory.detail.memory in (FLOATS, INTEGERS)
    )


def _remainder(x: Value, divisor: Value) -> Value:
    rest = apply("fmod", x, divisor)
    has_other_sign = compare("!=", rest, 0) & compare("!=", rest < 0, divisor < 0)
    return where(has_other_sign, rest + divisor, rest)


def _divide(x: Value, divisor: Value, rounding_mode: str | None = None) -> Value:
    if rounding_mode == "floor":
        quotient = (x - _remainder(x, divisor)) / divisor
        return apply("round", quotient)
    return x / divisor if rounding_mode is None else apply("trunc", x / divisor)


def _lerp(start: Value, end: Value, share: Value) -> Value:
    """As in PyTorch, a share of 1 gives exactly `end`."""
    is_small = abs(share) < 0.5
    return where(is_small, share, share - 1) * (end - start) + where(is_small, start, end)


def _sign(x: Value) -> Value:
    return (x > 0).to(x.dtype) - (x < 0).to(x.dtype)


def _not(x: Value) -> Value:
    return compare("==", x, 0)


def _gelu(x: Value, approximate: str = "none") -> Value:
    if approximate == "tanh":
        inner = (x * x * x * 0.044715 + x) * math.sqrt(2 / math.pi)
        return x * 0.5 * (apply("tanh", inner) + 1)
    return x * 0.5 * (apply("erf", x * math.sqrt(0.5)) + 1)


ELEMENTWISE: dict[str, Callable[..., Value]] = {
    **{name: partial(apply, name) for name in _AS_THEY_ARE},
    **{name: partial(compare, symbol) for name, symbol in COMPARISONS.items()},
    "add": lambda x, y, alpha=None: x + _scaled(y, alpha),
    "sub": lambda x, y, alpha=None: x - _scaled(y, alpha),
    "rsub": lambda x, y, alpha=None: y - _scaled(x, alpha),
    "addcmul": lambda x, y, z, value=None: x + y * _scaled(z, value),
    "addcdiv": lambda x, y, z, value=None: x + _scaled(y, value) / z,
    "div": _divide,
    "floor_divide": partial(_divide, rounding_mode="floor"),
    "remainder": _remainder,
    "reciprocal": lambda x: 1 / x,
    "rsqrt": lambda x: 1 / apply("sqrt", x),
    "pow": partial(apply, "pow"),
    "round": lambda x: apply("round", x),
    "log2": lambda x: apply("log", x) * (1 / math.log(2)),
    "log10": lambda x: apply("log", x) * (1 / math.log(10)),
    "exp2": lambda x: apply("exp", x * math.log(2)),
    "sign": _sign,
    "sgn": _sign,
    "maximum": partial(_either_nan, "larger"),
    "minimum": partial(_either_nan, "smaller"),
    "clamp": _clamp,
    "clamp_min": lambda x, bound: _clamp(x, min=bound),
    "clamp_max": lambda x, bound: _clamp(x, max=bound),
    "relu": lambda x: apply("larger", x, 0),
    "threshold": lambda x, threshold, low: where(x <= threshold, low, x),
    "sigmoid": lambda x: 1 / (apply("exp", -x) + 1),
    "gelu": _gelu,
    "lerp": _lerp,
    "where": where,
    "masked_fill": lambda x, mask, filling: where(mask, filling, x),
    "isnan": is_nan,
    "logical_not": _not,
    "logical_and": partial(apply, "and"),
    "logical_or": partial(apply, "or"),
    "logical_xor": partial(apply, "xor"),
    "bitwise_not": lambda x: apply("xor", x, literal(-1, x.dtype)),
    "bitwise_and": partial(apply, "and"),
    "bitwise_or": partial(apply, "or"),
    "bitwise_xor": partial(apply, "xor"),
    "bitwise_right_shift": partial(apply, "shift right"),
    "poisson_quantile": lambda x, y: apply(
        "poisson_quantile", x.to(torch.float64), y.to(torch.float64)
    ),
}
# The operand that is a truth value, whatever the type of the others.
CONDITION_AT = {"where": 0, "masked_fill": 1}


def power(x: Value, exponent: Any) -> Value | None:
    """The powers that need no call of the C library."""
    if exponent in (0.5, -0.5):
        return apply("sqrt", x) if exponent > 0 else 1 / apply("sqrt", x)
    if exponent not in (-2, -1, 1, 2, 3, 4):
        return None
    result = x
    for _ in range(abs(int(exponent)) - 1):
        result = result * x
    return result if exponent > 0 else 1 / result
