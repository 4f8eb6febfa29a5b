"""What a table's columns hold, going by their names. To read another tracker's, add them here."""

import re
from collections import Counter
from functools import lru_cache
from typing import NamedTuple
from unicodedata import normalize

from torchtdhl.animals.tracks.units import METRES, PIXELS, TIME_UNITS
from torchtdhl.errors import InputError

# Every name is without spaces, case or a unit, and each list is in order of preference.
TIMES = ("trialtime", "time", "t", "recordingtime", "timestamp", "timestamps", "seconds")
# Any other column of times has one of these words in its name, or a unit of time, and rises.
TIME_WORDS = {"time", "times", "timestamp", "timestamps", "elapsed", "datetime", "clock"}
FRAMES = (
    *("frame", "frames", "frameidx", "frameindex", "framenum", "framenumber", "frameno"),
    *("frameid", "framecount", "sampleno", "sample"),
)
FRAME_RATES = ("fps", "framerate")
# The x of the point that is read if none is chosen. Its y has the same name, with y for x.
USUAL_X = (
    *("xcenter", "xcentre", "x", "centerx", "centrex", "xposition", "positionx", "posx", "xpos"),
    *("centrepositionx", "centerpositionx", "centroidx", "xcentroid", "roomx"),
)
# A point's confidence has its name, with one of these for x.
CONFIDENCES = ("likelihood", "confidence", "score", "p", "prob", "probability")
# Columns that say whose point a row gives, where a table has several.
WHOSE_ROW = ("arena", "track", "ind", "individual", "bodypart", "keypoint", "node")

_LONGEST_NAME = 100
_UNIT_IN_BRACKETS = re.compile(r"\s*[(\[]\s*([^()\[\]]*?)\s*[)\]]")
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[^\W\dA-Z_]+|\d+")
_SEPARATORS = " _.-#:/"


class Column(NamedTuple):
    """`title` is as the file has it, and `name` is that without its unit."""

    title: str
    name: str
    unit: str

    @property
    def key(self) -> str:
        return squash(self.name)

    @property
    def words(self) -> list[str]:
        return [word.lower() for word in _WORD.findall(self.name)]

    @property
    def time_unit(self) -> str | None:
        """Stated, or part of the name, as in `1msTimeStamp`."""
        spellings = [self.unit] if self.unit else self.words
        return next((TIME_UNITS[word] for word in spellings if word in TIME_UNITS), None)


class TrackedPoint(NamedTuple):
    """The columns of one point. `time` is set if it has a column of times to itself."""

    name: str
    x: int
    y: int
    confidence: int | None = None
    time: int | None = None
    # Its place in USUAL_X.
    preference: int | None = None


@lru_cache(maxsize=4096)
def squash(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())


@lru_cache(maxsize=4096)
def parse_title(title: str) -> Column:
    name = " ".join(normalize("NFKC", title[:_LONGEST_NAME]).split())
    if found := _UNIT_IN_BRACKETS.search(name):
        return Column(title, name[: found.start()] + name[found.end() :], found[1].lower())
    if found := re.fullmatch(r"(.+?)(?:[_ ]in)?[_ .]+([^\W\d_]+)", name):
        unit = found[2].lower()
        if unit in TIME_UNITS or unit in METRES or unit in PIXELS:
            return Column(title, found[1], unit)
    return Column(title, name, "")


@lru_cache(maxsize=1024)
def find_points(titles: tuple[str, ...]) -> tuple[TrackedPoint, ...]:
    """Each pair of columns whose names differ only by x for y, such as `head.x` and `head.y`."""
    columns = list(map(parse_title, titles))
    places: dict[str, list[int]] = {}
    for index, column in enumerate(columns):
        places.setdefault(column.key, []).append(index)

    def partner(x: int, letter: int, *words: str) -> int | None:
        """The column with one of `words` for that x. Of equal names, the nth goes with the nth."""
        name, same_name = columns[x].name, places[columns[x].key]
        for word in words:
            others = places.get(squash(name[:letter] + word + name[letter + 1 :]), [])
            if len(others) == len(same_name):
                return others[same_name.index(x)]
        return None

    points = []
    for x, column in enumerate(columns):
        for letter in (found.start() for found in re.finditer("[xX]", column.name)):
            if (y := partner(x, letter, "y")) is None:
                continue
            before, after = column.name[:letter], column.name[letter + 1 :]
            name = f"{before.strip(_SEPARATORS)} {after.strip(_SEPARATORS)}".strip()
            confidence, time = partner(x, letter, *CONFIDENCES), partner(x, letter, *TIMES)
            points.append(TrackedPoint(name, x, y, confidence, time, _preference(column)))
            break
    return _numbered_if_equal(points)


def _preference(column: Column) -> int | None:
    """Bonsai puts a path in front, as in `Item2.Value.Centroid.X`."""
    for key in (column.key, squash("".join(column.name.split(".")[-2:]))):
        if key in USUAL_X:
            return USUAL_X.index(key)
    return None


def _numbered_if_equal(points: list[TrackedPoint]) -> tuple[TrackedPoint, ...]:
    """TopScan gives each animal's columns the same names."""
    total, seen = Counter(point.name for point in points), Counter[str]()
    numbered = []
    for point in points:
        seen[point.name] += 1
        name = f"{seen[point.name]}/{point.name}".rstrip("/")
        numbered.append(point._replace(name=name) if total[point.name] > 1 else point)
    return tuple(numbered)


def find_column(columns: list[Column], accepted: tuple[str, ...]) -> int | None:
    keys = [column.key for column in columns]
    key = next((key for key in accepted if key in keys), None)
    if key is None:
        return None
    if keys.count(key) > 1:
        raise InputError(
            f"it has {keys.count(key)} columns named {key}. Give their numbers, with --columns."
        )
    return keys.index(key)


def named_column(titles: list[str], wanted: str) -> int | None:
    """The one column that a user's name for it fits best."""
    for spellings, spelling in (
        (titles, wanted),
        ([squash(title) for title in titles], squash(wanted)),
        ([parse_title(title).key for title in titles], squash(wanted)),
    ):
        if spelling and spellings.count(spelling) == 1:
            return spellings.index(spelling)
    return None


def listed(titles: list[str], most: int = 30) -> str:
    shown = [repr(title[:40]) for title in titles if title]
    more = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + more
