"""Notice what a module's Python does besides computing with tensors.

Generated code and a CUDA graph repeat one call's tensor operators and none of its Python. That is
right only if the call leaves all of Python's state as it was, and asks the outside world nothing.
"""

import dis
import gc
import hashlib
import logging
import random
import sys
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from types import CodeType, FrameType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchtdhl.usercode.attributes import OF_EVERY_MODULE
from torchtdhl.usercode.edits.fingerprint import is_library

# A call into one of these acts only on its arguments.
_PURE_PACKAGES = {
    *("torch", "torchtdhl", "numpy", "math", "cmath", "operator", "functools", "itertools"),
    *("builtins", "collections", "collections_abc", "contextlib", "copy", "dataclasses", "enum"),
    *("abc", "numbers", "typing", "warnings", "weakref", "weakrefset"),
}
_IMPURE_BUILTINS = {"print", "open", "input", "exec", "eval", "globals", "id", "breakpoint"}
# An import, and the tracer at its work.
_NOT_THE_MODULES = ("_find_and_load", "_handle_fromlist", "__torch_dispatch__")
_PLAIN_VALUES = (int, float, complex, str, bytes, type(None))
_MOST_OBJECTS = 100_000

# By its path, each object that can be reached, and what tells whether it is still the same.
Snapshot = dict[str, tuple[Any, Any]]


class _UncheckableError(Exception):
    pass


class SideEffects:
    """A context around calls of a module. `first` then completes "it …", or is None."""

    def __init__(self, module: nn.Module) -> None:
        self.first: str | None = None
        self._module = module
        self._watched: list[tuple[str, Mapping[str, Any], Iterable[str], Snapshot]] = []
        self._seen_code: set[CodeType] = set()
        self._skipped_call: FrameType | None = None

    def __enter__(self) -> "SideEffects":
        self._watch("", {"self": self._module}, ["self"])
        self._generators = _global_generators()
        # The collector could run anybody's code in the middle of the module's.
        self._collected, self._profiler = gc.isenabled(), sys.getprofile()
        gc.disable()
        sys.setprofile(self._on_event)
        return self

    def __exit__(self, *_: object) -> None:
        sys.setprofile(self._profiler if callable(self._profiler) else None)
        # cProfile cannot be handed back by `setprofile`.
        if restart_profiler := getattr(self._profiler, "enable", None):
            restart_profiler()
        if self._collected:
            gc.enable()
        if _global_generators() != self._generators:
            self.first = "draws from Python's or NumPy's generator, and not from torch's"
        for kind, namespace, names, before in self._watched:
            now = self._snapshot(namespace, names)
            for path in [*now, *before]:
                if path not in now or path not in before or now[path][1] != before[path][1]:
                    self._found(f"changes {_named(kind, path)}")
                    return

    def outside_state(self) -> object:
        """After the calls: the Python that they could read. It equals itself while that stays."""
        roots: dict[str, Any] = {}
        for index, (kind, namespace, names, _) in enumerate(self._watched):
            if kind == "global":
                roots |= {f"{index} {name}": namespace.get(name) for name in names}
        for path, module in self._module.named_modules():
            roots[path] = type(module)
            for name, value in vars(module).items():
                # The package's own objects do not change between trials.
                is_container = isinstance(value, list | dict | np.ndarray | FunctionType)
                if name not in OF_EVERY_MODULE and (
                    is_container or not is_library(type(value).__module__)
                ):
                    roots[f"{path}.{name}"] = value
        try:
            return {path: token for path, (_, token) in _snapshot(roots).items()}
        except _UncheckableError:
            return object()

    def _found(self, effect: str) -> None:
        self.first = self.first or effect

    def _watch(self, kind: str, namespace: Mapping[str, Any], names: Iterable[str]) -> None:
        self._watched.append((kind, namespace, names, self._snapshot(namespace, names)))

    def _snapshot(self, namespace: Mapping[str, Any], names: Iterable[str]) -> Snapshot:
        try:
            return _snapshot({name: namespace[name] for name in names if name in namespace})
        except _UncheckableError as error:
            self._found(str(error))
            return {}

    def _on_event(self, frame: FrameType, event: str, function: Any) -> None:
        if self._skipped_call is not None:
            if event == "return" and frame is self._skipped_call:
                self._skipped_call = None
        elif event == "call" and frame.f_code.co_name in _NOT_THE_MODULES:
            self._skipped_call = frame
        elif event == "c_call" and not is_library(_module_of(frame)):
            self._note_call(_home_of(function), function.__name__)
        elif event == "call" and is_library(_module_of(frame)):
            if frame.f_back is not None and not is_library(_module_of(frame.f_back)):
                self._note_call(_module_of(frame), frame.f_code.co_name)
        elif event == "call" and frame.f_code not in self._seen_code:
            self._seen_code.add(frame.f_code)
            self._watch("global", frame.f_globals, _operands(frame.f_code, "_GLOBAL"))
            self._watch("global", sys.modules, _operands(frame.f_code, "IMPORT_NAME"))

    def _note_call(self, module_name: str, name: str) -> None:
        package = module_name.partition(".")[0].lstrip("_")
        if package == "builtins" and name in _IMPURE_BUILTINS:
            self._found(f"calls {name}")
        elif package not in _PURE_PACKAGES:
            self._found(f"calls {package}.{name}")


