"""How kernels are compiled and cached."""

import hashlib
import logging
import os
import pickle
import sys
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any

import llvmlite
import numba
from llvmlite.binding import get_host_cpu_name
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps
from numba.extending import register_jitable
from platformdirs import user_cache_dir

from torchtdhl.engines.notices import announce_compiling
from torchtdhl.usercode.attributes import described
from torchtdhl.usercode.edits.digests import bytecode_digest
from torchtdhl.usercode.edits.link import StandIns

log = logging.getLogger("torchtdhl")
# Kernels allocate nothing, so they do without reference counts. There is no fastmath, as NaN has
# to reach the check for divergence.
OPTIONS = {"error_model": "numpy", "_nrt": False}
stands_in_for = StandIns()


@cache
def _sources() -> bytes:
    """A digest of the kernels' own files."""
    package = Path(__file__).parents[2]
    folders = (Path(__file__).parent, package / "engines" / "a2c", package / "settings")
    paths = sorted(path for folder in folders for path in folder.rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).digest()


def _compiled_in(value: Any, seen: set[FunctionType]) -> str:
    """A kernel's code, with that of the kernels it calls and the values of the constants it reads.

    Numba writes a global's value into the machine code, whichever file it comes from.
    """
    value = getattr(value, "py_func", value)
    if not isinstance(value, FunctionType) or not value.__module__.startswith("torchtdhl."):
        return described(value)
    if value in seen:
        return value.__name__
    seen.add(value)
    code = bytecode_digest(value.__code__)
    names = [name for name in code.names if name in value.__globals__]
    return " ".join([code.digest, *(_compiled_in(value.__globals__[name], seen) for name in names)])


class KernelCache(NullCache):
    """A file per kernel, named by all that its machine code depends on, with a digest inside.

    Numba's own cache looks only at an entry point's file, falls back on __pycache__, shares one
    index between CPUs, and raises when a file is damaged or cannot be written.
    """

    def __init__(self, name: str, function: FunctionType) -> None:
        self._name, self._function = name, function

    def _path(self, signature: Any, codegen: Any) -> Path:
        options = {k: v for k, v in os.environ.items() if k.startswith("NUMBA_")}
        root = options.pop("NUMBA_CACHE_DIR", "") or user_cache_dir("torchtdhl")
        versions = (sys.version, numba.__version__, llvmlite.__version__)
        target = (codegen.magic_tuple(), get_host_cpu_name(), sorted(options.items()))
        code = (_sources(), _compiled_in(self._function, set()))
        key = repr((code, self._name, str(signature), versions, target))
        return Path(root, "kernels", hashlib.sha256(key.encode()).hexdigest()[:32])

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            path = self._path(signature, context.codegen())
            stored = path.read_bytes()
            if stored[:32] == _seal(path, stored[32:]):
                return CompileResult._rebuild(context, *pickle.loads(stored[32:]))
        except Exception as error:
            log.debug("Compiling, as the cache cannot be read: %s", error)
        announce_compiling()
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        if result.library.has_dynamic_globals:
            return
        path, payload = self._path(signature, result.codegen), dumps(result._reduce())
        partial = path.with_suffix(f".{uuid.uuid4().hex}")
        with suppress(OSError):
            try:
                path.parent.mkdir(parents=True, exist_ok=True)
                partial.write_bytes(_seal(path, payload) + payload)
                partial.replace(path)
            finally:
                partial.unlink(missing_ok=True)


def _seal(path: Path, payload: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + payload).digest()


def kernel(function: Callable[..., Any]) -> Any:
    """Only other kernels can call it, and they inline it: a call would copy its large tuples."""
    return register_jitable(forceinline=True, **OPTIONS)(function)


def entry_point(function: Any) -> Any:
    """A kernel that Python calls. It is cached on disk, and a bad cache costs a compilation."""
    compiled = numba.njit(function, nogil=True, no_cfunc_wrapper=True, **OPTIONS)
    compiled._cache = KernelCache(f"{function.__module__}.{function.__qualname__}", function)
    return compiled
