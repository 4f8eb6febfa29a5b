"""The errors that carry a message for the user."""


class InputError(ValueError):
    """A setting, file or folder that cannot be used. Raised before any work starts."""


class StorageError(OSError):
    """A file that could not be written or read back."""


class Interrupted(KeyboardInterrupt):
    """Work stopped by Ctrl-C or a signal, after saving. The message says how to resume."""
