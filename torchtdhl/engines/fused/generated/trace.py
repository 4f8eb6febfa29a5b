"""Follow a module's ATen operators, and keep an expression for each piece of memory.

A view needs no rule of its own: its strides tell which of the memory's axes it shows where.
PyTorch keeps a dispatch mode to its thread, so workers may trace side by side.
"""

import copy
from dataclasses import dataclass
from importlib import import_module
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from torchtdhl._base.torch_state import GlobalDraws
from torchtdhl.circuit.agent import Agent
from torchtdhl.engines.fused.generated import operators
from torchtdhl.engines.fused.generated.graph import (
    ACTION,
    UNIT,
    Axes,
    Graph,
    Node,
    UncompilableError,
    apply,
    as_node,
)
from torchtdhl.population import ROLES, buffers_by_role, registered_tensors
from torchtdhl.usercode.edits.side_effects import SideEffects

AGENT = "agent"
_TESTS = ("lt", "le", "gt", "ge", "eq", "ne")
# These tell nothing of a tensor's values.
_METADATA = {
    *("shape", "size", "dim", "ndim", "ndimension", "numel", "nelement", "__len__", "__hash__"),
    *("dtype", "type", "result_type", "is_floating_point", "is_complex", "element_size"),
    *("device", "is_cpu", "is_cuda", "is_meta", "layout", "is_sparse", "is_nested"),
    *("requires_grad", "is_contiguous"),
}
# These hand each value to a Python function.
_CALL_BACK = ("apply_", "map_", "map2_")
ARGUMENTS: dict[str, dict[str, tuple[str, ...]]] = {
    "activation": {"drive": (UNIT,)},
    "third_factor": {"reward": (), "td_error": ()},
    "critic_rule": {"weight": (UNIT,), "pre": (UNIT,), "td_error": ()},
    "actor_rule": {"weight": (UNIT, ACTION), "pre": (UNIT,), "post": (ACTION,), "td_error": ()},
}


@dataclass
class _Memory:
    """`tensor` is kept so that its address is not used again."""

    tensor: Tensor
    axes: Axes
    node: Node


