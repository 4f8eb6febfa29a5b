"""The names that labs give to measures, and to the rows and columns that sum others up."""

import re

from torchtdhl.analysis.path_measures import ALL_MEASURES
from torchtdhl.animals.tracks.columns import Column, parse_title, squash
from torchtdhl.animals.tracks.labels import LABELS, label_named
from torchtdhl.animals.tracks.reading import Reading
from torchtdhl.animals.tracks.renaming import IGNORE
from torchtdhl.errors import InputError
from torchtdhl.settings.validation import suggestion

# Besides a measure's own name. They are without spaces, case or a unit.
_OTHER_NAMES = {
    "reached": "found foundplatform platformfound escaped success",
    "latency_s": "latency escapelatency latencytoplatform latencytogoal timetoplatform timetogoal",
    "duration_s": "duration trialduration",
    "path_length_m": "pathlength distance totaldistance distancemoved distancetravelled "
    "distancetraveled swimdistance",
    "speed_m_per_s": "speed meanspeed swimspeed velocity meanvelocity",
    "path_efficiency": "efficiency",
    "quadrant_target_s": "targetquadrant timeintargetquadrant",
    "quadrant_opposite_s": "oppositequadrant timeinoppositequadrant",
    "mean_distance_m": "meandistance proximity",
    "near_wall_s": "nearwall timenearwall thigmotaxis",
    "crossings": "platformcrossings",
    "heading_error_deg": "headingerror",
}
_MEASURE_NAMED = {
    **{name: measure for measure, more in _OTHER_NAMES.items() for name in more.split()},
    **{parse_title(measure).key: measure for measure in ALL_MEASURES},
    **{squash(measure): measure for measure in ALL_MEASURES},
}
_PERCENT = re.compile(r"[(\[]?\s*(%|percent(age)?|pct)( of)?\s*[)\]]?", re.IGNORECASE)
_SUMMARY_WORDS = {
    *("mean", "means", "average", "avg", "median", "total", "sum", "sem", "sd", "std", "stdev"),
    *("stddev", "stderr", "deviation", "error", "count", "mittelwert", "moyenne", "promedio"),
    *("media", "média", "écarttype", "ecarttype", "平均", "pvalue", "ttest", "95ci", "anova"),
}
# An animal could have one of these names, so they count only beside one of the words above.
_SHORT_SUMMARY_WORDS = {"n", "se", "min", "max", "ci", "cv", "var", "p"}


def measure_column(title: str) -> Column:
    """A percentage may be marked anywhere in the title, as in `% time near wall`."""
    if _PERCENT.search(title):
        return Column(title, parse_title(_PERCENT.sub(" ", title)).name, "%")
    return parse_title(title)


def measure_named(title: str) -> str | None:
    return _MEASURE_NAMED.get(squash(title)) or _MEASURE_NAMED.get(measure_column(title).key)


def summary_names(names: list[str]) -> set[str]:
    """Those among the names of animals that are really such words as Mean or `WT SEM`."""
    found = {
        name
        for name in set(names)
        if _SUMMARY_WORDS & {squash(name), *re.split(r"[\W_]+", name.lower().replace(".", ""))}
    }
    # SD-1 is a Sprague Dawley rat.
    found = {name for name in found if not re.fullmatch(r"(sd|sem|std)\W?_?\d+", name.lower())}
    if found:
        found |= {name for name in names if squash(name) in _SHORT_SUMMARY_WORDS}
    return found


def check_given_names(reading: Reading) -> None:
    known = [*LABELS, "day", *ALL_MEASURES, IGNORE]
    for old, new in (reading.rename or {}).items():
        if not (new == IGNORE or label_named(new) or measure_named(new)):
            raise InputError(
                f"rename gives {old!r} the name {new!r}, which means nothing here. "
                f"{_did_you_mean(new, known)}"
            )
    if reading.cells is not None and not measure_named(reading.cells):
        raise InputError(
            f"cells = {reading.cells!r} is no measure. {_did_you_mean(reading.cells, ALL_MEASURES)}"
        )


def _did_you_mean(name: str, known: list[str] | tuple[str, ...]) -> str:
    hint = suggestion(name, known)
    return hint if hint.startswith("Did you") else f"Choose from {', '.join(known)}."
