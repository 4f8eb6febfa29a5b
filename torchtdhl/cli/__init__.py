"""The command line: arguments in, one call, messages out."""

import atexit
import gc
import io
import logging
import os
import sys
from contextlib import suppress
from typing import NoReturn

from torchtdhl.errors import InputError, StorageError
from torchtdhl.training.scheduling.interrupts import exiting_after_a_stop

BAD_INPUT, FAILED, INTERRUPTED = 2, 1, 130
_NEW_OBJECTS_PER_COLLECTION = 100_000


def _collect_garbage_rarely() -> None:
    """Searching the libraries' million lasting objects again and again would cost a second."""
    gc.set_threshold(_NEW_OBJECTS_PER_COLLECTION)
    atexit.register(_skip_the_last_collection)


def _skip_the_last_collection() -> None:
    # Triton, which PyTorch loads with its compiler, would list its uncollected objects as leaks.
    if "triton" not in sys.modules:
        gc.freeze()


def main(arguments: list[str] | None = None) -> NoReturn:
    from torchtdhl.cli.commands import parse

    if isinstance(sys.stdout, io.TextIOWrapper):
        # Messages hold Greek letters, which a legacy code page lacks.
        sys.stdout.reconfigure(errors="replace")
    logging.basicConfig(format="%(message)s")
    if arguments is None:
        _collect_garbage_rarely()
    try:
        with exiting_after_a_stop():
            sys.exit(parse(sys.argv[1:] if arguments is None else arguments).run())
    except (InputError, StorageError) as error:
        print(f"torchtdhl: {error}", file=sys.stderr)
        sys.exit(BAD_INPUT if isinstance(error, InputError) else FAILED)
    except BrokenPipeError:
        os._exit(FAILED)
    except KeyboardInterrupt as interruption:
        # The terminal may be gone.
        with suppress(OSError):
            print(str(interruption) or "Stopped.", file=sys.stderr, flush=True)
            sys.stdout.flush()
        # All is saved, and a worker thread may be in the middle of compiling.
        os._exit(INTERRUPTED)
