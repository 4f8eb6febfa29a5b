"""Find the rows of a matrix that a loop may skip, because their units are silent.

A silent row adds nothing to a sum. A Hebbian rule leaves it as it is. Other rules may still change
it, as by clipping it or by its trace. Such a row is visited until it has settled: until a visit
changes nothing, and finds its traces at 0. It then stays settled while the few numbers that its
update still depends on stay the same.

This takes 0 · x to be 0, which is wrong only if x has overflowed.
"""

from collections import Counter
from collections.abc import Collection
from typing import NamedTuple

import torch

from torchtdhl.engines.fused.whole_step.loops import Loop, rebuilt
from torchtdhl.engines.fused.whole_step.program import (
    Program,
    Statement,
    Value,
    compare,
    literal,
    loads_in,
    make,
)

_FEWEST_ROWS, _FEWEST_COLUMNS = 16, 8
_ZERO_AT_ZERO = ("neg", "abs", "cast", "sqrt", "tanh", "erf", "sin", "expm1", "log1p")


class SilentRows(NamedTuple):
    # A row is silent if all of these are 0. They vary only from row to row.
    rates: list[Value]
    # If this is false, a silent row never changes.
    settles: bool = False
    # The loads of the traces, and of the numbers under which a row stays settled.
    traces: tuple[Value, ...] = ()
    numbers: tuple[Value, ...] = ()


def writers_in(loops: list[Loop]) -> Counter[int]:
    """How many statements write each memory. Holding a buffer still moves no settled row."""
    return Counter(
        statement.target.memory
        for loop in loops
        for statement in loop.statements
        if statement.condition is None
    )


def silent_rows(loop: Loop, program: Program, writers: Counter[int]) -> SilentRows | None:
    shape, first = loop.shape, loop.statements[0]
    if len(shape) < 2 or first.one_by_one or first.condition is not None:
        return None
    if shape[-2] < _FEWEST_ROWS or shape[-1] < _FEWEST_COLUMNS:
        return None
    rates = [
        load
        for load in loads_in(statement.value for statement in loop.statements)
        if load.varies == {len(shape) - 2} and not load.operands
    ]
    found = _assuming_silence(loop, program, writers, rates)
    # A gain or a threshold of each unit is seldom 0, and need not be.
    for rate in list(rates):
        fewer = [other for other in rates if other is not rate]
        without = _assuming_silence(loop, program, writers, fewer)
        if found and without and (found.settles or not without.settles):
            rates, found = fewer, without
    return found


def _assuming_silence(
    loop: Loop, program: Program, writers: Counter[int], rates: list[Value]
) -> SilentRows | None:
    terms = [statement for statement in loop.statements if statement.combine]
    updates = {
        make("load", statement.value.dtype, (), statement.target): statement.value
        for statement in loop.statements
        if not statement.combine
    }
    silent = _with_zeros([*updates.values(), *(term.value for term in terms)], rates)
    if not rates or any(
        term.combine != "add" or not _is_zero(silent[term.value]) for term in terms
    ):
        return None
    if all(silent[new] is old for old, new in updates.items()):
        return SilentRows(rates)

    roles = {old: program.memories[old.detail.memory].role for old in updates}
    if len(loop.shape) > 2 or "temporary" in roles.values():
        return None
    traces = [old for old in updates if roles[old] == "state"]
    while True:
        settled = _with_zeros(updates.values(), [*rates, *traces])
        staying = [old for old in traces if _is_zero(settled[updates[old]])]
        if staying == traces:
            break
        traces = staying
    needed = loads_in(settled[new] for new in updates.values())
    for load in needed:
        is_ours = load in updates and writers[load.detail.memory] == 1
        if load.varies and not is_ours and program.memories[load.detail.memory].role != "constant":
            return None
    if any(writers[old.detail.memory] > 1 for old in updates):
        return None
    return SilentRows(rates, True, tuple(traces), tuple(load for load in needed if not load.varies))


def is_unsettled(updates: list[Statement], silent: SilentRows) -> Value:
    """For each element of a silent row."""
    result = literal(False, torch.bool)
    for update in updates:
        result = result | compare(
            "!=", update.value, make("load", update.value.dtype, (), update.target)
        )
    for trace in silent.traces:
        result = result | compare("!=", trace, 0)
    return result


def _is_zero(value: Value) -> bool:
    return value.op == "literal" and value.detail == 0


def _with_zeros(values: Collection[Value], zeros: list[Value]) -> dict[Value, Value]:
    def simplified(value: Value) -> Value:
        op, operands, zero = value.op, value.operands, literal(0, value.dtype)
        are_zero = [_is_zero(operand) for operand in operands]
        if value in zeros or (op in ("mul", "and") and any(are_zero)):
            return zero
        if op in ("div", *_ZERO_AT_ZERO) and are_zero[0]:
            return zero
        if op == "sub" and operands[0] is operands[1]:
            return zero
        if op in ("add", "sub") and are_zero[1]:
            return operands[0]
        if op == "add" and are_zero[0]:
            return operands[1]
        if op in ("where", "larger", "smaller") and operands[-1] is operands[-2]:
            return operands[-1]
        if op == "where" and are_zero[0]:
            return operands[2]
        return value

    return rebuilt(values, simplified)
