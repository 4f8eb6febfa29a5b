"""One operation on vectors, as LLVM's instructions. A single number is a vector of width 1."""

from collections.abc import Sequence
from typing import Any

import torch
from llvmlite import ir

from torchtdhl.engines.fused.whole_step.routines import compiled_routine

BIT, BYTE, INT32, INT64 = (ir.IntType(bits) for bits in (1, 8, 32, 64))
_FLOAT, _DOUBLE = ir.FloatType(), ir.DoubleType()
_IN_REGISTERS = {
    **{torch.float32: _FLOAT, torch.float64: _DOUBLE, torch.bool: BIT, torch.int8: BYTE},
    **{torch.int16: ir.IntType(16), torch.int32: INT32, torch.int64: INT64},
    **{torch.bfloat16: ir.IntType(16), torch.uint8: BYTE},
}
_ON_FLOATS = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
_ON_INTEGERS = {
    **{"add": "add", "sub": "sub", "mul": "mul", "div": "sdiv", "fmod": "srem"},
    **{"and": "and_", "or": "or_", "xor": "xor", "shift left": "shl", "shift right": "ashr"},
}
_ON_TRUTH_VALUES = {
    "add": "or",
    "max": "or",
    "larger": "or",
    "mul": "and",
    "min": "and",
    "smaller": "and",
}
_INTRINSICS = {"abs": "fabs", "round": "rint", **{x: x for x in ("sqrt", "floor", "ceil", "trunc")}}
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
# Up to this stride, it pays to read the elements in between too.
_MOST_STRIDE = 4


def vector_type(dtype: torch.dtype, width: int) -> Any:
    return ir.VectorType(_IN_REGISTERS[dtype], width)


def stored_type(dtype: torch.dtype) -> Any:
    return BYTE if dtype == torch.bool else _IN_REGISTERS[dtype]


def constant(kind: Any, number: float) -> Any:
    return ir.Constant(kind, [ir.Constant(kind.element, number)] * kind.count)


