"""What a stage does to one agent of a population: lesions, remapping and its own settings."""

from typing import Any, get_args

import numpy as np
import torch
from torch import Tensor

from torchtdhl._base.randomness import generator
from torchtdhl.circuit.agent import Agent
from torchtdhl.circuit.gating import Scaling
from torchtdhl.circuit.place_cells import PlaceCells, SpatialCells
from torchtdhl.circuit.senses import Senses
from torchtdhl.errors import InputError
from torchtdhl.models.pathways import (
    is_frozen,
    learns_in_stage,
    plastic_buffers,
    rate_is_zero,
    share_of_change,
)
from torchtdhl.models.silencing import silenced_parts
from torchtdhl.population import buffers_by_role
from torchtdhl.settings.schema import Settings
from torchtdhl.settings.task import Stage
from torchtdhl.settings.validation import stage_named
from torchtdhl.settings.values import Pathway


def enter_stage(module: Agent, slot: int, settings: Settings, agent: int, stage: Stage) -> None:
    """`agent` is the number, in the run, of the one in row `slot`."""
    lesion(module.senses, module.hidden_alive, slot, settings, agent, stage)
    for name in silenced_parts(settings):
        alive, share = module.get_buffer(f"{name}_alive"), stage.silence.of_parts.get(name, 0)
        _silence(alive[slot], share, settings.seed, agent, name)
    in_stage = settings.in_stage(stage)
    for pathway in get_args(Pathway):
        plasticity = getattr(module, f"{pathway}_plasticity", None)
        if plasticity is None:
            continue
        if not learns_in_stage(module, settings, stage, pathway):
            plasticity[slot] = 0
        elif f"{pathway}_rule" in module.scaling:
            plasticity[slot] = share_of_change(settings, stage)
        else:
            # The run's learning_rate does not set this pathway's rate, so neither does a stage's.
            plasticity[slot] = 1
    if module.hidden_adapts:
        module.may_adapt[slot] = not (rate_is_zero(settings, stage) or is_frozen(stage, "hidden"))
    # Settled for all stages at once, as a CUDA graph keeps the form that its first step had.
    stage_rates = (other.settings.learning_rate or 0 for other in settings.stages)
    if max(stage_rates) > settings.rule_learning_rate:
        for rule, scaling in module.scaling.items():
            if scaling is Scaling.CHANGE:
                module.scaling[rule] = Scaling.CHANGE_THEN_RULE
    if not module.reads_actor_weights:
        module.actor_plasticity[slot] = 0
    module.actor.membrane.set_noise(slot, stage.settings.actor_noise)
    if module.td_error is not None:
        module.td_error.set_time_constant(slot, stage.settings.td_time_constant)
    for name in {name for other in settings.stages for name in other.settings.given}:
        for values in stage_buffers(module, name):
            values[slot] = getattr(in_stage, name)


def changed_by_stages(settings: Settings) -> set[str]:
    """The model's own settings to which any stage gives a value."""
    return {name for stage in settings.stages for name in stage.settings.of_model}


def stage_buffers(module: Agent, setting: str) -> list[Tensor]:
    """Where the modules hold each agent's value of a setting that a stage may change."""
    conditions = buffers_by_role(module, "condition")
    return [
        values for path, values in conditions.items() if path.split(".")[-1] == f"stage_{setting}"
    ]


def load_weights(module: Agent, slot: int, weights: dict[str, Any]) -> None:
    for name, buffer in plastic_buffers(module).items():
        if name not in weights or weights[name].shape != buffer[slot].shape:
            stored = (
                f"has the shape {list(weights[name].shape)}" if name in weights else "is absent"
            )
            raise InputError(
                f"Your model's {name} has the shape {list(buffer[slot].shape)}, but it {stored} in "
                "the stored weights. Use the model as it was then, or start a new run."
            )
        buffer[slot].copy_(torch.as_tensor(weights[name], device=buffer.device))


def lesion(
    senses: Senses, hidden_alive: Tensor, slot: int, settings: Settings, agent: int, stage: Stage
) -> None:
    seed, cells = settings.seed, senses.place_cells
    _silence(hidden_alive[slot], stage.silence.hidden, seed, agent, "hidden")
    if senses.bump is not None:
        _silence(senses.bump.alive[slot], stage.silence.bump, seed, agent, "bump")
    alive = cells.alive if isinstance(cells, SpatialCells) else senses.get_buffer("place_alive")
    _silence(alive[slot], stage.silence.place_cells, seed, agent, "place cells")
    order = _order_of_fields(settings, agent, stage, senses.place_units).to(alive.device)
    if isinstance(cells, SpatialCells):
        cells.remap(slot, order)
    else:
        senses.get_buffer("place_order")[slot] = order


def remap_learned_fields(
    module: Agent, slot: int, settings: Settings, agent: int, stage: Stage
) -> None:
    """Once, as a stage begins: each cell takes over another's field, as that was learned."""
    cells = module.senses.place_cells
    if not stage.remap or not isinstance(cells, PlaceCells):
        return
    order = _order_of_fields(settings, agent, stage, cells.units)
    if stage.after is not None:
        before = stage_named(settings, stage.after)
        order = _order_of_fields(settings, agent, before, cells.units).argsort()[order]
    for values in buffers_by_role(cells, "plastic").values():
        if values.shape[1:2] == (cells.units,):
            values[slot] = values[slot, order.to(values.device)]


def _order_of_fields(settings: Settings, agent: int, stage: Stage, cells: int) -> Tensor:
    order = np.arange(cells)
    if (remapped_in := _latest_remap(settings, stage)) is not None:
        generator(settings.seed, agent, "remap", remapped_in).shuffle(order)
    return torch.from_numpy(order)


def _silence(alive: Tensor, share: float, seed: int, agent: int, group: str) -> None:
    """Zero a share of one agent's `alive`. A larger share includes every smaller one."""
    mask = np.ones(len(alive), dtype=np.float32)
    if share:
        order = generator(seed, agent, "silence", group).permutation(len(mask))
        mask[order[: round(share * len(mask))]] = 0
    alive.copy_(torch.from_numpy(mask))


def _latest_remap(settings: Settings, stage: Stage) -> str | None:
    """A remapping lasts into the stages that follow, as their weights were learned on it."""
    stages = {stage.name: stage for stage in settings.stages}
    while not stage.remap and stage.after is not None:
        stage = stages[stage.after]
    return stage.name if stage.remap else None
