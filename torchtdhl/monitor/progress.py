"""A progress bar on a terminal, and a line now and then in a log."""

import sys
import time
from contextlib import suppress
from datetime import timedelta
from typing import Self

from tqdm.auto import tqdm

_FIRST_LINE_S, _LONGEST_SILENCE_S = 5.0, 300.0


class Progress:
    def __init__(self, total: int, unit: str, quiet: bool) -> None:
        self._bar = tqdm(total=total, unit=unit, disable=quiet or None, leave=False, smoothing=0.02)
        self.shown = not quiet
        self._total, self._unit, self._done = total, unit, 0
        self._began, self._next_line = time.monotonic(), _FIRST_LINE_S

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with suppress(OSError):
            self._bar.close()

    def advance(self, count: int = 1) -> None:
        """A terminal that has closed is no reason to stop."""
        self._done += count
        elapsed = time.monotonic() - self._began
        with suppress(OSError):
            self._bar.update(count)
            if self.shown and self._bar.disable and elapsed >= self._next_line:
                self._next_line = elapsed + min(elapsed, _LONGEST_SILENCE_S)
                print(
                    f"{self._done:,} of {self._total:,} {self._unit}s "
                    f"({self._done / self._total:.0%}) after {timedelta(seconds=round(elapsed))}",
                    file=sys.stderr,
                    flush=True,
                )
