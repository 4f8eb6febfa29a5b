"""Users' text, made safe for the places where it is shown."""

import re

# A spreadsheet runs a cell that starts with one of these as a formula.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")


def for_file_name(text: str, length: int = 60) -> str:
    plain = re.sub(r"[^\w.=+-]+", "-", text).encode()[:length].decode(errors="ignore")
    return plain.strip("-.") or "unnamed"


def for_csv(text: str) -> str:
    return f"'{text}" if text.startswith(_FORMULA_STARTS) else text


def from_csv(text: str) -> str:
    return text.removeprefix("'")


def for_figure(text: str) -> str:
    """Matplotlib reads text between dollar signs as mathematics."""
    return text.replace("$", r"\$")


def for_markdown(text: str) -> str:
    """An indented block is shown as it is, whatever it holds."""
    return "\n".join(f"    {line}" for line in text.splitlines())


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def duration(seconds: float) -> str:
    """For an estimate, such as "40 minutes"."""
    if seconds < 90:
        return counted(round(seconds), "second")
    if seconds < 90 * 60:
        return counted(round(seconds / 60), "minute")
    return counted(round(seconds / 3600), "hour")
