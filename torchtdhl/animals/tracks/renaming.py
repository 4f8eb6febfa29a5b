"""Give a table's columns the names that a user asked for."""

import re

from torchtdhl.animals.tracks.columns import squash
from torchtdhl.animals.tracks.reading import FileReport, Reading

IGNORE = "ignore"
_UNIT = re.compile(r"\s*[(\[][^()\[\]]*[)\]]|\s*%")


def renamed(titles: list[str], reading: Reading, report: FileReport | None = None) -> list[str]:
    if not reading.rename:
        return titles
    used = set() if report is None else report.renamed
    return [_renamed(title, reading.rename, used) for title in titles]


def _renamed(title: str, new_names: dict[str, str], used: set[str]) -> str:
    """A title keeps its unit, unless the new name has one in brackets."""
    for spelling in (title, _UNIT.sub("", title)):
        for old, new in new_names.items():
            if squash(old) == squash(spelling) and (squash(old) or old == title):
                used.add(old)
                if new == IGNORE:
                    return ""
                return new if _UNIT.search(new) else new + "".join(_UNIT.findall(title))
    if re.search(r"\d", title):
        # In a wide table, the name is part of many titles, as Tag is of `Tag 1`.
        for old, new in new_names.items():
            word = re.compile(rf"(?<![^\W\d_]){re.escape(old)}(?![^\W\d_])", re.IGNORECASE)
            if word.search(title):
                used.add(old)
                title = "" if new == IGNORE else f" {new} ".join(word.split(title)).strip()
    return title
