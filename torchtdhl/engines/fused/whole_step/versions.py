"""Write a large loop once for each outcome of the conditions that hold for all of its elements.

A rule's rare steps, such as a trial's first, then cost nothing in its usual ones.
"""

import math

from llvmlite import ir

from torchtdhl.engines.fused.whole_step.evaluation import Evaluation, expanded
from torchtdhl.engines.fused.whole_step.instructions import Instructions
from torchtdhl.engines.fused.whole_step.loop_code import LoopCode
from torchtdhl.engines.fused.whole_step.loops import Loop, rebuilt
from torchtdhl.engines.fused.whole_step.program import Value, in_order
from torchtdhl.engines.fused.whole_step.silent_rows import SilentRows

# Each condition can double the code.
_MOST_CONDITIONS, _FEWEST_ELEMENTS = 4, 20_000


def write_versions(
    builder: Instructions,
    pointers: list[ir.Value],
    loop: Loop,
    silent: SilentRows | None,
    settled: ir.Value,
    depth: int = 0,
) -> None:
    condition = _first_condition(loop) if depth < _MOST_CONDITIONS else None
    if condition is None:
        LoopCode(builder, pointers, loop, silent, settled).write()
        return
    holds = Evaluation(builder, pointers)(rebuilt([condition], expanded)[condition])
    with builder.if_else(builder.lanes(holds)[0]) as branches:
        for branch, truth in zip(branches, (True, False), strict=True):
            with branch:
                write_versions(
                    builder, pointers, _given(loop, condition, truth), silent, settled, depth + 1
                )


def _first_condition(loop: Loop) -> Value | None:
    """The last to be applied, as it may make the others needless."""
    first = loop.statements[0]
    if math.prod(loop.shape) < _FEWEST_ELEMENTS or first.one_by_one or len(loop.shape) < 2:
        return None
    for value in reversed(in_order(statement.value for statement in loop.statements)):
        if value.op == "where" and not value.operands[0].varies and len(value.varies) > 1:
            return value.operands[0]
    return None


def _given(loop: Loop, condition: Value, truth: bool) -> Loop:
    def simplified(value: Value) -> Value:
        if value.op == "where" and value.operands[0] is condition:
            return value.operands[1 if truth else 2]
        return value

    new = rebuilt((statement.value for statement in loop.statements), simplified)
    statements = [statement._replace(value=new[statement.value]) for statement in loop.statements]
    changing = [
        each
        for each in statements
        if each.combine or each.value.detail != each.target or each.value.operands
    ]
    # A loop that changes nothing still has its account of the settled rows to keep.
    return Loop(loop.shape, changing or statements[:1])
