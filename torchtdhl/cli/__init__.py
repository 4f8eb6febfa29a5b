"""The command line: arguments in, one call, messages out."""

import io
import logging
import os
import sys
from contextlib import suppress
from typing import NoReturn

from torchtdhl.errors import InputError, StorageError
from torchtdhl.scheduling.interrupts import exiting_after_a_stop

BAD_INPUT, FAILED, INTERRUPTED = 2, 1, 130


def main(arguments: list[str] | None = None) -> NoReturn:
    from torchtdhl.cli.commands import parse

    if isinstance(sys.stdout, io.TextIOWrapper):
        # Messages hold Greek letters, which a legacy code page lacks.
        sys.stdout.reconfigure(errors="replace")
    logging.basicConfig(format="%(message)s")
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
