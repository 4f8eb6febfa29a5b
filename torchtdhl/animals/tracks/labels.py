"""The words that labs use for who and when a trial was, and the values that they may take."""

import re
from contextlib import suppress
from datetime import date
from typing import Any
from unicodedata import normalize

from torchtdhl.animals.tracks.cells import LOST
from torchtdhl.animals.tracks.columns import squash
from torchtdhl.errors import InputError

# A session is a number. Until sessions are numbered, it may be a tuple that gives their order.
Labels = dict[str, Any]
TEXT, WHOLE = ("animal", "group", "stage"), ("session", "trial", "cue", "probe")
REAL = ("reward", "goal_x", "goal_y")
LABELS = ("file", *TEXT, *WHOLE, *REAL)
TRUTH_VALUES = {"yes": "1", "y": "1", "true": "1", "x": "1", "no": "0", "n": "0", "false": "0"}
# Each word may be followed by one of _ENDINGS, as in "Mouse ID" or "Trial no."
_OTHER_WORDS = {
    "file": ("track", "trackfile", "path", "video"),
    "animal": ("mouse", "rat", "subject", "id", "targetid", "eartag"),
    "group": ("genotype", "treatment", "condition"),
    "session": ("day", "date"),
}
# These may mean something else, so they give way to any other column with the same meaning.
_VAGUE = ("id", "condition", "path", "video", "videoname", "track", "trackid", "fileid", "date")
_ENDINGS = ("", "id", "no", "nr", "num", "number", "name")
_MEANINGS = {
    squash(word) + ending: label
    for label in LABELS
    for word in (label, *_OTHER_WORDS.get(label, ()))
    for ending in _ENDINGS
}
_INVISIBLE = re.compile("[\u00ad\u200b\u200e\u200f\u2060\ufeff]")


def label_named(title: str) -> str | None:
    return _MEANINGS.get(squash(title))


def label_columns(titles: list[str]) -> dict[int, str]:
    """The label that each column could hold, by its place."""
    return {index: label for index, title in enumerate(titles) if (label := label_named(title))}


def is_vague(title: str) -> bool:
    return squash(title) in _VAGUE


def is_probe_word(cell: str) -> bool:
    return bool(re.fullmatch(r"probe(trial|test|day)?\d*", squash(cell)))


def is_yes_or_no(cell: str) -> bool:
    return cell.lower() in (*TRUTH_VALUES, *LOST, "0", "1", "0.0", "1.0") or is_probe_word(cell)


def day_after(day: int) -> Labels:
    """For a day that is only called Probe. It stays in the stage of the day before."""
    return {"session": day + 1, "follows_day": day}


def name_key(name: str) -> str:
    """Equal for names that differ only in capitals and spaces."""
    return "".join(normalize("NFKC", name).casefold().split())


def label_value(label: str, cell: str, where: str) -> Any:
    """`where` begins the message, if the cell cannot be such a label."""
    if label == "file":
        return normalize("NFC", cell)
    if label in TEXT:
        return " ".join(_INVISIBLE.sub("", normalize("NFC", cell)).split())
    text = cell.lower().replace(",", ".").replace("−", "-")
    if label == "probe":
        text = "1" if is_probe_word(text) else TRUTH_VALUES.get(text, text)
    if label == "session" and re.match(r"\d{4}-\d\d-\d\d", text):
        with suppress(ValueError):
            return (date.fromisoformat(text[:10]).toordinal(),)
    if label in ("session", "trial"):
        text = re.sub(r"^(day|d|session|s|trial|t)[\s_]*", "", text)
    if re.fullmatch(r"[-+]?\d*\.?\d+\.?(e[-+]?\d{1,2})?", text):
        number = float(text)
        if label in REAL:
            return number
        if number.is_integer() and 0 <= number < 1e9:
            return int(number)
    wanted = "a whole number" if label in WHOLE else "a number"
    raise InputError(f"{where} has {label} = {cell!r}, which should be {wanted}.")