def _global_generators() -> str:
    return repr((random.getstate(), np.random.get_state()))  # noqa: NPY002


def _named(kind: str, path: str) -> str:
    if "'s variable " in path:
        return "the variable " + path.rpartition("'s variable ")[2]
    if kind:
        return f"the {kind} {path}"
    return f"the plain attribute {path.removeprefix('self.')}"


def _module_of(frame: FrameType) -> str:
    return frame.f_globals.get("__name__") or ""


def _home_of(builtin: Any) -> str:
    """The module of a function that is written in C, or of the class whose method it is."""
    owner = getattr(builtin, "__self__", None)
    if owner is None or isinstance(owner, ModuleType):
        return builtin.__module__ or getattr(owner, "__name__", "builtins")
    classes = (owner if isinstance(owner, type) else type(owner)).__mro__
    return next((kind.__module__ for kind in classes if builtin.__name__ in vars(kind)), "builtins")


def _operands(code: CodeType, ending: str) -> list[str]:
    """The names in the instructions of one kind."""
    instructions = dis.get_instructions(code)
    return sorted({step.argval for step in instructions if step.opname.endswith(ending)})


def _snapshot(roots: dict[str, Any]) -> Snapshot:
    snapshot: Snapshot = {}
    waiting, seen = deque(roots.items()), set()
    while waiting:
        path, value = waiting.popleft()
        snapshot[path] = (value, _token(value))
        if isinstance(value, _PLAIN_VALUES) or id(value) in seen:
            continue
        if isinstance(value, Iterator | torch.jit.ScriptModule | torch.jit.ScriptFunction):
            raise _UncheckableError(f"keeps {path}, whose state cannot be checked")
        seen.add(id(value))
        waiting.extend((path + step, inner) for step, inner in _contents(value))
        if len(snapshot) + len(waiting) > _MOST_OBJECTS:
            raise _UncheckableError(f"keeps too much in {path} to check that none of it changes")
    return snapshot


def _token(value: Any) -> Any:
    if isinstance(value, _PLAIN_VALUES):
        return repr(value)
    if isinstance(value, np.random.Generator):
        return repr(value.bit_generator.state)
    if isinstance(value, np.random.RandomState):
        return repr(value.get_state())
    # Arrays, and whatever else is a block of memory.
    with suppress(TypeError, ValueError, BufferError):
        return id(value), hashlib.sha256(memoryview(value).tobytes()).digest()
    return id(value)


def _contents(value: Any) -> Iterator[tuple[str, Any]]:
    """What an object holds, each with the step of a path that leads to it."""
    if isinstance(value, Tensor | logging.Logger):
        return
    if isinstance(value, ModuleType | type):
        yield from _members(value)
        return
    if isinstance(value, dict):
        yield from ((f"[{key!r}]", item) for key, item in value.items())
    elif isinstance(value, list | tuple | deque | set | frozenset):
        yield from ((f"[{index}]", item) for index, item in enumerate(value))
    elif isinstance(value, FunctionType) and is_library(value.__globals__.get("__name__", "")):
        # What a library's decorator keeps is its own affair.
        yield ".__wrapped__", getattr(value, "__wrapped__", None)
        return
    elif isinstance(value, FunctionType):
        for name, cell in zip(value.__code__.co_freevars, value.__closure__ or (), strict=True):
            with suppress(ValueError):
                yield f"'s variable {name}", cell.cell_contents
        yield from (("'s defaults", value.__defaults__), ("'s keywords", value.__kwdefaults__))
    elif isinstance(value, MethodType | staticmethod | classmethod):
        yield from ((".__func__", value.__func__), (".__self__", getattr(value, "__self__", None)))
    elif isinstance(value, partial):
        yield from ((".func", value.func), (".args", value.args), (".keywords", value.keywords))
    attributes = dict(getattr(value, "__dict__", {}))
    for name in getattr(type(value), "__slots__", ()):
        attributes[name] = getattr(value, name, None)
    if isinstance(value, nn.Module):
        # Tensors are followed by whoever repeats the operators.
        del attributes["_buffers"], attributes["_parameters"]
        attributes |= attributes.pop("_modules")
    yield from ((f".{name}", item) for name, item in attributes.items())
    if not is_library(type(value).__module__):
        yield ".__class__", type(value)


def _members(owner: ModuleType | type) -> Iterator[tuple[str, Any]]:
    """Of a user's class, or of a user's file but for its code, which is watched when it runs."""
    if isinstance(owner, type):
        for kind in owner.__mro__:
            if not is_library(kind.__module__):
                members = vars(kind).items()
                yield from ((f".{name}", item) for name, item in members if name[:2] != "__")
    elif not is_library(owner.__name__):
        for name, item in vars(owner).items():
            if name[:2] != "__" and not isinstance(item, ModuleType | FunctionType):
                yield f".{name}", item
