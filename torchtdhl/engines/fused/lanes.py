"""Short float32 vectors for kernels, as LLVM's portable vector type.

Numba's own vectoriser keeps no row of sums in registers across a loop. These operations name
no instruction set: LLVM splits each vector into whatever registers the CPU has.
"""

import operator
from collections.abc import Callable, Iterable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

_FLOAT, _INT = ir.FloatType(), ir.IntType(32)


class Lanes(types.Type):
    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(name=f"Lanes({width})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, ir.VectorType(_FLOAT, lanes.width))


def _constant(element: Any, width: int, value: float) -> Any:
    return ir.Constant(ir.VectorType(element, width), [value] * width)


def _spread(context: Any, builder: Any, value: Any, kind: Any, width: int) -> Any:
    if isinstance(kind, Lanes):
        if kind.width == width:
            return value
        return builder.shuffle_vector(value, value, _constant(_INT, width, 0))
    empty = _constant(_FLOAT, width, 0.0)
    first = builder.insert_element(
        empty, context.cast(builder, value, kind, types.float32), _INT(0)
    )
    return builder.shuffle_vector(first, empty, _constant(_INT, width, 0))


def _call(builder: Any, name: str, result: Any, *arguments: Any, **flags: Any) -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    full_name = f"llvm.{name}.v{arguments[-1].type.count}f32"
    function = cgutils.get_or_insert_function(builder.module, signature, full_name)
    return builder.call(function, arguments, **flags)


def _lanewise(kinds: tuple[Any, ...], emit: Callable[..., Any]) -> Any:
    """Type and generate an operation whose scalars, and single lanes, are spread over all."""
    lanes = max((kind for kind in kinds if isinstance(kind, Lanes)), key=lambda kind: kind.width)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(arguments, signature.args, strict=True)
        return emit(builder, *(_spread(context, builder, *pair, lanes.width) for pair in pairs))

    return lanes(*kinds), generate


def _data(context: Any, builder: Any, kind: Any, array: Any) -> Any:
    if isinstance(kind, types.CPointer):
        return array
    return context.make_array(kind)(context, builder, array).data


def _contiguous(array: Any) -> bool:
    return isinstance(array, types.CPointer) or array.layout == "C"


def _address(context: Any, builder: Any, signature: Any, arguments: Any, width: int) -> Any:
    element = builder.gep(_data(context, builder, signature.args[0], arguments[0]), [arguments[1]])
    vector = ir.VectorType(context.get_data_type(signature.args[0].dtype), width)
    return builder.bitcast(element, vector.as_pointer())


@intrinsic(prefer_literal=True)
def load(_: Any, array: Any, offset: Any, width: Any) -> Any:
    """`width` elements of a contiguous array, from a flat offset. uint16 stands for bfloat16."""
    if not _contiguous(array) or array.dtype not in (types.float32, types.int16, types.uint16):
        return None
    lanes = Lanes(width.literal_value)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments, lanes.width)
        values = builder.load(address, align=array.dtype.bitwidth // 8)
        if array.dtype == types.float32:
            return values
        floats, shift = ir.VectorType(_FLOAT, lanes.width), _constant(_INT, lanes.width, 16)
        if array.dtype == types.int16:
            return builder.sitofp(values, floats)
        return builder.bitcast(builder.shl(builder.zext(values, shift.type), shift), floats)

    return lanes(array, types.intp, width), generate


@intrinsic
def prefetch(_: Any, array: Any, offset: Any) -> Any:
    """Ask for an element to be cached. It is only a hint, so it may lie past the array's end."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, signature, arguments, 1)
        address = builder.bitcast(address, cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INT, _INT, _INT])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for_reading, nearest_cache, as_data = _INT(0), _INT(3), _INT(1)
        builder.call(function, [address, for_reading, nearest_cache, as_data])

    return types.none(array, types.intp), generate


@intrinsic
def store(_: Any, array: Any, offset: Any, values: Any) -> Any:
    if not _contiguous(array) or array.dtype != types.float32:
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, signature, arguments, values.width)
        builder.store(arguments[2], address, align=4)

    return types.none(array, types.intp, values), generate


@intrinsic(prefer_literal=True)
def zeros(_: Any, width: Any) -> Any:
    return Lanes(width.literal_value)(width), lambda *_: _constant(_FLOAT, width.literal_value, 0.0)


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a·b + c."""
    return _lanewise((a, b, c), lambda builder, *v: _call(builder, "fmuladd", v[0].type, *v))


@intrinsic
def if_at_most(_: Any, x: Any, limit: Any, then: Any, otherwise: Any) -> Any:
    """`then` where x ≤ limit. NaN takes `otherwise`."""

    def emit(builder: Any, x: Any, limit: Any, then: Any, otherwise: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<=", x, limit), then, otherwise)

    return _lanewise((x, limit, then, otherwise), emit)


@intrinsic
def shift_to_exponent(_: Any, x: Any) -> Any:
    """Move the low bits of each lane into the exponent field: n + 127 there gives 2ⁿ."""

    def emit(builder: Any, x: Any) -> Any:
        shift = _constant(_INT, x.type.count, 23)
        return builder.bitcast(builder.shl(builder.bitcast(x, shift.type), shift), x.type)

    return _lanewise((x,), emit)


@intrinsic
def lane(_: Any, x: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.extract_element(*arguments)

    return types.float32(x, types.intp), generate


@intrinsic
def total(_: Any, x: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        name = "vector.reduce.fadd"
        return _call(builder, name, _FLOAT, _FLOAT(0), arguments[0], fastmath=("reassoc",))

    return types.float32(x), generate


def _pick(builder: Any, first: Any, second: Any, lanes: Iterable[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INT, 8), list(lanes)))


def _eighths(builder: Any, x: Any) -> list[Any]:
    return [_pick(builder, x, x, range(first, first + 8)) for first in range(0, 64, 8)]


@intrinsic
def dot_in_lanes(_: Any, a: Any, b: Any) -> Any:
    """Eight lanes whose total is the dot product of two vectors of 64."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = list(zip(*(_eighths(builder, x) for x in arguments), strict=True))
        # Two sums side by side wait only half as long for each other's results.
        halves = []
        for first, *others in (pairs[:4], pairs[4:]):
            sums = builder.fmul(*first)
            for pair in others:
                sums = _call(builder, "fmuladd", sums.type, *pair, sums)
            halves.append(sums)
        return builder.fadd(*halves)

    return Lanes(8)(a, b), generate


@intrinsic
def totals(_: Any, x: Any) -> Any:
    """The total of each eight of 64 lanes."""
    # Each round halves the number of vectors. Only the last crosses the halves of a register.
    neighbours = ([0, 2, 8, 10, 4, 6, 12, 14], [1, 3, 9, 11, 5, 7, 13, 15])
    halves = ([0, 1, 2, 3, 8, 9, 10, 11], [4, 5, 6, 7, 12, 13, 14, 15])

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sums = _eighths(builder, arguments[0])
        for picks in (neighbours, neighbours, halves):
            sums = [
                builder.fadd(*(_pick(builder, first, second, lanes) for lanes in picks))
                for first, second in zip(sums[::2], sums[1::2], strict=True)
            ]
        return sums[0]

    return Lanes(8)(x), generate


@intrinsic
def nonzero_bits(_: Any, x: Any) -> Any:
    """One bit for each of 64 lanes, set where the lane is not zero."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        flags = builder.fcmp_unordered("!=", arguments[0], _constant(_FLOAT, 64, 0.0))
        return builder.bitcast(flags, ir.IntType(64))

    return types.int64(x), generate


@intrinsic
def lowest_set_bit(_: Any, bits: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], ir.IntType(1)(1))

    return types.int64(types.int64), generate


def _define_operator(symbol: Any, name: str) -> None:
    def typed(*kinds: Any) -> Any:
        return _lanewise(kinds, lambda builder, a, b: getattr(builder, name)(a, b))

    @type_callable(symbol)
    def result_type(_: Any) -> Any:
        def for_operands(a: Any, b: Any) -> Any:
            return typed(a, b)[0] if isinstance(a, Lanes) or isinstance(b, Lanes) else None

        return for_operands

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return typed(*signature.args)[1](context, builder, signature, arguments)

    for scalar in (Lanes, types.Number, types.Boolean):
        lower_builtin(symbol, Lanes, scalar)(generate)
        if scalar is not Lanes:
            lower_builtin(symbol, scalar, Lanes)(generate)


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")
