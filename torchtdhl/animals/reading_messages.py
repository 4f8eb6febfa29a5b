"""What a user is told about reading many tracks, in a few lines."""

from collections.abc import Sequence

from torchtdhl._base.text import counted
from torchtdhl.analysis.track import Track
from torchtdhl.animals.tracks.reading import WHY_UNUSED, FileReport, Reading
from torchtdhl.animals.tracks.sheet import Sheet
from torchtdhl.errors import InputError

MOSTLY_LOST = 0.5
_MOST_NAMED = 5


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
    reading: Reading, sheet: Sheet | None, reports: dict[str, FileReport], has_failures: bool
) -> list[str]:
    """An option that no track has a use for is refused. Among mixed files, some may have none."""
    if not reports and not has_failures:
        given = given_reading_options(reading, has_sheet=sheet is not None)
        if given:
            return [
                f"Only runs were given, which have no use for {', '.join(map(as_flag, given))}."
            ]
    warnings = []
    for option in reading.given:
        unused_in = [name for name, report in reports.items() if option not in report.used_options]
        if option not in WHY_UNUSED or not unused_in:
            continue
        message = (
            f"{as_flag(option)} does not apply to {_first_of(unused_in)}, as "
            f"{'it' if len(unused_in) == 1 else 'each'} {WHY_UNUSED[option]}."
        )
        if len(unused_in) == len(reports) and not has_failures:
            raise InputError(f"{message} Leave it out.")
        warnings.append(message)
    return warnings


def given_reading_options(reading: Reading, has_sheet: bool) -> list[str]:
    return [*reading.given, "sheet"] if has_sheet else list(reading.given)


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
    warnings += [
        f"In {track.name}, {track.lost_share:.0%} of the samples are lost. Its measures rest "
        "mostly on the straight lines that bridge them."
        for track in tracks
        if track.lost_share >= MOSTLY_LOST
    ]
    return warnings


def _where_most(counts: dict[str, int]) -> str:
    names = sorted((name for name in counts if counts[name]), key=lambda name: -counts[name])
    named = "; ".join(f"{counts[name]} in {name}" for name in names[:_MOST_NAMED])
    if len(names) <= _MOST_NAMED:
        return named
    return f"{named}; the rest in {counted(len(names) - _MOST_NAMED, 'other track')}"
