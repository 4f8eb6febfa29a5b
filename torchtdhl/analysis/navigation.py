"""What a one-shot agent has learned: its coordinates, and the goals that it recalls."""

import numpy as np
import pandas as pd
import torch
from torch import nn

from torchtdhl.analysis.activity import record_probe
from torchtdhl.errors import InputError
from torchtdhl.settings.geometry import distance_outside
from torchtdhl.storage.run import Run
from torchtdhl.torch_state import standard_arithmetic

_BINS, _RECALL_S = 80, 1.0


def _places(run: Run) -> np.ndarray:
    centres = ((np.arange(_BINS) + 0.5) / _BINS - 0.5) * run.settings.arena.size
    return np.stack(np.meshgrid(centres, centres), axis=-1).reshape(-1, 2)


@standard_arithmetic()
def coordinate_maps(
    run: Run, agent: int = 0, stage: str | None = None, **modules: nn.Module
) -> np.ndarray:
    """A one-shot agent's x̂ and ŷ at a stage's end, as [2, row, column] from the south-west.

    They are in metres, from an origin of the agent's own, and NaN outside the arena.
    """
    if run.settings.model != "one_shot":
        raise InputError(f"Only model one_shot learns coordinates, not {run.settings.model}.")
    module, places = run.agent(agent, stage, **modules), _places(run)
    rates = module.senses.place_cells(torch.from_numpy(places).float())
    learned = (rates @ module.get_buffer("coordinates.weight")[0]).numpy()
    learned[distance_outside(run.settings.arena, places) > 0] = np.nan
    return learned.T.reshape(2, _BINS, _BINS)


def recalled_goals(
    run: Run, agent: int = 0, stage: str | None = None, **modules: nn.Module
) -> pd.DataFrame:
    """For each cue, what a one-shot agent recalls 1 s into a probe from the stage's final weights.

    `recall` must be over 0.6 for it to head there. `x` and `y` are the place in the arena whose
    learned coordinates are nearest to the recalled ones.
    """
    learned, rows = coordinate_maps(run, agent, stage, **modules).reshape(2, -1).T, []
    for cue in run.stage(stage).cues:
        probe = record_probe(run, agent, cue, stage=stage, seconds=_RECALL_S, **modules)  # type: ignore[arg-type]
        *goal, recall = probe.activity["goal_memory"][-10:].mean(axis=0)
        nearest = np.nanargmin(np.linalg.norm(learned - goal, axis=1))
        rows.append((cue, *_places(run)[nearest], recall))
    return pd.DataFrame(rows, columns=["cue", "x", "y", "recall"])
