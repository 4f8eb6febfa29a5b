"""Write a graph as a kernel's source, and compile that.

The source has only the names of `operations`, and numbers that count nodes and slots. A module's
constants are data, so modules that differ only in those share a kernel.
"""

import hashlib
import threading
from collections import defaultdict
from collections.abc import Iterator
from functools import cache
from typing import Any

from numba import types
from numba.core.ccallback import CFunc

from torchtdhl.engines.fused import lanes
from torchtdhl.engines.fused.activations import WIDTH
from torchtdhl.engines.fused.compile import OPTIONS, KernelCache
from torchtdhl.engines.fused.generated import operations
from torchtdhl.engines.fused.generated.graph import ACTION, UNIT, Graph, Node, in_order
from torchtdhl.engines.fused.generated.usual_step import usual_step
from torchtdhl.engines.fused.layers import STRIP, STRIP_PARTS, TILE

SCALAR, BY_UNIT, BY_ACTION = frozenset[str](), frozenset([UNIT]), frozenset([ACTION])
BY_SYNAPSE = BY_UNIT | BY_ACTION
ARRAYS = {SCALAR: "numbers", BY_UNIT: "by_unit", BY_ACTION: "by_action", BY_SYNAPSE: "by_synapse"}
# Before the graph's own numbers come δ, whether anything is learned, and whether the rule must
# visit every row once. Each row has whether it stands for a unit, and whether the rule must visit
# it while it is silent.
RESERVED = {SCALAR: 3, BY_UNIT: 2, BY_ACTION: 0, BY_SYNAPSE: 0}
_POINTERS = ("subject", "pre", "post", "features", "drive", *ARRAYS.values())
_COMPILING = threading.Lock()


def slots_of(graph: Graph) -> dict[frozenset[str], list[Node]]:
    """The stored values in each array."""
    slots: dict[frozenset[str], list[Node]] = defaultdict(list)
    for node in in_order([*graph.updates.values(), *graph.updates]):
        if node.op == "stored":
            slots[node.varies].append(node)
    return slots


