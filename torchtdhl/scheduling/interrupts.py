"""Turn Ctrl-C and SIGTERM into a request to stop."""

import shlex
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def resume_command(folder: Path, scheduler: object) -> str:
    cluster = f" --scheduler {shlex.quote(scheduler)}" if isinstance(scheduler, str) else ""
    return f"torchtdhl resume {quoted(folder)}{cluster}"


def quoted(folder: Path) -> str:
    """A path to paste into a shell."""
    here = Path.cwd()
    text = str(folder.relative_to(here) if folder.is_relative_to(here) else folder)
    return shlex.quote(f"./{text}" if text.startswith("-") else text)


@contextmanager
def stop_requests() -> Iterator[threading.Event]:
    """The first signal sets the event. A second one acts as it usually would."""
    requested = threading.Event()
    if threading.current_thread() is not threading.main_thread():
        yield requested
        return
    before = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}

    def restore() -> None:
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def on_signal(*_: object) -> None:
        requested.set()
        restore()

    for number in before:
        signal.signal(number, on_signal)
    try:
        yield requested
    finally:
        restore()
