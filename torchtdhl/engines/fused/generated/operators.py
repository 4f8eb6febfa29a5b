"""ATen's operators, in terms of the few that generated code has. PyTorch decomposes the rest."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

from torchtdhl.engines.fused.generated.graph import Node, UncompilableError, apply

_SAME = {
    "exp": "exp",
    "expm1": "expm1",
    "log": "log",
    "log1p": "log1p",
    "tanh": "tanh",
    "erf": "erf",
    "sin": "sine",
    "cos": "cosine",
    "sqrt": "root",
    "abs": "absolute",
    "sign": "sign",
    "sgn": "sign",
    "floor": "floor",
    "mul": "multiply",
    "maximum": "larger",
    "minimum": "smaller",
    "clamp_min": "larger",
    "clamp_max": "smaller",
    "where": "choose",
    "lt": "less",
    "le": "at_most",
    "eq": "equal",
}
_times = partial(apply, "multiply")


def _scaled(x: Any, factor: Any) -> Any:
    return x if not isinstance(factor, Node) and factor == 1 else _times(x, factor)


def _divide(a: Any, b: Any, rounding_mode: str | None = None) -> Node:
    if rounding_mode:
        raise UncompilableError
    return apply("divide", a, b)


def _power(x: Any, exponent: Any) -> Node:
    if not isinstance(exponent, Node) and exponent in range(1, 9):
        return reduce(_times, [x] * int(exponent))
    return apply("power", x, exponent)


def _clamp(x: Any, min: Any = None, max: Any = None) -> Node:
    x = x if min is None else apply("larger", x, min)
    return x if max is None else apply("smaller", x, max)


def _not(x: Any) -> Node:
    return apply("equal", x, 0)


def _either(a: Any, b: Any) -> Node:
    return _not(_times(_not(a), _not(b)))


def _both(a: Any, b: Any) -> Node:
    return _not(apply("add", _not(a), _not(b)))


def _outer_sum(base: Any, a: Any, b: Any, beta: Any = 1, alpha: Any = 1) -> Node:
    product = _times(a, _scaled(b, alpha))
    return apply("add", _scaled(base, beta), product) if beta else product


ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{name: partial(apply, op) for name, op in _SAME.items()},
    "add": lambda a, b, alpha=1: apply("add", a, _scaled(b, alpha)),
    "sub": lambda a, b, alpha=1: apply("subtract", a, _scaled(b, alpha)),
    "rsub": lambda a, b, alpha=1: apply("subtract", b, _scaled(a, alpha)),
    "neg": lambda x: _times(x, -1),
    "div": _divide,
    "reciprocal": partial(_divide, 1),
    "rsqrt": lambda x: _divide(1, apply("root", x)),
    "pow": _power,
    "clamp": _clamp,
    "relu": lambda x: apply("larger", x, 0),
    "sigmoid": lambda x: _divide(1, apply("add", 1, apply("exp", _times(x, -1)))),
    "ceil": lambda x: _times(apply("floor", _times(x, -1)), -1),
    "addcmul": lambda x, a, b, value=1: _outer_sum(x, a, b, alpha=value),
    "lerp": lambda a, b, share: apply("add", a, _times(apply("subtract", b, a), share)),
    "masked_fill": lambda x, mask, value: apply("choose", mask, value, x),
    "gt": lambda a, b: apply("less", b, a),
    "ge": lambda a, b: apply("at_most", b, a),
    "ne": lambda a, b: _not(apply("equal", a, b)),
    "logical_not": _not,
    "logical_and": _both,
    "logical_or": _either,
    **dict.fromkeys(("clone", "_to_copy", "convert_element_type"), lambda x, *_, **__: x),
    **dict.fromkeys(("copy", "fill", "full_like"), lambda _, value, *__, **___: value),
    **dict.fromkeys(("zero", "zeros_like"), lambda *_, **__: 0),
    "ones_like": lambda *_, **__: 1,
}
ON_TRUTH_VALUES: dict[str, Callable[..., Any]] = {
    "bitwise_not": _not,
    "bitwise_and": _both,
    "bitwise_or": _either,
}
# Matrix products are elementwise if they sum over one term.
OUTER_PRODUCTS: dict[str, Callable[..., Any]] = {"bmm": _times, "baddbmm": _outer_sum}
CONSTANTS = ("scalar_tensor", "zeros", "ones", "full", "new_zeros", "new_ones", "new_full")
