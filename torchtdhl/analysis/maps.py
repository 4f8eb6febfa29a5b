"""Value, policy and TD error over the arena, from probe trials."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchtdhl.engines.records import MOVE, POSITION, TD_ERROR, VALUE
from torchtdhl.errors import InputError
from torchtdhl.settings.schema import Settings
from torchtdhl.storage.run import Run, check_agent, probe_trials
from torchtdhl.world.protocol import Target, place_goals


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
    """Map the value, the policy and the TD error over the arena, from one probe session.

    Args:
        run: A run, from `train` or `load`.
        stage: The stage's name. By default it is the last stage.
        session: The number of a probe session. By default it is the stage's last.
        agent: An agent's index, from 0. By default the steps of all agents are pooled.
        bins: The number of bins along each side of the arena.

    Returns:
        A dict with the maps of each cue. `value`, `td_error` (per second) and `visits` (in steps)
        are [rows, columns]. `policy` is the mean velocity that the actor asked for, east and north
        in m/s, [rows, columns, 2]. Row i is at y = `centres[i]`, and column j at x = `centres[j]`.
        Means are NaN in a bin that was never visited.

    Example:
        >>> run = torchtdhl.train("1pa", agents=2, quiet=True)
        >>> maps = analysis.spatial_maps(run)[1]  # of cue 1
        >>> maps.value.shape, maps.policy.shape
        ((15, 15), (15, 15, 2))
    """
    settings, chosen = run.settings, run.stage(stage)
    session = probe_session(run, chosen.name, session)
    if agent is not None:
        check_agent(run, agent)
    if bins not in range(1, 1001):
        raise InputError(f"bins = {bins!r}: should be from 1 to 1000.")
    edges = np.linspace(-settings.arena.size / 2, settings.arena.size / 2, bins + 1)
    sums: dict[int, np.ndarray] = defaultdict(lambda: np.zeros((5, bins * bins)))
    for trial, steps in probe_trials(run, stage=chosen.name, session=session, agent=agent):
        places, steps = steps_by_place(settings, trial, steps)
        column, row = np.digitize(places, edges[1:-1]).T
        cells = row * bins + column
        quantities = (None, steps[:, VALUE], steps[:, TD_ERROR], *steps[:, MOVE].T / settings.dt)
        sums[trial.cue] += [np.bincount(cells, weights, bins * bins) for weights in quantities]
    maps = {}
    for cue, totals in sorted(sums.items()):
        visits, *summed = totals.reshape(5, bins, bins)
        value, td_error, east, north = summed / np.where(visits > 0, visits, np.nan)
        centres = (edges[:-1] + edges[1:]) / 2
        maps[cue] = Maps(centres, visits.astype(int), value, td_error, np.dstack([east, north]))
    return maps


def bin_centres(settings: Settings, bins: int) -> np.ndarray:
    """The places [bins², 2] of a map's bins, row by row from the south-west."""
    centres = ((np.arange(bins) + 0.5) / bins - 0.5) * settings.arena.size
    return np.stack(np.meshgrid(centres, centres), axis=-1).reshape(-1, 2)


def whole_path(trial: Any, steps: np.ndarray) -> np.ndarray:
    """The start, then the position after each step."""
    return np.concatenate([[(trial.start_x, trial.start_y)], steps[:, POSITION]])


def steps_by_place(settings: Settings, trial: Any, steps: np.ndarray) -> tuple[np.ndarray, ...]:
    """Where each step after any hold began, and the move, value and TD error found there."""
    places = whole_path(trial, steps)[:-1]
    if settings.td_scheme == "backward":
        steps = steps.copy()
        steps[:, [VALUE, TD_ERROR]] = np.vstack([(0, 0), steps[:-1, [VALUE, TD_ERROR]]])
    return places[settings.hold_steps :], steps[settings.hold_steps :]


def session_goals(run: Run, stage: str, session: int, agent: int | None) -> list[Target]:
    """Where the goals stood for one agent, or for any."""
    chosen = run.stage(stage)
    settings, drawn = run.settings.in_stage(chosen), any(goal.draw for goal in chosen.goals)
    agents = range(settings.agents if drawn else 1) if agent is None else [agent]
    return sorted({goal for a in agents for goal in place_goals(settings, a, chosen, session)})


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
