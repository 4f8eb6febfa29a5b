"""Where new results go."""

import itertools
import os
import time
from pathlib import Path

from torchtdhl.errors import InputError
from torchtdhl.storage.disk import check_unused
from torchtdhl.text import for_file_name

PathLike = str | os.PathLike[str]


def as_folder(path: PathLike, name: str = "out") -> Path:
    if not isinstance(path, str | os.PathLike) or not os.fspath(path) or "\0" in os.fspath(path):
        raise InputError(f"{name} = {path!r}: should be the path of a folder.")
    return Path(os.path.abspath(os.path.expanduser(path)))


def new_folder(out: PathLike | None, label: str) -> Path:
    """`out` if it is free, or else by default a dated folder under runs/. It is not created."""
    if out is not None:
        check_unused(as_folder(out))
        return as_folder(out)
    stem = f"runs/{for_file_name(label)}-{time.strftime('%Y%m%d-%H%M%S')}"
    names = itertools.chain([stem], (f"{stem}-{copy}" for copy in itertools.count(2)))
    return as_folder(next(name for name in names if not os.path.lexists(name)))
