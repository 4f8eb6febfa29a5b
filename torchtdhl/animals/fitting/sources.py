"""Read a fit's animals, from tracks, runs and tables of measures."""

from typing import Any

import pandas as pd

from torchtdhl.analysis.paths import SessionPath, TrialPath
from torchtdhl.animals.fitting.animals import sessions_of
from torchtdhl.animals.fitting.matching import checked_trials
from torchtdhl.animals.gather import Sources, gather
from torchtdhl.errors import InputError
from torchtdhl.settings.schema import Settings
from torchtdhl.storage.folders import PathLike

_PATHS_DRAWN, _MOST_SAMPLES_DRAWN = 8, 5000


def read_trials(
    sources: Sources, task: Settings, sheet: PathLike | None, quiet: bool, options: dict[str, Any]
) -> tuple[pd.DataFrame, list[SessionPath]]:
    """A row of measures for each trial, and a few paths from the first and the last session."""
    gathered = gather(sources, task, sheet, quiet, options)
    for name in gathered.tables:
        if name in gathered.failures:
            raise InputError(f"The table {name} cannot be used: {gathered.failures[name]}")
    return checked_trials(gathered.table(), task), _some_paths(gathered.paths, task)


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
