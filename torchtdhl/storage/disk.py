"""Writes that leave either the old file or the new one, and locks on folders."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from torchtdhl.errors import InputError, StorageError

_LOCK = ".lock"
_PARTIAL = ".partial"


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Name the file in any failure to write it."""
    try:
        yield
    except OSError as error:
        raise StorageError(
            f"Cannot write {path}: {error.strerror or error}. What was saved before is intact."
        ) from error


def write_atomically(path: Path, data: bytes, keep_old_as: Path | None = None) -> None:
    partial = path.with_name(path.name + _PARTIAL)
    try:
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            with partial.open("wb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            if keep_old_as is not None and path.exists():
                path.replace(keep_old_as)
            partial.replace(path)
    finally:
        with suppress(OSError):
            partial.unlink()


def is_unused(folder: Path) -> bool:
    """Missing, empty, or left by a process that was killed before it stored anything."""
    if not os.path.lexists(folder):
        return True
    return os.path.isdir(folder) and all(
        name == _LOCK or name.endswith(_PARTIAL) for name in os.listdir(folder)
    )


def check_unused(folder: Path) -> None:
    if not is_unused(folder):
        raise InputError(
            f"out = {str(folder)!r} is in use: it should be a new or empty folder. "
            "To continue a run or sweep that is stored there, use `torchtdhl resume`."
        )


@contextmanager
def lock_folder(folder: Path) -> Iterator[None]:
    """Create and lock a folder. The operating system frees the lock if the process dies."""
    lock = FileLock(folder / _LOCK, timeout=0, thread_local=False)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise InputError(f"Another process is working in {folder}.") from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot write in {folder}: {reason}.") from None
    try:
        yield
    finally:
        lock.release()
