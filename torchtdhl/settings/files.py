"""Read TOML the way people save it."""

import codecs
import re
import tomllib
from pathlib import Path
from typing import Any

from torchtdhl.errors import InputError

MAX_FILE_BYTES = 1_000_000
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_UNDECODED = "\ufffd"


def read_toml(path: Path, max_bytes: int = MAX_FILE_BYTES) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            raw = file.read(max_bytes + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if len(raw) > max_bytes:
        raise InputError(f"{path} is over the limit of {max_bytes / 1e6:g} MB for settings.")
    lines = re.split(r"\r+\n|\r|\n", decode(raw).rstrip("\x1a\0"))
    try:
        table = tomllib.loads("\n".join(lines) + "\n")
    except RecursionError:
        raise InputError(f"{path} nests lists or tables too deeply.") from None
    except ValueError as error:
        raise InputError(f"{path} is not valid TOML: {error}{_quote(lines, error)}") from None
    if _UNDECODED in repr(table):
        # Harmless in a comment, but in a value the code page would be a guess.
        line = next((n for n, text in enumerate(lines, 1) if _UNDECODED in text.split("#")[0]), 1)
        raise InputError(f"{path}, line {line}: this text is not UTF-8. Save the file as UTF-8.")
    return table


def decode(raw: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding, errors="replace").lstrip("\ufeff")
    if b"\0" in raw[:2]:
        return raw.decode("utf-16-be" if raw[0] == 0 else "utf-16-le", errors="replace")
    return raw.decode("utf-8", errors="replace")


def _quote(lines: list[str], error: ValueError) -> str:
    found = re.search(r"line (\d+)", str(error))
    number = min(int(found[1]), len(lines)) if found else len(lines)
    while number > 1 and not lines[number - 1].strip():
        number -= 1
    line = lines[number - 1].strip()[:100]
    hint = ""
    if re.search("[“”‘’„\u00a0−–]", line):
        hint = " Use plain quotes, spaces and minus signs."
    elif re.search(r"=\s*-?\d+,\d", line):
        hint = " Write numbers with a decimal point and no thousands separator."
    elif re.search(r"=\s*(True|False|TRUE|FALSE)\b", line):
        hint = " Write true and false in lower case."
    elif re.search(r'".*\\.*"', line):
        hint = " Put a path with backslashes in single quotes."
    elif re.search(r"=\s*(?!true|false)\w*[a-df-zA-DF-Z]\w*\s*(#|$)", line):
        hint = " Put text in quotes, and give numbers without units."
    return f". Line {number} reads {line!r}.{hint}"
