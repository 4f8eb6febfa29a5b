"""The code of one loop: outer dimensions, then rows, then columns many at a time."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from numba.core import cgutils

from torchtdhl.engines.fused.whole_step.evaluation import Evaluation, Vector, expanded
from torchtdhl.engines.fused.whole_step.instructions import (
    BIT,
    INT64,
    Instructions,
    vector_type,
)
from torchtdhl.engines.fused.whole_step.loops import Loop, rebuilt
from torchtdhl.engines.fused.whole_step.program import Statement, Value, compare
from torchtdhl.engines.fused.whole_step.reductions import TILE, neutral
from torchtdhl.engines.fused.whole_step.silent_rows import SilentRows, is_unsettled

_WIDTH, _ROWS_PER_WORD = 32, 64


def words_needed(loop: Loop, silent: SilentRows | None) -> int:
    """For a bit for each settled row, and the numbers under which those settled."""
    if silent is None or not silent.settles:
        return 0
    return -(-loop.shape[-2] // _ROWS_PER_WORD) + len(silent.numbers)


def _pieces(dimension: int, count: int, first: int = 0) -> list[Vector]:
    """Only a vector whose width is a power of two stays in registers."""
    pieces = []
    while count:
        width = min(_WIDTH, 1 << (count.bit_length() - 1))
        pieces.append(Vector(dimension, first, width))
        first, count = first + width, count - width
    return pieces


class LoopCode:
    """`settled` points to the words that `words_needed` asks for."""

    def __init__(
        self,
        builder: Instructions,
        pointers: list[Any],
        loop: Loop,
        silent: SilentRows | None,
        settled: Any,
    ) -> None:
        self._builder, self._evaluate = builder, Evaluation(builder, pointers)
        self._shape, self._silent, self._settled = loop.shape, silent, settled
        values = [statement.value for statement in loop.statements]
        values += [statement.shift for statement in loop.statements if statement.shift]
        self._updates = [statement for statement in loop.statements if not statement.combine]
        if silent and silent.settles:
            self._is_unsettled = is_unsettled(self._updates, silent)
            values.append(self._is_unsettled)
        self._expanded = rebuilt(values, expanded)
        self._values = [self._expanded[value] for value in values]
        self._statements = loop.statements
        self._columns = len(self._shape) - 1
        self._is_narrow = bool(self._shape) and self._shape[-1] <= TILE
        # The sums over rows that stay in registers, by their statement's place and their lanes.
        self._column_sums: dict[tuple[int, Vector], Any] = {}

    def write(self) -> None:
        first = self._statements[0]
        with ExitStack() as stack:
            if first.condition is not None:
                holds = self._builder.lanes(self._evaluate(first.condition))[0]
                stack.enter_context(self._builder.if_then(holds))
            if first.value.op == "highest first":
                self._call_routine(first)
            elif first.one_by_one or not self._shape:
                self._one_by_one(stack)
            else:
                self._many_at_a_time(stack)

    @contextmanager
    def _counting(self, dimension: int, stop: int, step: int = 1) -> Iterator[None]:
        with cgutils.for_range(self._builder, INT64(stop // step), intp=INT64) as loop:
            index = self._builder.mul(loop.index, INT64(step))
            with self._evaluate.at(dimension, index):
                yield

    def _call_routine(self, statement: Statement) -> None:
        source, target = statement.value.operands[0].detail, statement.target
        arguments = [
            *map(self._evaluate.address, (source, target)),
            *map(INT64, statement.value.detail),
        ]
        self._builder.routine(statement.value.op, cgutils.ir.VoidType(), arguments)

    def _one_by_one(self, stack: ExitStack) -> None:
        for dimension, size in enumerate(self._shape):
            stack.enter_context(self._counting(dimension, size))
        results = [self._evaluate(self._expanded[each.value]) for each in self._statements]
        for statement, result in zip(self._statements, results, strict=True):
            shift = statement.shift and self._evaluate(self._expanded[statement.shift])
            self._put(statement, result, None, shift)

    def _put(
        self, statement: Statement, result: Any, lanes: Vector | None, shift: Any = None
    ) -> None:
        builder, dtype = self._builder, statement.value.dtype
        first = self._evaluate.address(statement.target, lanes, shift)
        stride = self._evaluate.stride(statement.target, lanes)
        if statement.combine:
            before = builder.read(first, stride, result.type.count, dtype)
            result = builder.operate(statement.combine, dtype, before, result)
        builder.write(first, stride, result, dtype)

    def _many_at_a_time(self, stack: ExitStack) -> None:
        self._evaluate.hoist(self._values)
        if len(self._shape) == 1:
            self._one_row()
            return
        rows = self._columns - 1
        active = self._active_rows() if self._silent else None
        for dimension in range(rows):
            stack.enter_context(self._counting(dimension, self._shape[dimension]))
        pieces = _pieces(self._columns, self._shape[-1]) if self._is_narrow else []
        self._evaluate.hoist(self._values, pieces)
        for place, statement in enumerate(self._statements):
            strides = statement.target.strides
            if statement.combine and strides[-1] and not strides[rows]:
                for lanes in pieces:
                    self._column_sums[place, lanes] = self._running_total(statement, lanes.width)
        if active is None:
            with self._counting(rows, self._shape[rows]):
                self._one_row()
        else:
            self._rows_that_are_not_silent(active)
        for (place, lanes), total in self._column_sums.items():
            self._put(self._statements[place], self._builder.load(total), lanes)

    def _running_total(self, statement: Statement, width: int) -> Any:
        assert statement.combine is not None
        dtype = statement.value.dtype
        total = cgutils.alloca_once(self._builder, vector_type(dtype, width))
        start = self._evaluate(neutral(statement.combine, dtype))
        self._builder.store(self._builder.widened(start, width), total)
        return total

    def _each_piece(self, width: int = _WIDTH) -> Iterator[Vector]:
        """The code that the caller writes for a piece is put inside any loop over the columns."""
        columns, whole = self._shape[-1], 0
        if not self._is_narrow:
            whole = columns - columns % width
            with self._counting(self._columns, whole, width):
                yield Vector(self._columns, 0, width)
        yield from _pieces(self._columns, columns - whole, whole)

    def _one_row(self) -> None:
        builder = self._builder
        self._evaluate.hoist(self._values)
        columns = self._shape[-1]
        widths = {lanes.width for lanes in _pieces(0, min(columns, _WIDTH + columns % _WIDTH))}
        row_totals = {
            (place, width): self._running_total(statement, width)
            for place, statement in enumerate(self._statements)
            if statement.combine and not statement.target.strides[-1]
            for width in sorted(widths)
        }
        for lanes in self._each_piece():
            results = [
                self._evaluate(self._expanded[each.value], lanes) for each in self._statements
            ]
            for place, (statement, result) in enumerate(
                zip(self._statements, results, strict=True)
            ):
                total = row_totals.get((place, lanes.width)) or self._column_sums.get(
                    (place, lanes)
                )
                if total is None:
                    self._put(statement, result, lanes)
                else:
                    assert statement.combine is not None
                    dtype, before = statement.value.dtype, builder.load(total)
                    builder.store(builder.operate(statement.combine, dtype, before, result), total)
        for (place, _), total in row_totals.items():
            statement = self._statements[place]
            assert statement.combine is not None
            folded = builder.folded(statement.combine, statement.value.dtype, builder.load(total))
            self._put(statement, folded, None)

    def _active_rows(self) -> Any:
        """Words with a bit for each row that is not silent."""
        assert self._silent is not None
        builder, rows, count = self._builder, self._columns - 1, self._shape[-2]
        words = cgutils.alloca_once(builder, INT64, size=-(-count // _ROWS_PER_WORD))
        is_active: Value = compare("!=", self._silent.rates[0], 0)
        for rate in self._silent.rates[1:]:
            is_active = is_active | compare("!=", rate, 0)

        def write_word(word: Any, size: int) -> None:
            bits = INT64(0)
            with self._evaluate.at(rows, builder.mul(word, INT64(_ROWS_PER_WORD))):
                for lanes in _pieces(rows, size):
                    some = builder.as_bits(self._evaluate(is_active, lanes))
                    bits = builder.or_(bits, builder.shl(some, INT64(lanes.first)))
            builder.store(bits, builder.gep(words, [word]))

        whole, rest = divmod(count, _ROWS_PER_WORD)
        if whole:
            with cgutils.for_range(builder, INT64(whole), intp=INT64) as loop:
                write_word(loop.index, _ROWS_PER_WORD)
        if rest:
            write_word(INT64(whole), rest)
        return words

    @contextmanager
    def _each_row_in(self, bits: Any, word: Any) -> Iterator[Any]:
        """Gives the row's own bit."""
        builder = self._builder
        test, body, end = (builder.append_basic_block() for _ in range(3))
        left = cgutils.alloca_once_value(builder, bits)
        builder.branch(test)
        builder.position_at_end(test)
        remaining = builder.load(left)
        builder.cbranch(builder.icmp_unsigned("!=", remaining, INT64(0)), body, end)
        builder.position_at_end(body)
        place = builder.cttz(remaining, BIT(1))
        builder.store(builder.and_(remaining, builder.sub(remaining, INT64(1))), left)
        row = builder.add(builder.mul(word, INT64(_ROWS_PER_WORD)), place)
        with self._evaluate.at(self._columns - 1, row):
            yield builder.shl(INT64(1), place)
        builder.branch(test)
        builder.position_at_end(end)

    def _rows_that_are_not_silent(self, active: Any) -> None:
        assert self._silent is not None
        builder, count = self._builder, self._shape[-2]
        words = -(-count // _ROWS_PER_WORD)
        settles = self._silent.settles
        still_valid = self._numbers_are_as_before(words) if settles else None
        with cgutils.for_range(builder, INT64(words), intp=INT64) as loop:
            bits = builder.load(builder.gep(active, [loop.index]))
            with self._each_row_in(bits, loop.index):
                self._one_row()
            if settles:
                is_last = builder.icmp_unsigned("==", loop.index, INT64(words - 1))
                past_the_end = -(1 << (count % _ROWS_PER_WORD)) if count % _ROWS_PER_WORD else 0
                passed_over = builder.or_(
                    bits, builder.select(is_last, INT64(past_the_end), INT64(0))
                )
                self._settle_silent_rows(loop.index, builder.not_(passed_over), still_valid)

    def _numbers_are_as_before(self, first_word: int) -> Any:
        assert self._silent is not None
        builder, are_same = self._builder, BIT(1)
        for place, number in enumerate(self._silent.numbers, start=first_word):
            dtype = torch.float64 if number.dtype.is_floating_point else torch.int64
            bits = builder.bitcast(self._evaluate(number.to(dtype)), INT64)
            kept = builder.gep(self._settled, [INT64(place)])
            are_same = builder.and_(are_same, builder.icmp_unsigned("==", builder.load(kept), bits))
            builder.store(bits, kept)
        return are_same

    def _settle_silent_rows(self, word: Any, silent: Any, still_valid: Any) -> None:
        builder, kept = self._builder, self._builder.gep(self._settled, [word])
        settled = builder.select(still_valid, builder.and_(builder.load(kept), silent), INT64(0))
        now_settled = cgutils.alloca_once_value(builder, settled)
        updates = self._updates
        with self._each_row_in(builder.and_(silent, builder.not_(settled)), word) as own_bit:
            moves = cgutils.alloca_once_value(builder, INT64(0))
            for lanes in self._each_piece():
                moving = self._evaluate(self._expanded[self._is_unsettled], lanes)
                builder.store(builder.or_(builder.load(moves), builder.as_bits(moving)), moves)
                results = [self._evaluate(self._expanded[each.value], lanes) for each in updates]
                for statement, result in zip(updates, results, strict=True):
                    self._put(statement, result, lanes)
            has_settled = builder.icmp_unsigned("==", builder.load(moves), INT64(0))
            bit = builder.select(has_settled, own_bit, INT64(0))
            builder.store(builder.or_(builder.load(now_settled), bit), now_settled)
        builder.store(builder.load(now_settled), kept)
