"""Follow PyTorch's operators as a step runs, and write each down as statements."""

import math
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor
from torch._decomp import decomposition_table
from torch.overrides import TorchFunctionMode

from torchtdhl.engines.fused.whole_step import indexing, reductions
from torchtdhl.engines.fused.whole_step.composed import COMPOSED
from torchtdhl.engines.fused.whole_step.draws import Draws
from torchtdhl.engines.fused.whole_step.elementwise import (
    COMPARISONS,
    CONDITION_AT,
    ELEMENTWISE,
    power,
)
from torchtdhl.engines.fused.whole_step.program import UncompilableError, make
from torchtdhl.engines.fused.whole_step.recorder import Recorder, computing_type
from torchtdhl.engines.fused.whole_step.users_line import users_line

# These say how a result is stored, which the result itself shows.
_STORAGE_OPTIONS = ("dtype", "layout", "device", "pin_memory", "memory_format", "non_blocking")
_MANY_TIMES = 32
_VIEWS = ("_unsafe_view", "broadcast_in_dim")
# What these give depends on no tensor's values.
_CONSTANTS = ("arange", "iota", "eye", "linspace", "logspace", "lift_fresh")


def _filled(number: float) -> Callable[..., None]:
    return lambda recorder, out, *_: recorder.copy(out, number)


def _copied(place: int) -> Callable[..., None]:
    return lambda recorder, out, *arguments: recorder.copy(out, arguments[place])


# Each of these is given the recorder, the operator's result, and its arguments.
_WHOLE: dict[str, Callable[..., None]] = {
    **dict.fromkeys(("zeros", "zeros_like", "new_zeros", "zero"), _filled(0)),
    **dict.fromkeys(("empty", "empty_like", "new_empty", "empty_strided"), _filled(0)),
    **dict.fromkeys(("empty_permuted", "new_empty_strided"), _filled(0)),
    **dict.fromkeys(("ones", "ones_like", "new_ones"), _filled(1)),
    **dict.fromkeys(("clone", "_to_copy", "convert_element_type", "scalar_tensor"), _copied(0)),
    **dict.fromkeys(("copy", "fill", "full", "full_like"), _copied(1)),
    "new_full": _copied(2),
    "sum": partial(reductions.reduce, "add"),
    "prod": partial(reductions.reduce, "mul"),
    "amax": partial(reductions.reduce, "max"),
    "amin": partial(reductions.reduce, "min"),
    "any": partial(reductions.reduce, "or"),
    "all": partial(reductions.reduce, "and"),
    "cumsum": partial(reductions.cumulate, "add"),
    "cumprod": partial(reductions.cumulate, "mul"),
    "mm": reductions.product,
    "bmm": reductions.product,
    "cat": indexing.cat,
    "stack": indexing.stack,
    "repeat": indexing.repeat,
    "gather": indexing.gather,
    "index": indexing.index,
    "highest_first": indexing.highest_first,
}
# These change a few elements of their first argument, which may be large.
_SCATTERING: dict[str, Callable[..., None]] = {
    "scatter_": indexing.scatter,
    "scatter_add_": partial(indexing.scatter, combine="add"),
    "index_put_": indexing.index_put,
}


@cache
def _is_composite(func: Any) -> bool:
    key = torch._C.DispatchKey.CompositeImplicitAutograd
    return torch._C._dispatch_has_kernel_for_dispatch_key(func.name(), key)


