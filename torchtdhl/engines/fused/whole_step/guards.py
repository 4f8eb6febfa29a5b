"""Notice what a step does that a trace of its operators would miss."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import _disable_current_modes
from torch.utils._pytree import tree_leaves

from torchtdhl.engines.fused.whole_step.program import UncompilableError
from torchtdhl.engines.fused.whole_step.recorder import is_same_view
from torchtdhl.engines.fused.whole_step.users_line import users_line
from torchtdhl.population import buffers_by_role
from torchtdhl.usercode.edits.side_effects import SideEffects

# These tell nothing of a tensor's values.
_METADATA = {
    *("shape", "size", "dim", "ndim", "ndimension", "numel", "nelement", "__len__", "__hash__"),
    *("dtype", "type", "result_type", "is_floating_point", "is_complex", "element_size"),
    *("device", "is_cpu", "is_cuda", "is_meta", "layout", "is_sparse", "is_nested"),
    *("requires_grad", "is_contiguous", "data_ptr", "stride", "itemsize"),
}
# These hand each value to a Python function.
_CALL_BACK = ("apply_", "map_", "map2_")
_FROM_LISTS = ("tensor", "as_tensor", "asarray", "new_tensor", "new")


class _ValueGuard(TorchFunctionMode):
    """Some ways from a tensor's values into Python, such as `tolist`, pass no operator."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.found: str | None = None
        # A new `.data` is followed in an agent's buffer, and in a tensor that the step has made.
        self._followed = list(buffers_by_role(module, "plastic", "state").values())

    def __torch_function__(self, func: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        if name == "__get__":
            name = getattr(func.__self__, "__name__", name)
        if name == "__set__" and not self._follows_assignment(func, *args):
            self.found = self.found or f"assigns to a tensor's attribute ({users_line()})"
        if _makes_a_tensor_of_tensors(name, [*args, *(kwargs or {}).values()]):
            self.found = self.found or f"lists tensors, in place of torch.stack ({users_line()})"
        result = func(*args, **(kwargs or {}))
        takes_tensor = any(isinstance(leaf, Tensor) for leaf in tree_leaves((args, kwargs)))
        stays_tensor = all(isinstance(leaf, Tensor | None) for leaf in tree_leaves(result))
        if name in _CALL_BACK or (takes_tensor and not stays_tensor and name not in _METADATA):
            self.found = self.found or f"reads a tensor's values with {name} ({users_line()})"
        if isinstance(result, Tensor) and not any(result is argument for argument in args):
            self._followed.append(result)
        return result

    def _follows_assignment(self, func: Any, target: Tensor, new: Any) -> bool:
        if getattr(func.__self__, "__name__", "") != "data":
            return False
        return is_same_view(target, new) or any(target is tensor for tensor in self._followed)


def _makes_a_tensor_of_tensors(name: str, arguments: list[Any]) -> bool:
    """PyTorch copies their values as it does plain numbers, with no operator."""
    if name in ("__getitem__", "__setitem__") and isinstance(arguments[1], tuple):
        arguments = [*arguments[1], *arguments[2:]]
    elif name not in (*_FROM_LISTS, "__getitem__", "__setitem__"):
        return False
    lists = [argument for argument in arguments if isinstance(argument, list | tuple)]
    return any(isinstance(leaf, Tensor) for leaf in tree_leaves(lists))


@contextmanager
def only_tensors(module: nn.Module) -> Iterator[None]:
    """The compiled code repeats the step's operators, and none of the Python around them."""
    with _disable_current_modes():
        # After a draw the generator is in a state that no seed would give it.
        torch.rand(1)
        generator, effects, values = torch.get_rng_state(), SideEffects(module), _ValueGuard(module)
    with effects, values:
        yield
    if values.found or effects.first:
        raise UncompilableError(values.found or effects.first)
    with _disable_current_modes():
        if not torch.equal(generator, torch.get_rng_state()):
            raise UncompilableError("seeds PyTorch's generator")
