"""Compute a loop's values, each at the outermost place at which its inputs are known."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from numba.core import cgutils

from torchtdhl.engines.fused.whole_step.formulas import FORMULAS
from torchtdhl.engines.fused.whole_step.instructions import (
    INT64,
    Instructions,
    constant,
    vector_type,
)
from torchtdhl.engines.fused.whole_step.program import FAULT, Access, Value, in_order, make


class Vector(NamedTuple):
    """Some neighbouring elements along one dimension, from `first` past that dimension's index."""

    dimension: int
    first: int
    width: int


def expanded(value: Value) -> Value:
    """With the operations that the machine lacks written out."""
    if value.op in FORMULAS and value.dtype == torch.float32:
        return FORMULAS[value.op](*value.operands)
    if value.op in ("div", "fmod") and not value.dtype.is_floating_point:
        first, divisor = value.operands
        return make(value.op, value.dtype, (first, make("divisor", value.dtype, (divisor,))))
    return value


class Evaluation:
    def __init__(self, builder: Instructions, pointers: list[Any]) -> None:
        self._builder, self._pointers = builder, pointers
        self._indices: dict[int, Any] = {}
        self._known: dict[tuple[Value, Vector | None], Any] = {}

    @contextmanager
    def at(self, dimension: int, index: Any) -> Iterator[None]:
        """What is computed in this context is forgotten after it."""
        indices, known = self._indices, self._known
        self._indices, self._known = indices | {dimension: index}, dict(known)
        yield
        self._indices, self._known = indices, known

    def hoist(self, values: Iterable[Value], pieces: Iterable[Vector] = ()) -> None:
        """Compute now whatever the inner loops would not change."""
        ordered = in_order(values)
        for value in ordered:
            if value.varies <= self._indices.keys():
                self._vector(value, None)
        for lanes in pieces:
            for value in ordered:
                if value.varies <= {*self._indices, lanes.dimension}:
                    self._vector(value, lanes)

    def __call__(self, value: Value, lanes: Vector | None = None) -> Any:
        for each in in_order([value]):
            self._vector(each, lanes)
        return self._builder.widened(self._vector(value, lanes), lanes.width if lanes else 1)

    def address(self, access: Access, lanes: Vector | None = None, shift: Any = None) -> Any:
        builder = self._builder
        offset = INT64(access.offset + (lanes.first * self.stride(access, lanes) if lanes else 0))
        for dimension, index in self._indices.items():
            if dimension < len(access.strides) and access.strides[dimension]:
                offset = builder.add(offset, builder.mul(index, INT64(access.strides[dimension])))
        if shift is not None:
            offset = builder.add(offset, builder.lanes(shift)[0])
        return builder.gep(self._pointers[access.memory], [offset])

    @staticmethod
    def stride(access: Access, lanes: Vector | None) -> int:
        return access.strides[lanes.dimension] if lanes and access.strides else 0

    def _vector(self, value: Value, lanes: Vector | None) -> Any:
        """Its operands are known. It has the width 1 unless it varies along the lanes."""
        if lanes is not None and lanes.dimension not in value.varies:
            lanes = None
        if (value, lanes) not in self._known:
            operands = [self._vector(operand, lanes) for operand in value.operands]
            self._known[value, lanes] = self._computed(value, operands, lanes)
        return self._known[value, lanes]

    def _computed(self, value: Value, operands: list[Any], lanes: Vector | None) -> Any:
        builder, op, width = self._builder, value.op, lanes.width if lanes else 1
        if op == "literal":
            return constant(vector_type(value.dtype, 1), value.detail)
        if op == "load":
            shift = operands[0] if operands else None
            is_shared = shift is None or shift.type.count == 1
            first = self.address(value.detail, lanes, shift if is_shared else None)
            stride = self.stride(value.detail, lanes)
            return builder.read(first, stride, width, value.dtype, None if is_shared else shift)
        operands = [builder.widened(operand, width) for operand in operands]
        if op == "where":
            return builder.select(*operands)
        if op == "cast":
            return builder.cast(operands[0], value.operands[0].dtype, value.dtype)
        if op == "same bits":
            return builder.bitcast(operands[0], vector_type(value.dtype, width))
        if op == "checked":
            size, number = value.detail
            is_bad = builder.icmp_unsigned(">=", operands[0], constant(operands[0].type, size))
            return self._unless(is_bad, number, operands[0], 0)
        if op == "divisor":
            is_bad = builder.icmp_signed("==", operands[0], constant(operands[0].type, 0))
            return self._unless(is_bad, -1, operands[0], 1)
        return builder.operate(op, value.operands[0].dtype, *operands)

    def _unless(self, is_bad: Any, fault: int, vector: Any, harmless: int) -> Any:
        """A fault is noted, and ends the run after a step that touches no wrong place."""
        builder = self._builder
        with cgutils.if_unlikely(
            builder, builder.icmp_unsigned("!=", builder.as_bits(is_bad), INT64(0))
        ):
            builder.store(INT64(fault), self._pointers[FAULT])
        return builder.select(is_bad, constant(vector.type, harmless), vector)