class _OneHot(TorchFunctionMode):
    """PyTorch's own reads its indices into Python, to check them."""

    def __torch_function__(self, func: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is not torch.nn.functional.one_hot:
            return func(*args, **(kwargs or {}))
        given = dict(zip(("input", "num_classes"), args, strict=False)) | (kwargs or {})
        if given.get("num_classes", -1) < 0:
            return func(*args, **(kwargs or {}))
        indices = given["input"]
        zeros = torch.zeros(*indices.shape, given["num_classes"], dtype=torch.int64)
        return zeros.scatter_(-1, indices[..., None], 1)


@contextmanager
def tracing(
    recorder: Recorder, counter: Tensor, own: Collection[torch.Generator] = ()
) -> Iterator[None]:
    """In this context, operators are written down in `recorder`. `Draws` explains the others."""
    tracer = _Tracer(recorder, counter, own)
    with tracer, _OneHot():
        yield
    if tracer.error:
        raise tracer.error


class _Tracer(Draws):
    """PyTorch keeps such a mode to its thread, so workers may trace side by side."""

    def __init__(
        self, recorder: Recorder, counter: Tensor, own: Collection[torch.Generator]
    ) -> None:
        super().__init__(counter, own)
        self._recorder, self._depth = recorder, 0
        # The first, as the user's code may catch it.
        self.error: UncompilableError | None = None

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self._depth += 1
        try:
            return super().__torch_dispatch__(func, types, args, kwargs)
        except Exception as error:
            if self._depth > 1:
                raise
            reason = error.args if isinstance(error, UncompilableError) else ()
            what = reason[0] if reason else f"uses {func.overloadpacket}"
            self.error = self.error or UncompilableError(f"{what} ({users_line()})")
            raise self.error from None
        finally:
            self._depth -= 1

    def follow(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        name, recorder = func.overloadpacket.__name__, self._recorder
        if _is_composite(func):
            # PyTorch breaks these down itself, but not those that are called from in here.
            with self:
                return func._op_dk(torch._C.DispatchKey.CompositeImplicitAutograd, *args, **kwargs)
        if name in _CONSTANTS:
            if name != "lift_fresh" and any(isinstance(argument, Tensor) for argument in args):
                raise UncompilableError(f"gives {name} a tensor in place of a number")
            constant = func(*args, **kwargs)
            recorder.declare(constant, "constant")
            # The step may change its copy in place.
            with self:
                return constant.clone()
        if func.is_view or name in _VIEWS or torch.Tag.inplace_view in func.tags:
            return self._view(func, args, kwargs)
        if name == "_local_scalar_dense":
            raise UncompilableError("reads a tensor's value into Python, as by `if` or .item()")
        if name == "_is_all_true":
            raise UncompilableError("checks a distribution's values (pass validate_args=False)")
        if name == "_assert_async":
            return self._assert(args[0])
        if name in _SCATTERING:
            _SCATTERING[name](recorder, *args, **kwargs)
            return func(*args, **kwargs)
        if name in COMPOSED and "out" not in kwargs:
            with self:
                return COMPOSED[name](*args, **kwargs)
        if func._schema.is_mutable:
            return self._in_place(name, args, kwargs)
        if f"{name}_" in (*_SCATTERING, *COMPOSED):
            with self:
                return getattr(torch.ops.aten, f"{name}_")(args[0].clone(), *args[1:], **kwargs)
        if name not in ELEMENTWISE and name not in _WHOLE:
            return self._broken_down(func, args, kwargs)
        out = func(*args, **kwargs)
        recorder.declare(out, "temporary")
        options = {key: value for key, value in kwargs.items() if key not in _STORAGE_OPTIONS}
        if out.numel() and name in _WHOLE:
            _WHOLE[name](recorder, out, *args, **options)
        elif out.numel():
            self._elementwise(name, out, args, options)
        return out

    def _view(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        is_in_place = torch.Tag.inplace_view in func.tags
        if is_in_place and (
            self._recorder.role_of(args[0]) != "temporary"
            or func.overloadpacket.__name__.startswith(("resize", "set"))
        ):
            raise UncompilableError
        source, result = self._recorder.number_of(args[0]), func(*args, **kwargs)
        views = result if isinstance(result, list | tuple) else [result]
        # A copy would pass for a constant.
        if any(self._recorder.number_of(view) != source for view in views):
            raise UncompilableError
        return result

    def _assert(self, holds: Tensor) -> None:
        """As an index into one element, which is out of range unless the condition holds."""
        recorder = self._recorder
        recorder.indexing_lines.append(users_line())
        index = 1 - recorder.read(holds, (), torch.int64)
        checked = make("checked", torch.int64, (index,), (1, len(recorder.indexing_lines)))
        kept = torch.zeros((), dtype=torch.int64)
        recorder.declare(kept, "changing")
        recorder.write(kept, checked)

    def _in_place(self, name: str, args: Any, kwargs: dict[str, Any]) -> Tensor:
        """The result is made on its own, and then copied. Loops that are joined drop the copy."""
        target = kwargs.pop("out") if "out" in kwargs else args[0]
        if name in ("copy_", "copy_to", "fill_"):
            result = args[1]
        else:
            with self:
                result = getattr(torch.ops.aten, name.removesuffix("_"))(*args, **kwargs)
            if result.shape != target.shape or not torch.can_cast(result.dtype, target.dtype):
                raise UncompilableError
        recorder = self._recorder
        if isinstance(result, Tensor) and recorder.number_of(result) == recorder.number_of(target):
            with self:
                result = result.clone()
        recorder.copy(target, result)
        return target.copy_(result) if isinstance(result, Tensor) else target.fill_(result)

    def _broken_down(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        with self:
            result = decomposition_table.get(func, func.decompose)(*args, **kwargs)
        if result is NotImplemented:
            raise UncompilableError
        return result

    def _kept(self, small: Tensor) -> Tensor:
        """A large loop can then be put off, and joined with others, past a change to the buffer."""
        if self._recorder.role_of(small) not in ("state", "changing"):
            return small
        with self:
            return small.clone()

    def _elementwise(self, name: str, out: Tensor, args: Any, options: dict[str, Any]) -> None:
        recorder, dtype = self._recorder, out.dtype
        if name in COMPARISONS:
            dtype = torch.result_type(*args)
        elif name == "isnan":
            dtype = args[0].dtype
        dtype = computing_type(dtype)

        def read(operand: Any, is_condition: bool = False) -> Any:
            if operand is None or isinstance(operand, str):
                return operand
            if name.startswith("clamp") and isinstance(operand, float) and math.isnan(operand):
                raise UncompilableError
            if isinstance(operand, Tensor) and out.numel() >= _MANY_TIMES * operand.numel():
                operand = self._kept(operand)
            return recorder.read(operand, out.shape, torch.bool if is_condition else dtype)

        value = None
        if name == "pow" and not isinstance(args[1], Tensor):
            value = power(read(args[0]), args[1])
        if name in ("pow", "bitwise_right_shift") and not _is_safe_for_integers(
            name, dtype, value, args
        ):
            raise UncompilableError
        if value is None:
            operands = [read(x, place == CONDITION_AT.get(name)) for place, x in enumerate(args)]
            value = ELEMENTWISE[name](*operands, **{key: read(x) for key, x in options.items()})
        recorder.write(out, value)


def _is_safe_for_integers(name: str, dtype: torch.dtype, power_value: Any, args: Any) -> bool:
    """The machine has no power of integers, and a shift that is too long has no fixed result."""
    if name == "pow":
        return dtype.is_floating_point or power_value is not None
    return isinstance(args[1], int) and 0 <= args[1] < 8 * dtype.itemsize
