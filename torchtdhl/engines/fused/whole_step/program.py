"""What a traced step is made of: statements, which compute values from memory."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cache
from typing import Any, NamedTuple

import torch


class UncompilableError(Exception):
    """Its message completes "the step …", as in "uses aten.fft"."""


class Memory(NamedTuple):
    """One tensor's storage.

    `role` is "temporary", "state", "changing", "constant", or "given" if only the engine sets it.
    """

    dtype: torch.dtype
    size: int
    role: str


class Access(NamedTuple):
    """Where a tensor's elements are: the number of a memory, and a stride for each dimension."""

    memory: int
    offset: int
    strides: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Value:
    """An element of a tensor. Make one with `make`, so that equal values are one object.

    `detail` is the `Access` of a "load", or the number of a "literal". A load may have an operand,
    which shifts its offset.
    """

    op: str
    dtype: torch.dtype
    operands: tuple["Value", ...] = ()
    detail: Any = None
    # The dimensions along which it varies.
    varies: frozenset[int] = field(default=frozenset())

    def to(self, dtype: torch.dtype) -> "Value":
        if dtype == self.dtype:
            return self
        if self.op == "literal":
            return literal(self.detail, dtype)
        return make("cast", dtype, (self,))

    def __add__(self, other: Any) -> "Value":
        return apply("add", self, other)

    def __sub__(self, other: Any) -> "Value":
        return apply("sub", self, other)

    def __mul__(self, other: Any) -> "Value":
        return apply("mul", self, other)

    def __truediv__(self, other: Any) -> "Value":
        return apply("div", self, other)

    def __and__(self, other: Any) -> "Value":
        return apply("and", self, other)

    def __or__(self, other: Any) -> "Value":
        return apply("or", self, other)

    def __rsub__(self, other: Any) -> "Value":
        return apply("sub", other, self)

    def __rtruediv__(self, other: Any) -> "Value":
        return apply("div", other, self)

    def __neg__(self) -> "Value":
        return apply("neg", self)

    def __abs__(self) -> "Value":
        return apply("abs", self)

    def __lt__(self, other: Any) -> "Value":
        return compare("<", self, other)

    def __gt__(self, other: Any) -> "Value":
        return compare(">", self, other)

    def __le__(self, other: Any) -> "Value":
        return compare("<=", self, other)

    def __ge__(self, other: Any) -> "Value":
        return compare(">=", self, other)


def make(
    op: str, dtype: torch.dtype, operands: tuple[Value, ...] = (), detail: Any = None
) -> Value:
    return _made(op, dtype, operands, detail)


@cache
def _made(op: str, dtype: torch.dtype, operands: tuple[Value, ...], detail: Any) -> Value:
    varies = frozenset().union(*(operand.varies for operand in operands))
    if op == "load":
        varies |= {dimension for dimension, stride in enumerate(detail.strides) if stride}
    return Value(op, dtype, operands, detail, varies)


def literal(number: float, dtype: torch.dtype) -> Value:
    if dtype == torch.bool:
        return make("literal", dtype, (), bool(number))
    return make("literal", dtype, (), float(number) if dtype.is_floating_point else int(number))


def _alike(operands: Iterable[Any]) -> tuple[Value, ...]:
    """Plain numbers take the type of the values beside them."""
    dtype = next(operand.dtype for operand in operands if isinstance(operand, Value))
    return tuple(each if isinstance(each, Value) else literal(each, dtype) for each in operands)


def apply(op: str, *operands: Any) -> Value:
    values = _alike(operands)
    return make(op, values[0].dtype, values)


def compare(op: str, first: Any, second: Any) -> Value:
    return make(op, torch.bool, _alike((first, second)))


def where(condition: Value, then: Any, otherwise: Any) -> Value:
    values = _alike((then, otherwise))
    return make("where", values[0].dtype, (condition, *values))


def in_order(values: Iterable[Value]) -> list[Value]:
    """With all that they are computed from, each after its operands."""
    found: dict[Value, None] = {}
    waiting = [(value, False) for value in reversed(list(values))]
    while waiting:
        value, has_operands = waiting.pop()
        if has_operands:
            found[value] = None
        elif value not in found:
            waiting.append((value, True))
            waiting += [(operand, False) for operand in reversed(value.operands)]
    return list(found)


def loads_in(values: Iterable[Value]) -> list[Value]:
    return [value for value in in_order(values) if value.op in ("load", "address")]


class Statement(NamedTuple):
    """`target` gets `value`, at each index of `shape`. No dimension has the size 1."""

    shape: tuple[int, ...]
    target: Access
    value: Value
    # The operation that joins the value to what is there, as in a sum.
    combine: str | None = None
    # As for a load, this is added to the target's offset.
    shift: Value | None = None
    # A truth value, without which nothing is done.
    condition: Value | None = None
    # Whether the elements have to be taken one at a time, in their order.
    one_by_one: bool = False

    @property
    def reads(self) -> list[Value]:
        return loads_in(each for each in (self.value, self.shift, self.condition) if each)


class Program(NamedTuple):
    """It has none of a user's names, and no numbers but 0 and 1, so a sweep compiles it once."""

    memories: tuple[Memory, ...]
    statements: tuple[Statement, ...]


# The memories that every program begins with.
NOISE, TICK, IS_OVER, FAULT, FLOATS, INTEGERS = range(6)
