"""What the hidden layer represents."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from torchtdhl._base.randomness import generator
from torchtdhl._base.torch_state import GlobalDraws, standard_arithmetic
from torchtdhl.analysis.maps import bin_centres
from torchtdhl.circuit.agent import Agent
from torchtdhl.circuit.hidden import FeedforwardLayer
from torchtdhl.circuit.reservoir import Reservoir
from torchtdhl.engines.batched.holding import holding_still
from torchtdhl.errors import InputError
from torchtdhl.models.model import Parts
from torchtdhl.models.stages import load_weights
from torchtdhl.population import buffers_by_role, per_agent_buffers
from torchtdhl.settings.task import Stage
from torchtdhl.storage.rebuild import rebuild_agent
from torchtdhl.storage.run import Run, check_agent
from torchtdhl.usercode.edits.link import why_changed

_SAMPLES, _GRID_SIDE, _EXPLAINED = 500, 50, 0.95


@standard_arithmetic()
def dimensionality(run: Run, agent: int = 0, **modules: nn.Module) -> int:
    """Count the principal components that explain 95% of a feedforward layer's variance.

    As in the paper, the inputs are 500 draws of a place on a 50 × 50 grid and of any cue.

    Args:
        run: A run, from `train` or `load`.
        agent: The agent's index, from 0.
        **modules: Your own modules or `model`, if the run was trained with any.

    Returns:
        The number of components.

    Example:
        >>> run = torchtdhl.train("1pa", agents=2, quiet=True)
        >>> 20 < analysis.dimensionality(run) < 100
        True
    """
    check_agent(run, agent)
    settings = run.settings
    module = _trained_layer(run, agent, None, modules)
    rng = generator(settings.seed, agent, "dimensionality")
    axis = np.linspace(-settings.arena.size / 2, settings.arena.size / 2, _GRID_SIDE)
    places = rng.choice(axis, (_SAMPLES, 2))
    cues = np.zeros(_SAMPLES, dtype=int)
    if settings.cue_cells:
        cues = 1 + rng.integers(settings.cue_cells, size=_SAMPLES)
    rates = _responses(module, places, cues).double()
    rates -= rates.mean(dim=0)
    variances = np.linalg.eigvalsh((rates @ rates.T).numpy())[::-1]
    if variances[0] <= 0:
        return 0
    return int(np.searchsorted(np.cumsum(variances), _EXPLAINED * variances.sum())) + 1


@standard_arithmetic()
def rate_maps(
    run: Run,
    units: Sequence[int],
    cue: int = 1,
    *,
    agent: int = 0,
    stage: str | None = None,
    bins: int = 30,
    **modules: nn.Module,
) -> np.ndarray:
    """Map the rates of a feedforward layer's units over the arena, under one cue.

    Args:
        run: A run, from `train` or `load`.
        units: The indices of the hidden units, from 0.
        cue: The cue that is shown, from 1.
        agent: The agent's index, from 0.
        stage: The stage's name. By default it is the last stage.
        bins: The number of bins along each side of the arena.
        **modules: Your own modules or `model`, if the run was trained with any.

    Returns:
        The rates, [units, rows, columns]. Rows run from south to north, and columns from west to
        east.

    Example:
        >>> run = torchtdhl.train("1pa", agents=2, quiet=True)
        >>> analysis.rate_maps(run, units=[0, 1, 2]).shape
        (3, 30, 30)
    """
    if run.settings.cue_cells and cue not in range(1, run.settings.cue_cells + 1):
        raise InputError(f"cue = {cue!r}: should be from 1 to {run.settings.cue_cells}.")
    if bins not in range(1, 201):
        raise InputError(f"bins = {bins!r}: should be from 1 to 200.")
    check_agent(run, agent)
    module = _trained_layer(run, agent, run.stage(stage), modules)
    available = module.hidden_alive.shape[1]
    if not len(units) or any(unit not in range(available) for unit in units):
        raise InputError(f"units should list numbers from 0 to {available - 1}.")
    places = bin_centres(run.settings, bins)
    rates = _responses(module, places, np.full(len(places), cue))
    return rates[:, list(units)].T.reshape(-1, bins, bins).numpy()


def _trained_layer(run: Run, agent: int, stage: Stage | None, parts: Parts) -> Agent:
    """Without a `stage`, the agent has its last weights and no lesions."""
    module = rebuild_agent(run.path, run.settings, agent, parts, stage)
    # A fixed layer can be looked at before the agent has any trial in the stage.
    before_the_rates = nn.ModuleList([module.senses, module.hidden])
    if buffers_by_role(before_the_rates, "plastic") or why_changed(module):
        load_weights(module, 0, run.weights(agent, None if stage is None else stage.name))
    return module


@torch.no_grad()
def _responses(module: Agent, places: np.ndarray, cues: np.ndarray) -> Tensor:
    """The layer's rates for each place and cue, with any bump silent."""
    hidden, senses = module.hidden, module.senses
    if isinstance(hidden, Reservoir) or buffers_by_role(hidden, "state"):
        raise InputError(
            "A recurrent layer has no fixed response to a place and a cue. "
            "Use record_probe to get its activity over time."
        )
    positions, shown_cues = torch.from_numpy(places).float(), torch.from_numpy(cues)
    parts = (module, *hidden.modules(), senses, senses.place_cells, senses.cue_cells)
    if isinstance(hidden, FeedforwardLayer) and not any(map(why_changed, parts)):
        # The layer takes one row for each agent, but its product can be taken for all at once.
        silent_bump = torch.zeros(len(places), senses.bump.units if senses.bump else 0)
        inputs = [senses.place_cells(positions), senses.cue_cells(shown_cues), silent_bump]
        rates = hidden.gain * hidden.activation(torch.cat(inputs, dim=1) @ hidden.weight[0])
        return rates * module.hidden_alive
    # Each place is met as if it were the first of a probe.
    changing = [entry for entry in per_agent_buffers(module) if entry.role in ("plastic", "state")]
    held = [
        (entry, torch.ones(1, dtype=torch.bool))
        for entry in changing
        if not entry.path.startswith(("actor.", "critic."))
    ]
    rows = []
    with GlobalDraws(0):
        for place, cue in zip(positions.split(1), shown_cues.split(1), strict=True):
            with holding_still(held):
                rows.append(module.find_features(senses(place, None, cue)))
    return torch.cat(rows)
