"""Turn Ctrl-C, and the signals of launchers, terminals and clusters, into a request to stop."""

import re
import shlex
import signal
import sys
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchtdhl.usercode.model_file import flag_for

if TYPE_CHECKING:
    from torchtdhl.options.conditions import Condition

# A launcher that passes on the terminal's Ctrl-C repeats it sooner than a person can.
_ECHO_S = 0.05
_exit_follows_a_stop = False


def resume_command(folder: Path, scheduler: object, conditions: Iterable["Condition"]) -> str:
    """Only Python can pass a user's modules again, or a model that came from no file."""
    parts = [item for condition in conditions for item in condition.parts.items()]
    flags = {flag_for(part) for _, part in parts}
    if None in flags or len(flags) > 1:
        names = " and ".join(dict.fromkeys(name for name, _ in parts))
        return f"torchtdhl.resume({str(folder)!r}), with your {names}"
    words = [f"--model {_shell_word(flag)}" for flag in flags if flag]
    if isinstance(scheduler, str):
        words.append(f"--scheduler {_shell_word(scheduler)}")
    return " ".join(["torchtdhl resume", quoted(folder), *words])


def quoted(folder: Path) -> str:
    """A path to paste into a shell."""
    here = Path.cwd()
    text = str(folder.relative_to(here) if folder.is_relative_to(here) else folder)
    return _shell_word(f"./{text}" if text.startswith("-") else text)


def _shell_word(text: str) -> str:
    if sys.platform != "win32":
        return shlex.quote(text)
    return text if re.fullmatch(r"[\w.:/\\-]+", text) else f'"{text}"'


@contextmanager
def exiting_after_a_stop() -> Iterator[None]:
    """For the command line, which no repeated signal should end before it says how to resume."""
    global _exit_follows_a_stop
    _exit_follows_a_stop = True
    try:
        yield
    finally:
        _exit_follows_a_stop = False


def _stop_signals() -> list[signal.Signals]:
    """Those that would end the process. Under nohup, or with a handler of the host's, none does."""
    names = ("SIGHUP", "SIGUSR1", "SIGUSR2", "SIGXCPU", "SIGBREAK")
    others = [getattr(signal, name) for name in names if hasattr(signal, name)]
    fatal = [number for number in others if signal.getsignal(number) == signal.SIG_DFL]
    return [signal.SIGINT, signal.SIGTERM, *fatal]


@contextmanager
def stop_requests() -> Iterator[threading.Event]:
    """Any such signal sets the event. Only a second Ctrl-C stops at once."""
    requested = threading.Event()
    if threading.current_thread() is not threading.main_thread():
        yield requested
        return
    before = {number: signal.getsignal(number) for number in _stop_signals()}
    received: dict[int, float] = {}

    def on_signal(number: int, _: Any) -> None:
        first, now = not received, time.monotonic()
        if number == signal.SIGINT and now - received.get(number, now) > _ECHO_S:
            raise KeyboardInterrupt
        received.setdefault(number, now)
        # Setting takes a lock, which a handler that interrupts this one would wait on for ever.
        if first:
            requested.set()

    for number in before:
        signal.signal(number, on_signal)
    try:
        yield requested
    finally:
        if not (received and _exit_follows_a_stop):
            for number, handler in before.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)
