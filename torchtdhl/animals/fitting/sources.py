"""Read a fit's animals, from tracks, runs and tables of measures."""

import logging
from typing import Any

import pandas as pd

from torchtdhl.analysis.paths import SessionPath, TrialPath
from torchtdhl.animals.fitting.animals import sessions_of
from torchtdhl.animals.fitting.matching import checked_trials
from torchtdhl.animals.fitting.measure_table import read_measure_table
from torchtdhl.animals.gather import Sources, gather, source_paths
from torchtdhl.animals.measure import table_of
from torchtdhl.animals.reading_messages import about_files, as_flag, given_reading_options
from torchtdhl.animals.tracks.reading import FileReport, checked_reading
from torchtdhl.errors import InputError
from torchtdhl.settings.schema import Settings
from torchtdhl.storage.folders import PathLike

log = logging.getLogger("torchtdhl")
_PATHS_DRAWN, _MOST_SAMPLES_DRAWN = 8, 5000


def read_trials(
    sources: Sources, task: Settings, sheet: PathLike | None, quiet: bool, options: dict[str, Any]
) -> tuple[pd.DataFrame, list[SessionPath]]:
    """A row of measures for each trial, and a few paths from the first and the last session."""
    reading, tables, reports, others = checked_reading(options), [], {}, []
    for path in dict.fromkeys(source_paths(sources)):
        report = FileReport()
        table = read_measure_table(path, reading, report) if path.is_file() else None
        if table is None:
            others.append(path)
        else:
            tables.append(table)
            reports[str(path)] = report
    for warning in about_files({name: report.warnings for name, report in reports.items()}):
        log.warning("%s", warning)
    paths: list[TrialPath] = []
    if others or not tables:
        gathered = gather(others, task, sheet, quiet, options)
        paths = gathered.paths
        tables.append(table_of(gathered))
    else:
        used = {option for report in reports.values() for option in report.used_options}
        for option in given_reading_options(reading, has_sheet=bool(sheet)):
            if option not in used:
                flag = as_flag(option)
                raise InputError(f"{flag} does not apply to this table of measures. Leave it out.")
    trials = pd.concat([table.dropna(axis=1, how="all") for table in tables], ignore_index=True)
    return checked_trials(trials, task), _some_paths(paths, task)


def _some_paths(paths: list[TrialPath], task: Settings) -> list[SessionPath]:
    by_session: dict[tuple[str, int], list[TrialPath]] = {key: [] for key in sessions_of(task)}
    for path in paths:
        if path.track is not None:
            by_session[path.labels["stage"], path.labels["session"]].append(path)
    sessions = [key for key, found in by_session.items() if found]
    chosen = []
    for stage, session in dict.fromkeys(sessions[:1] + sessions[-1:]):
        found = by_session[stage, session]
        for index in sorted({len(found) * n // _PATHS_DRAWN for n in range(_PATHS_DRAWN)}):
            track = found[index].track
            assert track is not None
            every = 1 + len(track.position) // _MOST_SAMPLES_DRAWN
            chosen.append((stage, session, track.position[::every]))
    return chosen