class Instructions(ir.IRBuilder):
    def pick(self, vector: Any, lanes: Sequence[int]) -> Any:
        mask = ir.Constant(ir.VectorType(INT32, len(lanes)), list(lanes))
        return self.shuffle_vector(vector, vector, mask)

    def widened(self, vector: Any, width: int) -> Any:
        return vector if vector.type.count == width else self.pick(vector, [0] * width)

    def lanes(self, vector: Any) -> list[Any]:
        return [self.extract_element(vector, INT32(lane)) for lane in range(vector.type.count)]

    def joined(self, lanes: Sequence[Any]) -> Any:
        vector = ir.Constant(ir.VectorType(lanes[0].type, len(lanes)), None)
        for place, lane in enumerate(lanes):
            vector = self.insert_element(vector, lane, INT32(place))
        return vector

    def read(
        self, first: Any, stride: int, width: int, dtype: torch.dtype, shifts: Any = None
    ) -> Any:
        """`shifts` has a further offset for each lane."""
        if shifts is not None or (width > 1 and stride > _MOST_STRIDE):
            offsets = [INT64(lane * stride) for lane in range(width)]
            if shifts is not None:
                offsets = [
                    self.add(*pair) for pair in zip(offsets, self.lanes(shifts), strict=True)
                ]
            vector = self.joined([self.load(self.gep(first, [offset])) for offset in offsets])
        else:
            span = ir.VectorType(stored_type(dtype), (width - 1) * stride + 1)
            vector = self.load(self.bitcast(first, span.as_pointer()), align=dtype.itemsize)
            if span.count != width:
                vector = self.pick(vector, [lane * stride for lane in range(width)])
        if dtype == torch.bool:
            return self.icmp_unsigned("!=", vector, constant(vector.type, 0))
        return vector

    def write(self, first: Any, stride: int, vector: Any, dtype: torch.dtype) -> None:
        if dtype == torch.bool:
            vector = self.zext(vector, ir.VectorType(BYTE, vector.type.count))
        if stride == 1:
            self.store(vector, self.bitcast(first, vector.type.as_pointer()), align=dtype.itemsize)
            return
        for place, lane in enumerate(self.lanes(vector)):
            self.store(lane, self.gep(first, [INT64(place * stride)]))

    def operate(self, op: str, dtype: torch.dtype, *operands: Any) -> Any:
        """`dtype` is that of the operands, which all have one width."""
        first, is_float = operands[0], dtype.is_floating_point
        if dtype == torch.bool:
            op = _ON_TRUTH_VALUES.get(op, op)
        if op in COMPARISONS:
            if is_float:
                return (self.fcmp_unordered if op == "!=" else self.fcmp_ordered)(op, *operands)
            return (self.icmp_unsigned if dtype == torch.bool else self.icmp_signed)(op, *operands)
        if op in ("larger", "smaller", "max", "min"):
            is_better = self.operate("<" if op in ("larger", "max") else ">", dtype, *operands)
            if is_float and op in ("max", "min"):
                is_better = self.or_(is_better, self.fcmp_unordered("!=", operands[1], operands[1]))
            return self.select(is_better, operands[1], first)
        if not is_float:
            return self._on_integers(op, dtype, *operands)
        if op in _ON_FLOATS:
            # The tests of walls are in float64, and count on each product being rounded.
            flags = ("contract",) if dtype == torch.float32 else ()
            return getattr(self, _ON_FLOATS[op])(*operands, flags=flags)
        if op == "neg":
            return self.fneg(first)
        if op in _INTRINSICS:
            return self._intrinsic(_INTRINSICS[op], first.type, first)
        return self._lane_by_lane(op, dtype, operands)

    def _on_integers(self, op: str, dtype: torch.dtype, first: Any, *others: Any) -> Any:
        if op in _ON_INTEGERS:
            return getattr(self, _ON_INTEGERS[op])(first, *others)
        zero = constant(first.type, 0)
        if op == "neg":
            return self.sub(zero, first)
        if op == "abs":
            return self.select(self.operate("<", dtype, first, zero), self.sub(zero, first), first)
        assert op in ("floor", "ceil", "trunc", "round"), op
        return first

    def _function(self, name: str, result: Any, arguments: Sequence[Any]) -> Any:
        if name not in self.module.globals:
            ir.Function(self.module, ir.FunctionType(result, arguments), name)
        return self.module.globals[name]

    def _intrinsic(self, name: str, result: Any, vector: Any) -> Any:
        kinds = dict.fromkeys(
            f"v{k.count}{k.element.intrinsic_name}" for k in (result, vector.type)
        )
        function = self._function(".".join(["llvm", name, *kinds]), result, [vector.type])
        return self.call(function, [vector])

    def routine(self, name: str, result: Any, arguments: Sequence[Any]) -> Any:
        kind = ir.FunctionType(result, [argument.type for argument in arguments])
        address = self.inttoptr(INT64(compiled_routine(name).address), kind.as_pointer())
        return self.call(address, arguments)

    def _lane_by_lane(self, op: str, dtype: torch.dtype, operands: Sequence[Any]) -> Any:
        """A function of the C library."""
        results = []
        doubles = [self.lanes(self.cast(each, dtype, torch.float64)) for each in operands]
        for arguments in zip(*doubles, strict=True):
            if op == "poisson_quantile":
                results.append(self.routine(op, _DOUBLE, arguments))
            else:
                function = self._function(op, _DOUBLE, [_DOUBLE] * len(arguments))
                results.append(self.call(function, arguments))
        return self.cast(self.joined(results), torch.float64, dtype)

    def cast(self, vector: Any, source: torch.dtype, target: torch.dtype) -> Any:
        kind, width = vector_type(target, vector.type.count), vector.type.count
        whole_numbers = vector_type(torch.int32, width)
        if source == target:
            return vector
        if source == torch.uint8:
            return self.cast(self.zext(vector, whole_numbers), torch.int32, target)
        if target == torch.uint8:
            return self.trunc(self.cast(vector, source, torch.int32), kind)
        if source == torch.bfloat16:
            bits = self.shl(self.zext(vector, whole_numbers), constant(whole_numbers, 16))
            return self.cast(
                self.bitcast(bits, vector_type(torch.float32, width)), torch.float32, target
            )
        if target == torch.bfloat16:
            return self._as_bfloat16(self.cast(vector, source, torch.float32))
        if target == torch.bool:
            return self.operate("!=", source, vector, constant(vector.type, 0))
        if source == torch.bool:
            return (
                self.uitofp(vector, kind) if target.is_floating_point else self.zext(vector, kind)
            )
        is_wider = target.itemsize > source.itemsize
        if source.is_floating_point and target.is_floating_point:
            return self.fpext(vector, kind) if is_wider else self.fptrunc(vector, kind)
        if source.is_floating_point:
            # The plain conversion of a NaN would have no fixed result, and might pass for an index.
            return self._intrinsic("fptosi.sat", kind, vector)
        if target.is_floating_point:
            return self.sitofp(vector, kind)
        return self.sext(vector, kind) if is_wider else self.trunc(vector, kind)

    def _as_bfloat16(self, vector: Any) -> Any:
        """To the nearest, and in a tie to the even one."""
        kind = vector_type(torch.int32, vector.type.count)
        bits, sixteen = self.bitcast(vector, kind), constant(kind, 16)
        is_odd = self.and_(self.lshr(bits, sixteen), constant(kind, 1))
        rounded = self.lshr(self.add(bits, self.add(is_odd, constant(kind, 0x7FFF))), sixteen)
        is_nan = self.fcmp_unordered("!=", vector, vector)
        rounded = self.select(is_nan, constant(kind, 0x7FC0), rounded)
        return self.trunc(rounded, vector_type(torch.bfloat16, kind.count))

    def folded(self, op: str, dtype: torch.dtype, vector: Any) -> Any:
        """All lanes joined into one. The width is a power of two."""
        while (half := vector.type.count // 2) > 0:
            halves = (self.pick(vector, range(first, first + half)) for first in (0, half))
            vector = self.operate(op, dtype, *halves)
        return vector

    def as_bits(self, truth_values: Any) -> Any:
        """One bit for each lane, in an int64."""
        return self.zext(self.bitcast(truth_values, ir.IntType(truth_values.type.count)), INT64)
