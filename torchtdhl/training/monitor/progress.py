"""A progress bar on a terminal, and a line now and then in a log."""

import sys
import time
import warnings
from contextlib import suppress
from datetime import timedelta
from typing import Self

from tqdm import TqdmWarning

# In a notebook without ipywidgets, tqdm warns that it has no bar. We then print lines instead.
with warnings.catch_warnings(action="ignore", category=TqdmWarning):
    from tqdm.auto import tqdm

_FIRST_LINE_S, _LONGEST_SILENCE_S = 5.0, 300.0


class Progress:
    def __init__(self, total: int, unit: str, quiet: bool) -> None:
        self._bar = tqdm(total=total, unit=unit, disable=quiet or None, leave=False, smoothing=0.02)
        self.shown = not quiet
        self._total, self._unit, self._done = total, unit, 0
        self._began, self._next_line = time.monotonic(), _FIRST_LINE_S
        # The time and the count from which the pace is taken: the last line's, or the first work's.
        self._pace_from = (0.0, 0)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with suppress(OSError):
            self._bar.close()

    def advance(self, count: int = 1) -> None:
        """A terminal that has closed is no reason to stop."""
        is_first = self._done == 0
        self._done += count
        elapsed = time.monotonic() - self._began
        if is_first:
            # What came before was compiling, or work that an earlier run had stored.
            self._pace_from = elapsed, self._done
            self._next_line = elapsed + _FIRST_LINE_S
        with suppress(OSError):
            self._bar.update(count)
            has_pace = self._done > self._pace_from[1]
            if self.shown and self._bar.disable and has_pace and elapsed >= self._next_line:
                self._next_line = elapsed + min(elapsed, _LONGEST_SILENCE_S)
                print(self._line(elapsed), file=sys.stderr, flush=True)

    def _line(self, elapsed: float) -> str:
        then, done_then = self._pace_from
        seconds_each = (elapsed - then) / (self._done - done_then)
        left = timedelta(seconds=round((self._total - self._done) * seconds_each))
        self._pace_from = elapsed, self._done
        return (
            f"{self._done:,} of {self._total:,} {self._unit}s ({self._done / self._total:.0%}) "
            f"after {timedelta(seconds=round(elapsed))}, about {left} left"
        )
