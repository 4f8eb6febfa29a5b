"""Where in the user's code the step is."""

import sys
from pathlib import Path
from types import FrameType

from torchtdhl.usercode.edits.fingerprint import is_library


def users_line() -> str:
    """Such as "fields.py, line 12". An edited file of circuit/ or world/ counts as the user's."""
    frame: FrameType | None = sys._getframe()
    while frame is not None:
        if not is_library(frame.f_globals.get("__name__") or ""):
            return f"{Path(frame.f_code.co_filename).name}, line {frame.f_lineno}"
        frame = frame.f_back
    return "an unknown line"
