"""A rule's graph at another learning rate. It stands in for `apply_rule` and its `Scaling`."""

from torchtdhl.engines.fused.generated.graph import Graph, Node, apply, in_order

# A value's degree in δ is k if multiplying δ by any s > 0 multiplies the value by sᵏ.
# A value may also be 0, which fits every degree, or the weight after a change of degree 1.
_ZERO, _CHANGED, _CLIPPED, _UNKNOWN = "zero", "changed weight", "clipped weight", "unknown"
Degree = int | str


def at_rate(graph: Graph, share: float) -> Graph:
    """The rule at `share` times its own rate."""
    if share in (0, 1):
        return graph
    if is_proportional(graph):
        nodes = in_order(graph.updates.values())
        scaled = {node: apply("multiply", node, share) for node in nodes if _is_td_error(node)}
        return Graph(graph.subject, _substituted(graph.updates, scaled))
    learned = {node: new for node, new in graph.updates.items() if node.role != "state"}
    first_part = share if share < 1 else share - 1
    moved = {
        node: apply("add", node, apply("multiply", apply("subtract", new, node), first_part))
        for node, new in learned.items()
    }
    if share < 1:
        return Graph(graph.subject, graph.updates | moved)
    return Graph(graph.subject, graph.updates | _substituted(learned, moved))


def is_proportional(graph: Graph) -> bool:
    """Whether the rule adds a change that is proportional to δ, and after that at most clips."""
    degrees: dict[Node, Degree] = {}
    for node in in_order(graph.updates.values()):
        degrees[node] = _degree(
            node, [degrees[operand] for operand in node.operands], graph.subject
        )
    buffers = [node for node in graph.updates if node is not graph.subject]
    return degrees[graph.updates[graph.subject]] in (_CHANGED, _CLIPPED) and all(
        node.role == "state" and degrees[graph.updates[node]] in (0, _ZERO) for node in buffers
    )


def _is_td_error(node: Node) -> bool:
    return node.op == "argument" and node.name == "td_error"


def _substituted(updates: dict[Node, Node], replacements: dict[Node, Node]) -> dict[Node, Node]:
    rebuilt = dict(replacements)
    for node in in_order(updates.values()):
        if node not in rebuilt:
            operands = [rebuilt[operand] for operand in node.operands]
            rebuilt[node] = apply(node.op, *operands) if operands else node
    return {node: rebuilt[new] for node, new in updates.items()}


def _degree(node: Node, operands: list[Degree], weight: Node) -> Degree:
    if _is_td_error(node):
        return 1
    if node.op == "stored" and isinstance(node.values, float) and node.values == 0:
        return _ZERO
    if all(degree in (0, _ZERO) for degree in operands):
        return 0
    starts_from_weight = node.operands[0] is weight or operands[0] == _CHANGED
    if node.op in ("add", "subtract") and starts_from_weight and operands[1] == 1:
        return _CHANGED
    if node.op == "add" and operands[0] == 1 and node.operands[1] is weight:
        return _CHANGED
    if node.op in ("larger", "smaller") and operands[0] in (_CHANGED, _CLIPPED):
        bound_is_fixed = weight not in in_order(node.operands[1:])
        return _CLIPPED if operands[1] in (0, _ZERO) and bound_is_fixed else _UNKNOWN
    return _degree_of_arithmetic(node.op, operands)


def _degree_of_arithmetic(op: str, operands: list[Degree]) -> Degree:
    degrees = [degree for degree in operands if isinstance(degree, int)]
    if len(degrees) + operands.count(_ZERO) < len(operands):
        return _UNKNOWN
    if op == "multiply":
        return sum(degrees)
    if op == "divide" and len(degrees) == 2:
        return degrees[0] - degrees[1]
    if op == "choose" and operands[0] == 0:
        return degrees[1] if len(set(degrees[1:])) == 1 else _UNKNOWN
    if len(set(degrees)) > 1:
        return _UNKNOWN
    if op in ("add", "subtract", "larger", "smaller", "absolute"):
        return degrees[0]
    return 0 if op in ("less", "at_most", "equal", "sign") else _UNKNOWN
