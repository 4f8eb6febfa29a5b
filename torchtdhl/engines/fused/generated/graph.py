"""What a module does to one element, as a graph of expressions, and which shortcuts it allows."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import IntEnum

from torch import Tensor

# The axes that a value can vary along, within an agent.
UNIT, ACTION = "unit", "action"
Axes = tuple[str | None, ...]


class UncompilableError(Exception):
    """The message completes "Your own rule …"."""


@dataclass(frozen=True, eq=False)
class Node:
    """`op` is a function of `operations`, "argument" with its `name`, or "stored"."""

    op: str
    operands: tuple["Node", ...] = ()
    varies: frozenset[str] = frozenset()
    name: str = ""
    # Of a stored value: its numbers, the meaning of their dimensions, and any buffer's role.
    values: Tensor | float = 0.0
    axes: Axes = ()
    role: str = ""


def as_node(value: Node | float) -> Node:
    return value if isinstance(value, Node) else Node("stored", values=float(value))


def apply(op: str, *operands: Node | float) -> Node:
    nodes = tuple(map(as_node, operands))
    return Node(op, nodes, frozenset().union(*(node.varies for node in nodes)))


def in_order(results: Iterable[Node]) -> list[Node]:
    """Every node that the results need, each after its operands."""
    seen: dict[Node, None] = {}

    def visit(node: Node) -> None:
        if node not in seen:
            for operand in node.operands:
                visit(operand)
            seen[node] = None

    for result in results:
        visit(result)
    return list(seen)


class Shortcuts(IntEnum):
    """What a rule lets the engine leave out. Each level includes those below."""

    NONE = 0
    # A unit that has not fired in this trial only has its weights clipped, and once is enough.
    CLIPPED_ROWS = 1
    # A unit that has not fired in this trial keeps its weights.
    SILENT_ROWS = 2
    # The change is linear in the presynaptic rates, so it can be made in any basis.
    LINEAR = 3


@dataclass(frozen=True)
class Graph:
    """`updates` has the next value of `subject`, the weight or drive, and of changed buffers."""

    subject: Node
    updates: dict[Node, Node]

    @property
    def row_buffers(self) -> list[Node]:
        """The buffers that change, and have a value for each unit or each synapse."""
        return [node for node in self.updates if node is not self.subject and UNIT in node.varies]

    def shortcuts(self) -> Shortcuts:
        """Proven from the graph's form, for finite numbers."""
        states = self.row_buffers
        if any(node.role != "state" for node in states):
            return Shortcuts.NONE
        for level in (Shortcuts.LINEAR, Shortcuts.SILENT_ROWS):
            forms = self._forms(level, states)
            if all(forms[self.updates[node]] == "rates" for node in states):
                if forms[self.updates[self.subject]] == "weight":
                    return level
                if forms[self.updates[self.subject]] == "clipped":
                    return Shortcuts.CLIPPED_ROWS
        return Shortcuts.NONE

    def stay_zero_while_silent(self, states: list[Node]) -> bool:
        """Whether these buffers are 0 for as long as their unit has not fired."""
        forms = self._forms(Shortcuts.SILENT_ROWS, states)
        return all(forms[self.updates[node]] in ("rates", "zero") for node in states)

    def _forms(self, level: Shortcuts, states: list[Node]) -> dict[Node, str]:
        """Each node's `_form`, given that the `states` have the form "rates"."""
        forms: dict[Node, str] = {self.subject: "weight"} | dict.fromkeys(states, "rates")
        for node in in_order(self.updates.values()):
            if node in forms:
                continue
            operands = [forms[operand] for operand in node.operands]
            forms[node] = _form(node, operands, level)
            if level == Shortcuts.SILENT_ROWS and self._only_clips(node, operands):
                forms[node] = "clipped"
        return forms

    def _only_clips(self, node: Node, operands: list[str]) -> bool:
        """Whether, for a silent unit, the node is its weight held within bounds that never move."""
        if node.op in ("add", "subtract"):
            return operands[0] == "clipped" and operands[1] in ("rates", "zero")
        if node.op not in ("larger", "smaller") or operands[0] not in ("weight", "clipped"):
            return False
        in_bound = in_order(node.operands[1:])
        return not any(part.op == "argument" or part in self.updates for part in in_bound)


# These give 0 for 0.
_THROUGH_ZERO = ("absolute", "root", "tanh", "erf", "sine", "expm1", "log1p", "sign")


def _form(node: Node, operands: list[str], level: Shortcuts) -> str:
    """ "rates" is linear in a unit's rates or, at the lower level, just 0 while they are.

    "weight" is the weight plus such a term. "factor" is what may multiply one: the same for all
    units or, at the lower level, anything.
    """
    linear, op = level == Shortcuts.LINEAR, node.op
    if node.name == "pre" and op == "argument":
        return "rates"
    if op == "stored" and isinstance(node.values, float) and node.values == 0:
        return "zero"
    terms = ["rates" if form == "zero" else form for form in operands]
    factors = [form in ("factor", "zero") or not linear for form in operands]
    if UNIT not in node.varies:
        return "factor"
    if op in ("add", "subtract") and terms[1] == "rates" and terms[0] in ("rates", "weight"):
        return terms[0]
    if op == "add" and terms == ["rates", "weight"]:
        return "weight"
    if op in ("multiply", "divide") and terms[0] == "rates" and factors[1]:
        return "rates"
    if op == "multiply" and terms[1] == "rates" and factors[0]:
        return "rates"
    if op == "choose" and factors[0] and terms[1] == terms[2] != "factor":
        return terms[1]
    if not linear and op in (*_THROUGH_ZERO, "larger", "smaller") and set(terms) == {"rates"}:
        return "rates"
    return "other"
