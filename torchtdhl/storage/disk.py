"""Writes that leave either the old file or the new one, and locks on folders."""

import errno
import logging
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from torchtdhl.errors import InputError, StorageError
from torchtdhl.settings.rate_maps import STORED_PREFIX

log = logging.getLogger("torchtdhl")
_LOCK = ".lock"
_PARTIAL = ".partial"
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL)
# A virus scanner or an indexer holds a new file for a moment.
_RETRIES_S = (0.02, 0.1, 0.3)


class FileInUse(StorageError):
    """Windows cannot replace a file that another program has open."""


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Name the file in any failure to write it."""
    try:
        yield
    except StorageError:
        raise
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
                _replace(path, keep_old_as)
            _replace(partial, path)
    finally:
        with suppress(OSError):
            partial.unlink()


def _replace(source: Path, target: Path) -> None:
    for pause in (0, *_RETRIES_S):
        time.sleep(pause)
        with suppress(PermissionError):
            source.replace(target)
            return
    raise FileInUse(f"Cannot replace {target}: it is open in another program, or protected.")


@contextmanager
def unless_in_use() -> Iterator[None]:
    """For what is derived from the agents' files, and so can be written at any later time."""
    try:
        yield
    except FileInUse as error:
        log.warning("%s Close it; `torchtdhl resume` or `plot` then writes it.", error)


def is_unused(folder: Path) -> bool:
    """Missing, empty, or left by a process that was killed before it stored anything."""
    if not os.path.lexists(folder):
        return True
    return os.path.isdir(folder) and all(
        name == _LOCK or name.endswith(_PARTIAL) or name.startswith(STORED_PREFIX)
        for name in os.listdir(folder)
    )


def check_unused(folder: Path) -> None:
    if not is_unused(folder):
        message = f"out = {str(folder)!r} is in use: it should be a new or empty folder."
        if any(os.path.isfile(folder / name) for name in ("config.toml", "sweep.toml", "fit.toml")):
            message += " To continue the work that is stored there, use `torchtdhl resume`."
        raise InputError(message)


@contextmanager
def lock_folder(folder: Path) -> Iterator[None]:
    """Create and lock a folder. The operating system frees the lock if the process dies."""
    # A lock that is only a file would outlive a killed job, and keep its resume out.
    lock = FileLock(folder / _LOCK, timeout=0, thread_local=False, fallback_to_soft=False)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise InputError(f"Another process is working in {folder}.") from None
    except (OSError, ValueError, NotImplementedError) as error:
        no_locks = isinstance(error, NotImplementedError) or getattr(error, "errno", 0) in _NO_LOCKS
        if not (no_locks and os.path.isdir(folder)):
            reason = getattr(error, "strerror", None) or error
            raise InputError(f"Cannot write in {folder}: {reason}.") from None
        log.warning("The file system of %s has no locks: start no second process in it.", folder)
    try:
        yield
    finally:
        lock.release()
