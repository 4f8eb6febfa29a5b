"""Per-agent measures of what maps and trajectories show by eye."""

import numpy as np
import pandas as pd

from torchtdhl.analysis.maps import steps_by_place
from torchtdhl.engines.records import MOVE, TD_ERROR, VALUE
from torchtdhl.storage.run import Run, probe_trials

_AROUND_GOAL_M, _BY_BOUNDARY_M = 0.3, 0.1


def _mean(values: np.ndarray) -> float:
    return float(values.mean()) if values.size else np.nan


def probe_behaviour(run: Run, stage: str, session: int) -> pd.DataFrame:
    """A row per agent. A measure is NaN if the agent never went where it is taken.

    first_arrival_s: time to reach the goal, or the probe's length.
    value_near_goal: mean value within 0.3 m of the goal.
    heading: mean cosine between the move and the direction to the goal.
    heading_by_cue, value_by_cue: how much higher heading and value are for the cued goal
        than for the same goal under the other cues.
    by_boundary: share of the time within 0.1 m of the boundary.
    td_error_at_first_goal: mean δ on visits to the first stage's first goal.
    """
    settings, goals = run.settings, run.stage(stage).goals
    locations = np.array([goal.location(settings.arena) for goal in goals])
    first_goal = settings.stages[0].goals[0].location(settings.arena)
    rows = []
    for trial, all_steps in probe_trials(run, stage=stage, session=session):
        places, steps = steps_by_place(settings, trial, all_steps)
        cued = np.array([goal.cue == trial.cue for goal in goals])
        offsets = locations - places[:, None]
        distances = np.linalg.norm(offsets, axis=2)
        lengths = distances * np.linalg.norm(steps[:, None, MOVE], axis=2)
        cosines = (offsets * steps[:, None, MOVE]).sum(axis=2) / np.maximum(lengths, 1e-12)
        values = np.broadcast_to(steps[:, None, VALUE], distances.shape)
        near = distances < _AROUND_GOAL_M
        arrived = np.append(distances[:, cued] < settings.goal_radius, True)
        at_first = np.linalg.norm(places - first_goal, axis=1) < settings.visit_radius
        rows.append(
            {
                "agent": trial.agent,
                "first_arrival_s": arrived.argmax() * settings.dt,
                "value_near_goal": _mean(values[near & cued]),
                "value_near_others": _mean(values[near & ~cued]),
                "heading": _mean(cosines[:, cued]),
                "heading_to_others": _mean(cosines[:, ~cued]),
                "by_boundary": _mean(
                    np.abs(places).max(axis=1) > settings.arena.size / 2 - _BY_BOUNDARY_M
                ),
                "td_error_at_first_goal": _mean(steps[at_first, TD_ERROR]),
            }
        )
    table = pd.DataFrame(rows).groupby("agent").mean()
    table["heading_by_cue"] = table["heading"] - table.pop("heading_to_others")
    table["value_by_cue"] = table["value_near_goal"] - table.pop("value_near_others")
    return table