class _Writer:
    def __init__(self, graph: Graph, whole: "_Writer | None" = None) -> None:
        """The writer of a usual step shares its memory and its names with the `whole` rule's."""
        self._graph = graph
        self._nodes = in_order([*graph.updates.values(), *graph.updates])
        self._slots: dict[frozenset[str], list[Node]] = whole._slots if whole else slots_of(graph)
        self._numbers: dict[Node, int] = dict(whole._numbers) if whole else {}
        for node in self._nodes:
            self._numbers.setdefault(node, len(self._numbers))
        self._is_rule = graph.subject.name == "weight"

    def _name(self, node: Node, first: int) -> str:
        name = f"v{self._numbers[node]}"
        return f"{name}_{first}" if ACTION in node.varies else name

    def _place(self, node: Node, first: int) -> str:
        """The array and the offset of a value. `first` is the first of its columns in a strip."""
        size, at = {
            SCALAR: ("1", "0"),
            BY_UNIT: ("units", "unit"),
            BY_ACTION: (f"strips * {STRIP}", f"strip * {STRIP} + {first}"),
            BY_SYNAPSE: (f"strips * units * {STRIP}", f"row + {first}"),
        }[node.varies]
        if node.op == "stored":
            slot = RESERVED[node.varies] + self._slots[node.varies].index(node)
            return f"{ARRAYS[node.varies]}, {slot} * {size} + {at}"
        array = {"pre": "pre", "post": "post", "td_error": "numbers"}.get(node.name, "subject")
        return f"{array}, {at}"

    def compute(self, level: frozenset[str], width: int, first: int = 0) -> Iterator[str]:
        for node in self._nodes:
            if node.varies != level:
                continue
            if node.operands:
                operands = ", ".join(self._name(operand, first) for operand in node.operands)
                value = f"{node.op}({operands})"
            else:
                value = f"load({self._place(node, first)}, {width})"
            yield f"{self._name(node, first)} = {value}"

    def keep(self, level: frozenset[str], width: int, first: int = 0) -> Iterator[str]:
        for node, result in self._graph.updates.items():
            if node.varies != level:
                continue
            value, subject = self._name(result, first), node is self._graph.subject
            if node.role == "state":
                value = f"flushed({value})"
            elif self._is_rule or node.role == "plastic":
                value = f"choose(learns, {value}, {self._name(node, first)})"
            if subject and level == BY_UNIT:
                value = f"choose(load(by_unit, unit, {width}), {value}, 0.0)"
            # The sum fills every lane, and prevents a masked store: see `activate`.
            yield f"kept{width} = {value} + zeros({width})"
            yield f"store({self._place(node, first)}, kept{width})"
            if subject and level == BY_SYNAPSE:
                yield f"sums{first} = fma(kept{width}, load(features, unit, 1), sums{first})"

    def over_units(self) -> Iterator[str]:
        yield f"for unit in range(0, units, {WIDTH}):"
        yield from _indented(1, self.compute(BY_UNIT, WIDTH), self.keep(BY_UNIT, WIDTH))

    def over_synapses(self) -> Iterator[str]:
        yield "visits_all = numbers[1] != 0 and numbers[2] != 0"
        yield "if visits_all:"
        yield "    numbers[2] = 0"
        usual = usual_step(self._graph)
        if usual is None:
            yield from self._over_rows()
            return
        tests = (
            f"lane(choose({self._name(condition, 0)}, 1.0, 0.0), 0) == {int(truth)}"
            for condition, truth in usual.conditions.items()
        )
        yield f"if {' and '.join(tests)}:"
        yield from _indented(1, _Writer(usual.graph, self)._over_rows())
        yield "else:"
        yield "    visits_all, numbers[2] = True, 1"
        yield from _indented(1, self._over_rows())

    def _over_rows(self) -> Iterator[str]:
        """The rule and the readout in one pass, as `three_factor_rule_and_readout`."""
        yield "for strip in range(strips):"
        for first, width in STRIP_PARTS:
            yield from _indented(1, self.compute(BY_ACTION, width, first))
            yield f"    sums{first} = zeros({width})"
        yield f"    for start in range(0, units, {TILE}):"
        yield f"        active = nonzero_bits(load(by_unit, units + start, {TILE}))"
        yield f"        active |= nonzero_bits(load(features, start, {TILE}))"
        yield f"        active |= nonzero_bits(load(pre, start, {TILE}))"
        yield "        if visits_all:"
        yield f"            active |= nonzero_bits(load(by_unit, start, {TILE}))"
        yield "        while active:"
        yield "            unit = start + lowest_set_bit(active)"
        yield "            active &= active - 1"
        yield f"            row = (strip * units + unit) * {STRIP}"
        yield from _indented(3, self.compute(BY_UNIT, 1))
        for first, width in STRIP_PARTS:
            yield from _indented(
                3, self.compute(BY_SYNAPSE, width, first), self.keep(BY_SYNAPSE, width, first)
            )
        # A row that may now hold a trace is visited for the rest of the trial.
        if self._graph.row_buffers:
            yield "            by_unit[units + unit] = max(by_unit[units + unit], abs(pre[unit]))"
        if stores := list(self.keep(BY_UNIT, 1)):
            yield "            if strip == strips - 1:"
            yield from _indented(4, iter(stores))
        for first, width in STRIP_PARTS:
            yield from _indented(1, self.keep(BY_ACTION, width, first))
            yield f"    store(drive, strip * {STRIP} + {first}, sums{first})"


def _indented(depth: int, *blocks: Iterator[str]) -> Iterator[str]:
    return ("    " * depth + line for block in blocks for line in block)


def source_of(graph: Graph) -> str:
    writer = _Writer(graph)
    loop: Iterator[str] = iter([])
    if graph.subject.varies == BY_SYNAPSE:
        loop = writer.over_synapses()
    elif graph.subject.varies == BY_UNIT:
        loop = writer.over_units()
    opening = iter(["learns = load(numbers, 1, 1)"])
    return "\n".join(_indented(1, opening, writer.compute(SCALAR, 1), loop, writer.keep(SCALAR, 1)))


def address_of(graph: Graph) -> int:
    source = source_of(graph)
    with _COMPILING:
        return _compiled(source).address


@cache
def _compiled(body: str) -> Any:
    name = f"generated_{hashlib.sha256(body.encode()).hexdigest()[:32]}"
    namespace = {**vars(lanes), **vars(operations), "__name__": __name__}
    exec(f"def {name}({', '.join(_POINTERS)}, units, strips):\n{body}", namespace)
    arguments = (*[types.CPointer(types.float32)] * len(_POINTERS), types.intp, types.intp)
    function = CFunc(namespace[name], (arguments, types.void), {}, dict(OPTIONS))
    function._cache = KernelCache(name, namespace[name])
    function.compile()
    return function
