"""Value, policy and TD error over the arena, from probe trials."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from torchtdhl.engines.records import MOVE, POSITION, TD_ERROR, VALUE
from torchtdhl.errors import InputError
from torchtdhl.storage.run import Run, check_agent, probe_trials


@dataclass(frozen=True)
class Maps:
    """Indexed [row, column]: row i is at y = centres[i], and column j at x = centres[j].

    `policy` is the mean velocity asked for, (east, north) in m/s. Unvisited bins are NaN.
    """

    centres: np.ndarray
    visits: np.ndarray
    value: np.ndarray
    td_error: np.ndarray
    policy: np.ndarray


def spatial_maps(
    run: Run,
    stage: str | None = None,
    session: int | None = None,
    agent: int | None = None,
    bins: int = 15,
) -> dict[int, Maps]:
    """Maps by cue for one probe session (by default the last), of one agent or of all."""
    settings, chosen = run.settings, run.stage(stage)
    session = probe_session(run, chosen.name, session)
    if agent is not None:
        check_agent(run, agent)
    if bins not in range(1, 1001):
        raise InputError(f"bins = {bins!r}: should be from 1 to 1000.")
    edges = np.linspace(-settings.arena.size / 2, settings.arena.size / 2, bins + 1)
    sums: dict[int, np.ndarray] = defaultdict(lambda: np.zeros((5, bins * bins)))
    for trial, steps in probe_trials(run, stage=chosen.name, session=session, agent=agent):
        # A move is chosen at the place where the step starts.
        places = np.vstack([(trial.start_x, trial.start_y), steps[:, POSITION]])
        column, row = np.digitize(places, edges[1:-1]).T
        cell, steps = (row * bins + column)[settings.hold_steps :], steps[settings.hold_steps :]
        evaluated = cell[1:] if settings.td_scheme == "backward" else cell[:-1]
        if settings.td_scheme == "backward":
            moves = np.vstack([steps[1:, MOVE], steps[-1:, MOVE]])
        else:
            moves = steps[:, MOVE]
        quantities = (None, steps[:, VALUE], steps[:, TD_ERROR], *(moves.T / settings.dt))
        sums[trial.cue] += [np.bincount(evaluated, q, bins * bins) for q in quantities]
    maps = {}
    for cue, totals in sorted(sums.items()):
        visits, *summed = totals.reshape(5, bins, bins)
        value, td_error, east, north = summed / np.where(visits > 0, visits, np.nan)
        centres = (edges[:-1] + edges[1:]) / 2
        maps[cue] = Maps(centres, visits.astype(int), value, td_error, np.dstack([east, north]))
    return maps


def stored_probes(run: Run, stage: str) -> list[int]:
    trials = run.trials
    return sorted(
        map(int, trials["session"][(trials["stage"] == stage) & (trials["probe"] == 1)].unique())
    )


def probe_session(run: Run, stage: str, session: int | None) -> int:
    stored = stored_probes(run, stage)
    if not stored:
        raise InputError(f"Stage {stage!r} has no stored probe session.")
    if session is not None and session not in stored:
        raise InputError(f"session = {session!r}: the probes of stage {stage!r} are {stored}.")
    return stored[-1] if session is None else session
