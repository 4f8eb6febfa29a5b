"""How kernels are compiled and cached."""

import hashlib
import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from platformdirs import user_cache_dir


def _cache_folder() -> str:
    # Numba notices a change only in an entry point's own file, not in the kernels it calls.
    package = Path(__file__).parents[2]
    sources = [*Path(__file__).parent.glob("*.py"), package / "a2c" / "rollout.py"]
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sorted(sources)))
    root = os.environ.get("NUMBA_CACHE_DIR") or user_cache_dir("torchtdhl")
    return os.path.join(root, f"kernels-{digest.hexdigest()[:16]}")


def kernel(function: Callable[..., Any]) -> Any:
    """Kernels allocate nothing, so they do without reference counts.

    There is no fastmath: NaN has to reach the check for divergence.
    """
    return numba.njit(function, nogil=True, error_model="numpy", _nrt=False)


def entry_point(function: Callable[..., Any]) -> Any:
    """A kernel that is cached on disk. With nowhere to write, it is compiled at each start."""
    compiled = kernel(function)
    previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, _cache_folder()
    try:
        with suppress(RuntimeError):
            compiled.enable_caching()
    finally:
        numba.config.CACHE_DIR = previous
    return compiled
