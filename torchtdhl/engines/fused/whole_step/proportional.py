"""Prove that a rule's change is proportional to δ, so that δ can carry a stage's learning rate."""

import copy

import torch
from torch import Tensor, nn

from torchtdhl.engines.fused.whole_step.guards import only_tensors
from torchtdhl.engines.fused.whole_step.loops import loops_of
from torchtdhl.engines.fused.whole_step.program import Statement, Value, in_order
from torchtdhl.engines.fused.whole_step.recorder import Recorder
from torchtdhl.engines.fused.whole_step.trace import tracing
from torchtdhl.population import buffers_by_role

# A value's degree in δ is k if multiplying δ by any s > 0 multiplies the value by sᵏ.
# A value may also be 0, which fits every degree, or the weight after a change of degree 1.
_ZERO, _CHANGED, _CLIPPED, _UNKNOWN = "zero", "changed weight", "clipped weight", "unknown"
Degree = int | str


@torch.no_grad()
def is_proportional(rule: nn.Module, like: Tensor) -> bool:
    """Whether it adds such a change to weights `like` these, and after that at most clips them.

    Raises an error if the rule cannot be traced.
    """
    rule, weight = copy.deepcopy(rule), torch.zeros(like.shape)
    rates = [torch.zeros(len(weight), size) for size in weight.shape[1:]]
    td_error, recorder = torch.zeros(len(weight)), Recorder(torch.zeros(1), torch.zeros(1))
    before = buffers_by_role(rule, "state", "plastic")
    # A plastic buffer stays undeclared, so that a rule which changes one is refused.
    for values in (weight, *rates, td_error, *buffers_by_role(rule, "state").values()):
        recorder.declare(values, "changing")
    with tracing(recorder, torch.zeros((), dtype=torch.int64)), only_tensors(rule):
        rule(weight, *rates, td_error)
    plastic, state = buffers_by_role(rule, "plastic"), buffers_by_role(rule, "state").values()
    if any(values is not before[name] for name, values in plastic.items()):
        return False
    kept = [recorder.number_of(values) for values in state]
    for number in kept:
        recorder.memories[number] = recorder.memories[number]._replace(role="changing")

    of_weight = recorder.number_of(weight)
    degrees: dict[int, Degree] = {recorder.number_of(td_error): 1}
    for loop in loops_of(recorder.program):
        found = {
            each.target.memory: _of_statement(each, degrees, of_weight) for each in loop.statements
        }
        # A memory that is written in pieces could have a degree for each.
        degrees |= {
            memory: _UNKNOWN if degrees.get(memory, d) != d else d for memory, d in found.items()
        }
        if any(each.combine or each.one_by_one for each in loop.statements):
            return False
    is_free_of_td_error = all(degrees.get(number, 0) in (0, _ZERO) for number in kept)
    return degrees.get(of_weight) in (_CHANGED, _CLIPPED) and is_free_of_td_error


def _of_statement(statement: Statement, of_memory: dict[int, Degree], of_weight: int) -> Degree:
    degrees: dict[Value, Degree] = {}
    weight = None
    for value in in_order([statement.value]):
        if value.op == "load":
            degree = _UNKNOWN if value.operands else of_memory.get(value.detail.memory, 0)
            degrees[value] = _UNKNOWN if degree in (_CHANGED, _CLIPPED) else degree
            if value.detail == statement.target and value.detail.memory == of_weight:
                weight = value
        else:
            degrees[value] = _degree(value, [degrees[each] for each in value.operands], weight)
    return degrees[statement.value]


def _degree(value: Value, operands: list[Degree], weight: Value | None) -> Degree:
    op = value.op
    if op == "literal":
        return _ZERO if value.detail == 0 else 0
    if all(degree in (0, _ZERO) for degree in operands):
        return 0
    starts_from_weight = value.operands[0] is weight or operands[0] == _CHANGED
    if op in ("add", "sub") and starts_from_weight and operands[1] == 1:
        return _CHANGED
    if op == "add" and operands[0] == 1 and value.operands[1] is weight:
        return _CHANGED
    if op in ("larger", "smaller") and operands[0] in (_CHANGED, _CLIPPED):
        bound_is_fixed = weight not in in_order(value.operands[1:])
        return _CLIPPED if operands[1] in (0, _ZERO) and bound_is_fixed else _UNKNOWN
    if op == "where" and value.operands[0].operands == (value.operands[1],) * 2:
        # This only passes on a NaN in the second operand of a maximum or a minimum.
        return operands[2]
    if op == "cast" and not value.dtype.is_floating_point:
        return _UNKNOWN
    return _degree_of_arithmetic(op, operands)


def _degree_of_arithmetic(op: str, operands: list[Degree]) -> Degree:
    degrees = [degree for degree in operands if isinstance(degree, int)]
    if len(degrees) + operands.count(_ZERO) < len(operands):
        return _UNKNOWN
    if op == "mul":
        return sum(degrees)
    if op == "div" and len(degrees) == 2:
        return degrees[0] - degrees[1]
    if op == "where" and operands[0] == 0:
        return degrees[1] if len(set(degrees[1:])) == 1 else _UNKNOWN
    if len(set(degrees)) > 1:
        return _UNKNOWN
    if op in ("add", "sub", "neg", "larger", "smaller", "abs", "cast"):
        return degrees[0]
    return 0 if op in ("<", "<=", ">", ">=", "==", "!=") else _UNKNOWN
