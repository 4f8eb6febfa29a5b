"""What a one-shot agent has learned: its coordinates, and the goals that it recalls."""

import math

import numpy as np
import pandas as pd
import torch
from torch import nn

from torchtdhl.analysis.maps import bin_centres
from torchtdhl.circuit.agent import Agent
from torchtdhl.errors import InputError
from torchtdhl.settings.geometry import distance_outside
from torchtdhl.storage.run import Run
from torchtdhl.torch_state import standard_arithmetic

_BINS, _HOPS = 80, 6


def _with_coordinates(
    run: Run, agent: int, stage: str | None, modules: dict[str, nn.Module]
) -> tuple[Agent, np.ndarray, np.ndarray]:
    """The agent, places all over the arena, and its coordinates for each."""
    if not run.settings.anatomy.has_goal_memory:
        raise InputError(f"Only model one_shot learns coordinates, not {run.settings.model}.")
    module, places = run.agent(agent, stage, **modules), bin_centres(run.settings, _BINS)
    rates = module.senses.place_cells(torch.from_numpy(places).float())
    learned = (rates @ module.get_buffer("coordinates.weight")[0]).numpy()
    learned[distance_outside(run.settings.arena, places) > 0] = np.nan
    return module, places, learned


@standard_arithmetic()
def coordinate_maps(
    run: Run, agent: int = 0, stage: str | None = None, **modules: nn.Module
) -> np.ndarray:
    """A one-shot agent's x̂ and ŷ at a stage's end, as [2, row, column] from the south-west.

    They are roughly in metres, from an origin of the agent's own, and NaN outside the arena.
    """
    _, _, learned = _with_coordinates(run, agent, stage, modules)
    return learned.T.reshape(2, _BINS, _BINS)


@standard_arithmetic()
def recalled_goals(
    run: Run, agent: int = 0, stage: str | None = None, **modules: nn.Module
) -> pd.DataFrame:
    """For each cue, the place `x`, `y` where a one-shot agent expects its goal, at a stage's end.

    What it recalls depends on where it is. So it is put at the first start, and then a few times
    at the place whose learned coordinates it recalls. `recall` must be over 0.6 for it to go there.
    """
    module, places, learned = _with_coordinates(run, agent, stage, modules)
    chosen, rows = run.stage(stage), []
    recalled: list[torch.Tensor] = []
    module.get_submodule("goal_memory").register_forward_hook(lambda *io: recalled.append(io[-1]))
    steps = math.ceil(3 * run.settings.membrane_time_constant / run.settings.dt)
    no_noise = torch.zeros(1, sum(module.noise_sizes))
    for cue in chosen.cues:
        module.reset()
        place = np.array(run.settings.in_stage(chosen).arena.start_points[0])
        for _ in range(_HOPS):
            seen = torch.tensor(place[None]).float(), torch.tensor([cue]), torch.zeros(1)
            for _ in range(steps):
                module(*seen, learning=False, noise=no_noise)
            *goal, recall = recalled[-1][0].tolist()
            place = places[np.nanargmin(np.linalg.norm(learned - goal, axis=1))]
        rows.append((cue, *place, recall))
    return pd.DataFrame(rows, columns=["cue", "x", "y", "recall"])