class _ValueGuard(TorchFunctionMode):
    """Some ways from a tensor's values into Python, such as `tolist`, pass no ATen operator."""

    def __torch_function__(self, func: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        if name == "__get__":
            name = getattr(func.__self__, "__name__", name)
        result = func(*args, **(kwargs or {}))
        takes_tensor = any(isinstance(leaf, Tensor) for leaf in tree_leaves((args, kwargs)))
        stays_tensor = all(isinstance(leaf, Tensor | None) for leaf in tree_leaves(result))
        if name in _CALL_BACK or (takes_tensor and not stays_tensor and name not in _METADATA):
            raise UncompilableError(f"reads a tensor's values with {name}")
        return result


def _address(tensor: Tensor) -> int:
    return tensor.untyped_storage().data_ptr()


def _spanned(tensor: Tensor) -> list[tuple[int, int] | None]:
    return [
        span if span[0] > 1 and span[1] else None
        for span in zip(tensor.shape, tensor.stride(), strict=True)
    ]


class _Tracer(TorchDispatchMode):
    def __init__(self, sizes: dict[str, int]) -> None:
        super().__init__()
        self._sizes = sizes
        self._memory: dict[int, _Memory] = {}
        self._depth = 0
        # The tensors that were found in use, and are neither arguments nor buffers.
        self.constants: list[tuple[Tensor, Node]] = []

    def hold(self, tensor: Tensor, axes: Axes, node: Node | float) -> None:
        self._memory[_address(tensor)] = _Memory(tensor, axes, as_node(node))

    def store(self, tensor: Tensor, name: str = "", role: str = "") -> Node:
        """A buffer or a constant. Its dimensions are told apart by their sizes."""
        axes: list[str | None] = [AGENT] if role else []
        if _address(tensor) in self._memory:
            raise UncompilableError(f"has tensors that share their memory, such as {name}")
        for span in _spanned(tensor)[len(axes) :]:
            fitting = (a for a, size in self._sizes.items() if span and span[0] == size)
            axes.append(next((axis for axis in fitting if axis not in axes), None))
            if span and axes[-1] is None:
                shape = list(tensor.shape)
                raise UncompilableError(f"has a tensor of shape {shape}, unlike its arguments")
        if role and self._sizes.get(UNIT) == 1 and None in axes:
            # A layer of one unit: its dimension has a size of 1, like one that is only broadcast.
            axes[axes.index(None)] = UNIT
        varies = frozenset(axis for axis in axes if axis and axis != AGENT)
        node = Node("stored", (), varies, name, tensor.detach().clone(), tuple(axes), role)
        self.hold(tensor, tuple(axes), node)
        return node

    def read(self, tensor: Tensor) -> tuple[Node, Axes]:
        if _address(tensor) not in self._memory:
            self.constants.append((tensor, self.store(tensor)))
        memory = self._memory[_address(tensor)]
        whole = {s: a for s, a in zip(_spanned(memory.tensor), memory.axes, strict=True) if s}
        spans = _spanned(tensor)
        if sorted(filter(None, spans)) != sorted(whole):
            raise UncompilableError
        if (tensor.data_ptr(), tensor.dtype) != (memory.tensor.data_ptr(), memory.tensor.dtype):
            raise UncompilableError("uses tensors that share their memory")
        return memory.node, tuple(span and whole[span] for span in spans)

    def __torch_dispatch__(self, func: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        self._depth += 1
        try:
            return self._follow(func, args, kwargs or {})
        except (UncompilableError, TypeError) as error:
            if self._depth > 1 or (isinstance(error, UncompilableError) and error.args):
                raise
            raise UncompilableError(f"uses {func.overloadpacket}") from None
        finally:
            self._depth -= 1

    def _follow(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        name = func.overloadpacket.__name__
        if func.is_view or name in ("_unsafe_view", "broadcast_in_dim"):
            self.read(args[0])
            result = func(*args, **kwargs)
            for view in tree_leaves(result):
                self.read(view)
            return result
        if name in operators.CONSTANTS:
            result = func(*args, **kwargs)
            self.hold(result, (None,) * result.dim(), float(result.flatten()[0]))
            return result
        if func._schema.is_mutable:
            return self._in_place(func, name, args, kwargs)
        kinds = operators.ELEMENTWISE | operators.OUTER_PRODUCTS
        if all(argument.dtype == torch.bool for argument in args if isinstance(argument, Tensor)):
            kinds = kinds | operators.ON_TRUTH_VALUES
        if name in kinds:
            return self._elementwise(func, name, kinds[name], args, kwargs)
        if torch.Tag.nondeterministic_seeded in func.tags:
            raise UncompilableError
        # Slow to import, and no built-in model needs it.
        from torch._decomp import decomposition_table

        with self:
            result = decomposition_table.get(func, func.decompose)(*args, **kwargs)
        if result is NotImplemented:
            raise UncompilableError
        return result

    def _in_place(self, func: Any, name: str, args: Any, kwargs: dict[str, Any]) -> Tensor:
        kwargs = dict(kwargs)
        target = kwargs.pop("out", args[0])
        functional = getattr(torch.ops.aten, name.removesuffix("_"), None)
        if functional is None or torch.Tag.inplace_view in func.tags:
            raise UncompilableError
        _, axes = self.read(target)
        with self:
            result = functional(*args, **kwargs).to(target.dtype)
        node, found = self.read(result)
        axes = _joined([axes, found])
        memory = self._memory[_address(target)]
        by_span = dict(zip(_spanned(target), axes, strict=True))
        memory.node, memory.axes = node, tuple(s and by_span[s] for s in _spanned(memory.tensor))
        return target.copy_(result)

    def _elementwise(self, func: Any, name: str, rule: Any, args: Any, kwargs: Any) -> Tensor:
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, Tensor)]
        if name in operators.OUTER_PRODUCTS and tensors[-1].shape[1] != 1:
            raise UncompilableError
        axes = _joined([self.read(tensor)[1] for tensor in tensors])
        nodes, keywords = tree_map_only(Tensor, lambda tensor: self.read(tensor)[0], (args, kwargs))
        node, result = rule(*nodes, **keywords), func(*args, **kwargs).clone()
        if result.dtype == torch.bool:
            node = apply("equal", apply("equal", node, 0), 0) if name not in _TESTS else node
        elif result.dtype not in (torch.float32, torch.float64) and (
            result.is_floating_point() or any(tensor.is_floating_point() for tensor in tensors)
        ):
            raise UncompilableError
        self.hold(result, axes, node)
        return result


def _joined(operands: list[Axes]) -> Axes:
    """The axes of a broadcast result. Pairing a unit with another unit is not elementwise."""
    depth = max(map(len, operands))
    columns = zip(*((None,) * (depth - len(axes)) + axes for axes in operands), strict=True)
    labels = [set(column) - {None} for column in columns]
    if any(len(found) > 1 for found in labels) or sum(map(len, labels)) > len(set().union(*labels)):
        raise UncompilableError
    return tuple(next(iter(found), None) for found in labels)


def arguments_of(part: str, agents: int, units: int, actions: int) -> dict[str, Tensor]:
    sizes = {UNIT: units, ACTION: actions}
    return {
        name: torch.zeros(agents, *(sizes[axis] for axis in axes))
        for name, axes in ARGUMENTS[part].items()
    }


def trace(
    part: str, module: nn.Module, agents: int, units: int, actions: int, has_critic: bool = True
) -> Graph:
    """For a module that `complete_trace` has accepted."""
    return _trace(part, copy.deepcopy(module), agents, units, actions, has_critic)


def complete_trace(part: str, module: nn.Module, agent: Agent) -> Graph:
    """Raises UncompilableError unless the graph is all that the module does."""
    # A dispatch mode imports this on its first use, which is slow under `SideEffects`.
    import_module("torch._dynamo")
    module, (agents, units, actions) = copy.deepcopy(module), agent.actor.weight.shape
    with GlobalDraws(0), SideEffects(module) as effects:
        graph = _trace(part, module, agents, units, actions, agent.critic is not None)
    if effects.first:
        raise UncompilableError(effects.first)
    return graph


@torch.no_grad()
def _trace(
    part: str, module: nn.Module, agents: int, units: int, actions: int, has_critic: bool
) -> Graph:
    arguments = arguments_of(part, agents, units, actions)
    sizes = {UNIT: units, ACTION: actions}
    tracer = _Tracer({axis: sizes[axis] for axes in ARGUMENTS[part].values() for axis in axes})
    given = {}
    for name, axes in ARGUMENTS[part].items():
        given[name] = Node("argument", varies=frozenset(axes), name=name)
        tracer.hold(arguments[name], (AGENT, *axes), given[name])
    roles = {name: role for role in ROLES for name in buffers_by_role(module, role)}
    stored: dict[str, Node] = {}
    unfit = None
    for name, values in registered_tensors(module).items():
        if not values.numel():
            continue
        try:
            stored[name] = tracer.store(values, name, roles.get(name, ""))
        except UncompilableError as error:
            # The operator that uses it is the better clue.
            unfit = error
            tracer.hold(values, (None,) * values.dim(), 0.0)
    with tracer, _ValueGuard():
        if part == "third_factor" and not has_critic:
            result = module(arguments["reward"], None)
        else:
            result = module(*arguments.values())
    if unfit:
        raise unfit

    (name, subject), *others = given.items()
    outcome = arguments[name] if name == "weight" else result
    if outcome.shape != arguments[name].shape:
        raise UncompilableError("changes the number of units")
    updates = {subject: tracer.read(outcome)[0]}
    for name, node in others:
        if tracer.read(arguments[name])[0] is not node:
            raise UncompilableError(f"changes its argument {name}")
    if any(tracer.read(values)[0] is not node for values, node in tracer.constants):
        raise UncompilableError("changes a tensor that is not one of its buffers")
    changeable = ("state",) if part == "activation" else ("state", "plastic")
    buffers = {
        name: values for name, values in registered_tensors(module).items() if values.numel()
    }
    # Buffers that the step has joined would act as one in the next step, which was not traced.
    kept = [*buffers.values(), *(values for name, values in arguments.items() if name == "weight")]
    if len(set(map(_address, kept))) < len(kept):
        raise UncompilableError("leaves two tensors sharing their memory")
    for name, values in buffers.items():
        if name not in stored or (now := tracer.read(values)[0]) is not stored[name]:
            if roles.get(name) not in changeable or not now.varies <= stored[name].varies:
                raise UncompilableError(
                    f"changes {name}, which is not a per-agent buffer of role "
                    + " or ".join(changeable)
                )
            updates[stored[name]] = now
    return Graph(subject, updates)
