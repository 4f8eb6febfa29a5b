"""What a module holds besides its tensors, as text that can be stored and compared."""

import dataclasses
import functools
import hashlib
from collections import deque
from collections.abc import Mapping
from enum import Enum
from types import SimpleNamespace
from typing import Any

import numpy as np
from torch import Tensor, nn

OF_EVERY_MODULE = {*vars(nn.Module()), "_roles", "_given_arguments"}
_DEEPEST, _LONGEST = 4, 200


def plain_attributes(module: nn.Module, prefix: str = "") -> dict[str, str]:
    """All that it holds besides buffers and parameters, as text that any process would give."""
    return {
        f"{path}.{name}".lstrip("."): described(value)
        for path, part in module.named_modules(prefix=prefix)
        for name, value in vars(part).items()
        if name not in OF_EVERY_MODULE
    }


def described(value: Any, depth: int = 0) -> str:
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
        items = [described(item, depth + 1) for item in value]
        text = f"[{', '.join(sorted(items) if isinstance(value, set | frozenset) else items)}]"
    elif isinstance(value, Mapping):
        text = described(sorted(value.items(), key=lambda item: str(item[0])), depth)
    elif dataclasses.is_dataclass(value) or isinstance(value, SimpleNamespace):
        text = described(getattr(value, "__dict__", {}), depth)
    else:
        text = type(value).__name__
    return text if len(text) <= _LONGEST else f"sha256:{hashlib.sha256(text.encode()).hexdigest()}"
