"""A digest of a class as it is in memory: its methods, and the helpers and constants they use.

It is taken from the live objects, so a method that a script has replaced counts as an edit does.
"""

import dis
import sys
from collections.abc import Mapping
from functools import cache, cached_property, partial
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

from torch import nn

from torchtdhl.usercode.attributes import described
from torchtdhl.usercode.edits.digests import bytecode_digest, digest_of, source_digest
from torchtdhl.usercode.edits.sources import is_tracked

# Code in these is known by its name alone. That includes the package's untracked parts, which
# the modules and the kernels share.
_LIBRARIES = {*sys.stdlib_module_names, "torch", "numpy", "scipy", "pydantic", "torchtdhl"}


class _Blank(NamedTuple):
    pass


def fingerprint(code: Any) -> str:
    """Of a class, a function, or a list of functions."""
    describer = _Describer()
    if isinstance(code, type):
        return digest_of(describer.describe_class(code))
    return digest_of(describer.describe(code))


@cache
def is_library(module_name: str) -> bool:
    return module_name.partition(".")[0] in _LIBRARIES and not is_tracked(module_name)


class _Describer:
    def __init__(self) -> None:
        self._seen: set[int] = set()

    def describe(self, value: Any) -> str:
        if value is None:
            return "None"
        if isinstance(value, FunctionType):
            return self._describe_function(value)
        if isinstance(value, list | tuple | Mapping) and self._is_new(value):
            items = value.items() if isinstance(value, Mapping) else enumerate(value)
            text = ", ".join(f"{_key_text(key)}: {self.describe(item)}" for key, item in items)
            self._seen.remove(id(value))
            return f"[{text}]"
        if isinstance(value, type):
            # A module is checked on its own, in the agents that have one.
            if issubclass(value, nn.Module) or is_library(value.__module__):
                return value.__name__
            return self.describe_class(value)
        if isinstance(value, property):
            return self.describe([value.fget, value.fset])
        if isinstance(value, cached_property):
            return self.describe(value.func)
        if isinstance(value, partial):
            return self.describe([value.func, value.args, value.keywords])
        if isinstance(value, staticmethod | classmethod | MethodType):
            return self.describe(value.__func__)
        if isinstance(value, ModuleType):
            # Stored fingerprints know the modules of _base/ without that folder.
            return value.__name__.replace("torchtdhl._base.", "torchtdhl.")
        if type(value).__module__ == "torch":
            # Such as a dtype, which `described` does not tell from another.
            return f"{described(value)} {getattr(value, 'dtype', value)}"
        return described(value)

    def describe_class(self, kind: type) -> str:
        if not self._is_new(kind):
            return kind.__name__
        bases = []
        for base in kind.__mro__:
            members = {} if is_library(base.__module__) else _members(base)
            bases.append(f"{base.__name__}{self.describe(members)}")
        return " ".join(bases)

    def _describe_function(self, function: FunctionType) -> str:
        wrapped = _wrapped_by(function)
        if is_library(function.__globals__.get("__name__", "")):
            if isinstance(wrapped, FunctionType):
                return f"decorated({self.describe(wrapped)})"
            return function.__name__
        if not self._is_new(function):
            return function.__name__
        code, captured = source_digest(function.__code__), []
        if code is None:
            code, captured = bytecode_digest(function.__code__), _captured_values(function)
        used = {
            name: function.__globals__[name] for name in code.names if name in function.__globals__
        }
        if not is_tracked(function.__module__ or ""):
            used |= _used_in_other_files(function, code.names, used)
        defaults = [function.__defaults__, function.__kwdefaults__]
        return f"{code.digest}{self.describe([used, defaults, captured, wrapped])}"

    def _is_new(self, value: Any) -> bool:
        is_new = id(value) not in self._seen
        self._seen.add(id(value))
        return is_new


def _key_text(key: Any) -> str:
    # Most keys are places in a list or names, and a run takes many fingerprints.
    if type(key) is int or (type(key) is str and len(key) < 40 and key.isidentifier()):
        return repr(key)
    return described(key)


def _wrapped_by(function: FunctionType) -> Any:
    """IPython's %autoreload renews `__wrapped__`, while a decorator goes on calling the old one."""
    wrapped = getattr(function, "__wrapped__", None)
    if not isinstance(wrapped, FunctionType):
        return wrapped
    for value in _captured_values(function):
        if isinstance(value, FunctionType) and value.__name__ == wrapped.__name__:
            return value
    return wrapped


def _used_in_other_files(
    function: FunctionType, names: tuple[str, ...], used: dict[str, Any]
) -> dict[str, Any]:
    """What a user's function may reach as `helpers.name`, in the user's other files."""
    waiting = [*used.values(), *(sys.modules.get(name) for name in _imports_in(function.__code__))]
    found: dict[str, Any] = {}
    while waiting:
        module = waiting.pop()
        if not isinstance(module, ModuleType) or not is_users_file(module):
            continue
        for name in names:
            if name in vars(module) and (key := f"{module.__name__}.{name}") not in found:
                found[key] = vars(module)[name]
                waiting.append(found[key])
    return found


def _imports_in(code: CodeType) -> list[str]:
    return [step.argval for step in dis.get_instructions(code) if step.opname == "IMPORT_NAME"]


def is_users_file(module: ModuleType) -> bool:
    """An installed library is known by its name alone."""
    place = getattr(module, "__file__", None) or next(iter(getattr(module, "__path__", ())), "")
    is_installed = bool({"site-packages", "dist-packages"} & set(Path(place).parts))
    return bool(place) and not is_installed and module.__name__.partition(".")[0] not in _LIBRARIES


def _members(kind: type) -> dict[str, Any]:
    """What the class's author wrote, without what Python and PyTorch add to a class."""
    fields = getattr(kind, "_fields", ())
    members: dict[str, Any] = {}
    if fields:
        members["fields"] = [fields, getattr(kind, "_field_defaults", None)]
    for name, value in sorted(vars(kind).items()):
        if name.startswith("__") and not isinstance(value, FunctionType):
            continue
        if name.startswith(("___", "__annotate", "_abc_")):
            continue
        if fields and (name in fields or name in vars(_Blank)):
            continue
        members[name] = value
    return members


def _captured_values(function: FunctionType) -> list[Any]:
    values = []
    for cell in function.__closure__ or ():
        try:
            values.append(cell.cell_contents)
        except ValueError:
            continue
    return values
