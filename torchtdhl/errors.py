"""The errors and warnings that carry a message for the user."""

import logging
from functools import cache


class InputError(ValueError):
    """A setting, file or folder that cannot be used. Raised before any work starts."""


class StorageError(OSError):
    """A file that could not be written or read back."""


class Interrupted(KeyboardInterrupt):
    """Work stopped by Ctrl-C or a signal, after saving. The message says how to resume."""


@cache
def warn_once(message: str) -> None:
    """For what every job of a run, or every run of a sweep, would otherwise repeat."""
    logging.getLogger("torchtdhl").warning("%s", message)


def first_line(error: BaseException) -> str:
    return f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0][:200]}"
