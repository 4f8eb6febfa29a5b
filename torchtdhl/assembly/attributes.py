"""What a module holds besides its tensors, as text that can be stored and compared."""

import dataclasses
import functools
import hashlib
import random
from collections import deque
from collections.abc import Mapping
from enum import Enum
from types import SimpleNamespace
from typing import Any

import numpy as np
from torch import Tensor, nn

_OF_EVERY_MODULE = {*vars(nn.Module()), "_roles"}
_DEEPEST, _LONGEST = 4, 200


def plain_attributes(module: nn.Module, prefix: str = "", deep: bool = False) -> dict[str, str]:
    """All that it holds besides buffers and parameters, as text that any process would give."""
    return {
        f"{path}.{name}".lstrip("."): described(value, deep)
        for path, part in module.named_modules(prefix=prefix)
        for name, value in vars(part).items()
        if name not in _OF_EVERY_MODULE
    }


def described(value: Any, deep: bool = False, depth: int = 0) -> str:
    """`deep` looks into any object, which can give text that only this process would."""
    if deep and isinstance(value, np.random.Generator):
        value = value.bit_generator.state
    elif deep and isinstance(value, np.random.RandomState | random.Random):
        value = value.__getstate__()
    if isinstance(value, Tensor):
        value = value.detach().cpu().to_dense()
        value = (value.float() if value.is_floating_point() else value).numpy()
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, functools.partial):
        value = [value.func, value.args, value.keywords]
    if isinstance(value, int | float | complex | str | bytes | Enum | None):
        text = repr(value)
    elif hasattr(value, "__name__"):
        text = str(value.__name__)
    elif depth > _DEEPEST:
        text = type(value).__name__
    elif isinstance(value, list | tuple | deque | set | frozenset):
        items = [described(item, deep, depth + 1) for item in value]
        text = f"[{', '.join(sorted(items) if isinstance(value, set | frozenset) else items)}]"
    elif isinstance(value, Mapping):
        text = described(sorted(value.items(), key=lambda item: str(item[0])), deep, depth)
    elif deep or dataclasses.is_dataclass(value) or isinstance(value, SimpleNamespace):
        text = described(getattr(value, "__dict__", {}), deep, depth)
    else:
        text = type(value).__name__
    return text if len(text) <= _LONGEST else f"sha256:{hashlib.sha256(text.encode()).hexdigest()}"


def python_state(module: nn.Module) -> dict[str, str]:
    """What a graph or generated code would freeze."""
    generators = repr((random.getstate(), np.random.get_state()))  # noqa: NPY002
    return plain_attributes(module, deep=True) | {"": generators}


def changed_state(before: dict[str, str], module: nn.Module) -> str | None:
    now = python_state(module)
    if (name := next((name for name in now if now[name] != before.get(name)), None)) is None:
        return None
    if not name:
        return "a module draws from Python's or NumPy's generator. Draw with torch instead."
    leaf = name.rpartition(".")[2]
    return (
        f"forward changes the plain attribute {name}. Make it a buffer, with "
        f'self.register_per_agent("{leaf}", tensor, role) in build, and change it in place.'
    )
