"""How a user's modules are recognised. They are code, which is never stored."""

import dataclasses
import functools
import hashlib
import random
import re
from collections import deque
from collections.abc import Mapping
from enum import Enum
from types import SimpleNamespace
from typing import Any

import numpy as np
from torch import Tensor, nn

from torchtdhl.circuit.custom import PARTS, Parts
from torchtdhl.errors import InputError
from torchtdhl.settings.validation import shown

_OF_EVERY_MODULE = {*vars(nn.Module()), "_roles"}
_DEEPEST, _LONGEST = 4, 200


def part_names(parts: Parts) -> dict[str, str]:
    """As PyTorch prints them, which includes whatever `extra_repr` reports."""
    return {name: re.sub(r" at 0x\w+|\n *", "", repr(module)) for name, module in parts.items()}


def plain_attributes(module: nn.Module, prefix: str = "", deep: bool = False) -> dict[str, str]:
    """All that it holds besides buffers and parameters, as text that any process would give."""
    return {
        f"{path}.{name}".lstrip("."): _described(value, deep)
        for path, part in module.named_modules(prefix=prefix)
        for name, value in vars(part).items()
        if name not in _OF_EVERY_MODULE
    }


def _described(value: Any, deep: bool, depth: int = 0) -> str:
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
        items = [_described(item, deep, depth + 1) for item in value]
        text = f"[{', '.join(sorted(items) if isinstance(value, set | frozenset) else items)}]"
    elif isinstance(value, Mapping):
        text = _described(sorted(value.items(), key=lambda item: str(item[0])), deep, depth)
    elif deep or dataclasses.is_dataclass(value) or isinstance(value, SimpleNamespace):
        text = _described(getattr(value, "__dict__", {}), deep, depth)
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


def identity(parts: Parts) -> dict[str, dict[str, str]]:
    """The entries for a run's provenance."""
    attributes = [plain_attributes(module, name) for name, module in parts.items()]
    merged = {key: text for of_module in attributes for key, text in of_module.items()}
    return {"modules": part_names(parts), "module_attributes": merged}


def check_same_parts(provenance: Mapping[str, Any], parts: Parts, source: object) -> None:
    for name, module in parts.items():
        if name not in PARTS or not isinstance(module, nn.Module):
            raise InputError(
                f"{name} = {shown(module)} is no argument of this call. Further keywords are only "
                f"for the modules of your own that a run used: {', '.join(PARTS)}."
            )
    stored, given = provenance.get("modules", {}), identity(parts)
    lead = f"{source} was trained with other modules than those given."
    if stored != given["modules"]:
        wanted = ", ".join(f"{name}={kind}" for name, kind in stored.items())
        advice = f"Pass {wanted} again, from Python." if stored else "It used no modules of yours."
        raise InputError(f"{lead} {advice}")
    # Format 1 stored no attributes.
    for key, text in provenance.get("module_attributes", {}).items():
        if (now := given["module_attributes"].get(key, text)) != text:
            raise InputError(f"{lead} {key} was {text}, and is {now}.")
