"""What a one-shot agent has learned: its coordinates, and the goals that it recalls."""

import math

import numpy as np
import pandas as pd
import torch
from torch import nn

from torchtdhl._base.torch_state import standard_arithmetic
from torchtdhl.analysis.maps import bin_centres
from torchtdhl.circuit.agent import Agent
from torchtdhl.errors import InputError
from torchtdhl.settings.geometry import distance_outside
from torchtdhl.storage.run import Run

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
    """Map the coordinates that a one-shot agent has learned by a stage's end.

    Args:
        run: A run of the one-shot model.
        agent: The agent's index, from 0.
        stage: The stage's name. By default it is the last stage.
        **modules: Your own modules or `model`, if the run was trained with any.

    Returns:
        The agent's x̂ and ŷ, [2, rows, columns], with row 0 in the south and column 0 in the west.
        They are roughly in metres, from an origin of the agent's own, and NaN outside the arena.

    Example:
        >>> run = torchtdhl.train("dmp", model="one_shot", agents=1, sessions=2, quiet=True)
        >>> learned_x, learned_y = analysis.coordinate_maps(run)
        >>> bool(learned_x[:, -1].mean() > learned_x[:, 0].mean())  # x̂ grows toward the east.
        True
    """
    _, _, learned = _with_coordinates(run, agent, stage, modules)
    return learned.T.reshape(2, _BINS, _BINS)


@standard_arithmetic()
def recalled_goals(
    run: Run, agent: int = 0, stage: str | None = None, **modules: nn.Module
) -> pd.DataFrame:
    """Find where a one-shot agent expects each cue's goal, at a stage's end.

    What the agent recalls depends on where it is. So it is put at the first start point, and then
    moved a few times to the place that it recalls.

    Args:
        run: A run of the one-shot model.
        agent: The agent's index, from 0.
        stage: The stage's name. By default it is the last stage.
        **modules: Your own modules or `model`, if the run was trained with any.

    Returns:
        A table with a row for each cue. It has the place `x`, `y` in metres, and the `recall`
        value. The agent goes to the place only if that value is over 0.6.

    Example:
        >>> run = torchtdhl.train("dmp", model="one_shot", agents=1, sessions=2, quiet=True)
        >>> list(analysis.recalled_goals(run))
        ['cue', 'x', 'y', 'recall']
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
