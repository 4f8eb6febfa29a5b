"""What a folder holds, and where new results go."""

import itertools
import os
import time
from contextlib import suppress
from pathlib import Path

from torchtdhl._base.text import for_file_name
from torchtdhl.errors import InputError
from torchtdhl.storage.disk import check_unused, writing
from torchtdhl.storage.tables import check_parquet

PathLike = str | os.PathLike[str]
SWEEP, FIT, ANIMALS = "sweep.toml", "fit.toml", "animals.csv"


def is_sweep(folder: Path) -> bool:
    return (folder / SWEEP).is_file()


def is_fit(folder: Path) -> bool:
    """A user may keep a fit file of that name in any folder, but not beside these animals."""
    return (folder / FIT).is_file() and (folder / ANIMALS).is_file()


def as_folder(path: PathLike, name: str = "out") -> Path:
    if not isinstance(path, str | os.PathLike) or not os.fspath(path) or "\0" in os.fspath(path):
        raise InputError(f"{name} = {path!r}: should be the path of a folder.")
    return Path(os.path.abspath(os.path.expanduser(path)))


def new_folder(out: PathLike | None, label: str) -> Path:
    """`out` if it is free, or else a dated folder under runs/, for `claim`. It is not created."""
    if out is None:
        return as_folder(f"runs/{for_file_name(label)}-{time.strftime('%Y%m%d-%H%M%S')}")
    check_unused(as_folder(out))
    return as_folder(out)


def claim(dated: Path) -> Path:
    """Create the folder, or the first free one of NAME-2, NAME-3 and so on.

    Of all the processes that try to make a folder, exactly one succeeds.
    """
    with writing(dated):
        dated.parent.mkdir(parents=True, exist_ok=True)
        for copy in itertools.count(1):
            folder = dated if copy == 1 else dated.with_name(f"{dated.name}-{copy}")
            with suppress(FileExistsError):
                folder.mkdir()
                break
    return folder


def new_file(out: PathLike, *suffixes: str) -> Path:
    path = as_folder(out)
    if path.suffix.lower() not in suffixes:
        raise InputError(f"out = {str(out)!r}: should end in {' or '.join(suffixes)}.")
    if os.path.lexists(path):
        raise InputError(f"out = {str(out)!r} exists already, and is never overwritten.")
    if path.suffix.lower() == ".parquet":
        check_parquet()
    return path
