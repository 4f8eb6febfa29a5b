"""The words that labs use for who and when a trial was, and the values that they may take."""

import re
from typing import Any
from unicodedata import normalize

from torchtdhl.animals.tracks.columns import squash
from torchtdhl.errors import InputError

TEXT, WHOLE = ("animal", "group", "stage"), ("session", "trial", "cue", "probe")
REAL = ("reward", "goal_x", "goal_y")
LABELS = ("file", *TEXT, *WHOLE, *REAL)
# Each word may be followed by one of _ENDINGS, as in "Mouse ID" or "Trial no."
_OTHER_WORDS = {
    "file": ("track", "trackfile", "path", "video"),
    "animal": ("mouse", "rat", "subject", "id"),
    "group": ("genotype", "treatment", "condition"),
    "session": ("day",),
}
# These may mean something else, so they give way to any other column with the same meaning.
_VAGUE = ("id", "condition", "path", "video", "videoname", "track", "trackid", "fileid")
_ENDINGS = ("", "id", "no", "nr", "num", "number", "name")
_MEANINGS = {
    squash(word) + ending: label
    for label in LABELS
    for word in (label, *_OTHER_WORDS.get(label, ()))
    for ending in _ENDINGS
}


def label_columns(titles: list[str]) -> dict[int, str]:
    """The label that each column could hold, by its place."""
    return {
        index: _MEANINGS[squash(title)]
        for index, title in enumerate(titles)
        if squash(title) in _MEANINGS
    }


def is_vague(title: str) -> bool:
    return squash(title) in _VAGUE


def label_value(label: str, cell: str, where: str) -> Any:
    """`where` begins the message, if the cell cannot be such a label."""
    if label in ("file", *TEXT):
        return normalize("NFC", cell)
    text = cell.lower().replace(",", ".").replace("−", "-")
    if label == "probe":
        text = {"yes": "1", "true": "1", "no": "0", "false": "0"}.get(text, text)
    if label in ("session", "trial"):
        text = re.sub(r"^(day|d|session|s|trial|t)[ _]*", "", text)
    if re.fullmatch(r"[-+]?\d*\.?\d+\.?(e[-+]?\d{1,2})?", text):
        number = float(text)
        if label in REAL:
            return number
        if number.is_integer() and 0 <= number < 1e9:
            return int(number)
    wanted = "a whole number" if label in WHOLE else "a number"
    raise InputError(f"{where} has {label} = {cell!r}, which should be {wanted}.")
