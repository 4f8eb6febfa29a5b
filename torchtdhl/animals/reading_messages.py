"""What a user is told about reading many tracks, in a few lines."""

import math
from collections.abc import Sequence

import numpy as np

from torchtdhl._base.text import counted
from torchtdhl.analysis.paths import TrialPath
from torchtdhl.analysis.track import Track
from torchtdhl.animals.tracks.reading import OF_TABLES, WHY_UNUSED, FileReport, Reading
from torchtdhl.animals.tracks.sheet import Sheet

MOSTLY_LOST = 0.5
_MOST_NAMED = 5
# Many trackers need a few frames to find the animal.
_SHORTEST_CUT_TOLD_S = 0.5


def about_files(remarks: dict[str, list[str]]) -> list[str]:
    """Each remark once, with the files that it is about."""
    files: dict[str, list[str]] = {}
    for name, file_remarks in remarks.items():
        for remark in dict.fromkeys(file_remarks):
            files.setdefault(remark, []).append(name)
    return [f"In {_first_of(names)}, {remark}" for remark, names in files.items()]


def _first_of(names: list[str]) -> str:
    if len(names) == 1:
        return names[0]
    return f"{names[0]} and {counted(len(names) - 1, 'other file')}"


def about_unused_options(
    reading: Reading, sheet: Sheet | None, reports: dict[str, FileReport], tables: list[str]
) -> list[str]:
    """`tables` names the reports that are of tables of measures, and not of tracks."""
    used = {option for report in reports.values() for option in report.used_options}
    of_tracks = {name: report for name, report in reports.items() if name not in tables}
    warnings = []
    for option in reading.given if sheet is None else [*reading.given, "sheet"]:
        flag = as_flag(option)
        unused_in = [
            name for name, report in of_tracks.items() if option not in report.used_options
        ]
        if option in OF_TABLES and option not in used:
            warnings.append(f"{flag} is not used, as it needs {OF_TABLES[option]}.")
        elif not of_tracks and option not in (*used, "rename"):
            given = "runs and tables of measures" if reports else "runs"
            warnings.append(f"{flag} does not apply, as only {given} were given.")
        elif option in WHY_UNUSED and unused_in:
            warnings.append(
                f"{flag} does not apply to {_first_of(unused_in)}, as "
                f"{'it' if len(unused_in) == 1 else 'each'} {WHY_UNUSED[option]}."
            )
    all_reports = [*reports.values(), *([sheet.report] if sheet else [])]
    for old in reading.rename or {}:
        if not any(old in report.renamed for report in all_reports):
            warnings.append(f"--rename names the column {old!r}, which no file has.")
    return warnings


def as_flag(option: str) -> str:
    return f"--{option.replace('_', '-')}"


def about_lost_samples(tracks: Sequence[Track]) -> list[str]:
    repaired = [(track.name, track.repairs) for track in tracks if track.repairs]
    jumped = {name: len(repairs.jumped_to) for name, repairs in repaired}
    placeholders = {name: repairs.placeholders for name, repairs in repaired}
    kept = {name: repairs.jumps_kept for name, repairs in repaired}
    warnings = []
    if total := sum(jumped.values()):
        warnings.append(
            f"Treated {counted(total, 'sample')} as lost, where the tracker jumped away faster "
            f"than an animal moves ({_where_most(jumped)}). --jump-speed sets the limit."
        )
    if total := sum(placeholders.values()):
        warnings.append(
            f"Treated {counted(total, 'sample')} at 0,0 or -1,-1 as lost "
            f"({_where_most(placeholders)})."
        )
    if total := sum(kept.values()):
        warnings.append(
            f"Kept {counted(total, 'jump')} in the path, as the track goes on from there "
            f"({_where_most(kept)})."
        )
    cut = {name: repairs.seconds_cut for name, repairs in repaired}
    if late := [name for name in cut if cut[name] > _SHORTEST_CUT_TOLD_S]:
        latest = max(late, key=lambda name: cut[name])
        warnings.append(
            f"The time before the animal is first seen is left out of {counted(len(late), 'track')}"
            f". It is longest in {latest}, at {cut[latest]:.1f} s."
        )
    warnings += [
        f"In {track.name}, {track.lost_share:.0%} of the samples are lost. Its measures rest "
        "mostly on the straight lines that bridge them."
        for track in tracks
        if track.lost_share >= MOSTLY_LOST
    ]
    return warnings


def about_escapes(paths: Sequence[TrialPath]) -> list[str]:
    doubts: dict[str, list[str]] = {}
    for path in paths:
        if path.track is not None and (doubt := _doubt_about_escape(path, path.track)):
            doubts.setdefault(doubt, []).append(path.track.name)
    return [
        f"In {counted(len(names), 'trial')}, such as {names[0]}, {doubt}"
        for doubt, names in doubts.items()
    ]


def _doubt_about_escape(path: TrialPath, track: Track) -> str | None:
    settings, arrival = path.settings, None if path.labels["probe"] else path.arrival()
    if arrival is None or track.repairs is None:
        return None
    if len(arrival.entries) and arrival.escape != arrival.entries[0]:
        ending = "never escaped" if arrival.escape is None else "escaped only later"
        return f"the animal entered the goal, went on, and {ending}. first_entry_s has that entry."
    if arrival.escape is not None and arrival.escape - track.time[0] > settings.max_time + 1:
        return f"the animal escaped after the task's max_time of {settings.max_time:g} s."
    ends_near = math.dist(track.position[-1], arrival.goal) < 5 * settings.goal_radius
    if arrival.escape is None and track.repairs.is_lost[-1] and ends_near:
        return "the animal is lost near the goal until the end, which counts as no escape."
    return None


def about_the_scale(paths: Sequence[TrialPath]) -> list[str]:
    spans = [
        np.ptp(p.track.position, axis=0).max() / p.settings.arena.size for p in paths if p.track
    ]
    if spans and max(spans) < 0.02:
        return ["No path spans a fiftieth of the arena. Check --unit or --scale."]
    return []


def _where_most(counts: dict[str, int]) -> str:
    names = sorted((name for name in counts if counts[name]), key=lambda name: -counts[name])
    named = "; ".join(f"{counts[name]} in {name}" for name in names[:_MOST_NAMED])
    if len(names) <= _MOST_NAMED:
        return named
    return f"{named}; the rest in {counted(len(names) - _MOST_NAMED, 'other track')}"
