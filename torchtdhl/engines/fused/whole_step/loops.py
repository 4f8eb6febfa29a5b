"""Join statements into loops, so that a temporary result need never reach memory."""

import itertools
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from torchtdhl.engines.fused.whole_step.program import (
    Access,
    Program,
    Statement,
    Value,
    in_order,
    make,
)

# A dimension that is shorter than this leaves most of a vector register empty.
_SHORT = 8
Order = tuple[int, ...]


class Loop(NamedTuple):
    """Its statements' values are in terms of the memory as the loop finds it."""

    shape: tuple[int, ...]
    statements: list[Statement]


def loops_of(program: Program) -> list[Loop]:
    groups = _grouped(_needed(program))
    users = Counter(memory for group in groups for memory in {use.memory for use in group.uses})
    loops = []
    for group in groups:
        statements = [
            statement
            for statement in _substituted(group.statements)
            if users[statement.target.memory] > 1
            or program.memories[statement.target.memory].role != "temporary"
        ]
        if statements:
            order = _fastest_order(statements)
            statements = [_permuted(statement, order) for statement in statements]
            loops.append(Loop(statements[0].shape, statements))
    return loops


def _needed(program: Program) -> list[Statement]:
    """Without those whose results nothing reads."""
    read, needed = set(), []
    for statement in reversed(program.statements):
        memory = statement.target.memory
        if memory in read or program.memories[memory].role != "temporary":
            needed.append(statement)
            read |= {load.detail.memory for load in statement.reads}
    return needed[::-1]


class _Use(NamedTuple):
    """`access` is None where an element of the loop may touch another element's place."""

    memory: int
    access: Access | None
    writes: bool


def _uses(statement: Statement) -> set[_Use]:
    is_alone = statement.one_by_one or statement.condition is not None
    target = None if is_alone or statement.combine else statement.target
    return {
        _Use(statement.target.memory, target, writes=True),
        *(
            _Use(load.detail.memory, None if is_alone or load.operands else load.detail, False)
            for load in statement.reads
        ),
    }


@dataclass(eq=False)
class _Group:
    statements: list[Statement]
    uses: set[_Use]

    @classmethod
    def of(cls, statements: list[Statement]) -> "_Group":
        return cls(statements, set().union(*map(_uses, statements)))

    def clashes(self, other: "_Group") -> Iterator[tuple[_Use, _Use]]:
        for mine, theirs in itertools.product(self.uses, other.uses):
            if mine.memory == theirs.memory and (mine.writes or theirs.writes):
                yield mine, theirs


def _grouped(statements: list[Statement]) -> list[_Group]:
    """A group is put off for as long as possible, so that later statements can join it.

    The groups that wait never depend on each other.
    """
    done: list[_Group] = []
    waiting: list[_Group] = []
    for statement in statements:
        joined = new = _Group.of([statement])
        for group in [group for group in waiting if any(group.clashes(new))]:
            waiting.remove(group)
            if (turned := _turned_to_join(group, new)) is None:
                done.append(group)
            else:
                joined = _Group(turned.statements + joined.statements, turned.uses | joined.uses)
        waiting.append(joined)
    return done + waiting


def _turned_to_join(group: _Group, new: _Group) -> _Group | None:
    """With its dimensions in the order in which the two touch the same place at the same index."""
    clashes, shape = list(group.clashes(new)), group.statements[0].shape
    if any(None in (mine.access, theirs.access) for mine, theirs in clashes):
        return None
    for order in itertools.permutations(range(len(shape))):
        if tuple(shape[dimension] for dimension in order) != new.statements[0].shape:
            continue
        if all(_turned(mine.access, order) == theirs.access for mine, theirs in clashes):
            if order == tuple(range(len(shape))):
                return group
            return _Group.of([_permuted(statement, order) for statement in group.statements])
    return None


def _turned(access: Access | None, order: Order) -> Access:
    assert access is not None
    return access._replace(strides=tuple(access.strides[dimension] for dimension in order))


def rebuilt(values: Iterable[Value], change: Callable[[Value], Value]) -> dict[Value, Value]:
    """Each value and all that it is computed from, after `change` is made from the bottom up."""
    new: dict[Value, Value] = {}
    for value in in_order(values):
        operands = tuple(new[operand] for operand in value.operands)
        new[value] = change(make(value.op, value.dtype, operands, value.detail))
    return new


def _changed(statement: Statement, change: Callable[[Value], Value]) -> Statement:
    parts = {name: getattr(statement, name) for name in ("value", "shift", "condition")}
    new = rebuilt(filter(None, parts.values()), change)
    changes: dict[str, Any] = {name: new[value] for name, value in parts.items() if value}
    return statement._replace(**changes)


def _permuted(statement: Statement, order: Order) -> Statement:
    def turn(value: Value) -> Value:
        if value.op != "load" or len(value.detail.strides) != len(order):
            return value
        return make("load", value.dtype, value.operands, _turned(value.detail, order))

    shape = tuple(statement.shape[dimension] for dimension in order)
    return _changed(statement, turn)._replace(shape=shape, target=_turned(statement.target, order))


def _substituted(statements: list[Statement]) -> list[Statement]:
    """What one statement writes and a later one reads is passed on directly."""
    last: dict[Access, Statement] = {}

    def pass_on(value: Value) -> Value:
        is_written = value.op == "load" and not value.operands and value.detail in last
        return last[value.detail].value if is_written else value

    for statement in statements:
        last[statement.target] = _changed(statement, pass_on)
    return list(last.values())


def _fastest_order(statements: list[Statement]) -> Order:
    """The last dimension is done many elements at a time, so it should lie together in memory."""
    shape = statements[0].shape
    if statements[0].one_by_one or len(shape) < 2:
        return tuple(range(len(shape)))
    accesses = [statement.target for statement in statements]
    accesses += [load.detail for statement in statements for load in statement.reads]
    strides = max(accesses, key=lambda access: sum(map(bool, access.strides))).strides
    order = sorted(range(len(shape)), key=lambda dimension: -(strides[dimension] or 2**62))
    if shape[order[-1]] < _SHORT <= shape[order[-2]]:
        order[-2:] = order[:-3:-1]
    return tuple(order)
