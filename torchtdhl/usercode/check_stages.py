"""A stage's lesions and settings must act on a user's agent, or be refused."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchtdhl.circuit.agent import Agent
from torchtdhl.errors import InputError
from torchtdhl.models.model import Parts
from torchtdhl.models.pathways import plastic_buffers, share_of_change
from torchtdhl.models.stages import (
    changed_by_stages,
    enter_stage,
    remap_learned_fields,
    stage_buffers,
)
from torchtdhl.population import per_agent_buffers
from torchtdhl.settings.parts import ALL_PATHWAYS, PARTS, pathway_of
from torchtdhl.settings.schema import Settings
from torchtdhl.settings.task import Silence, Stage, StageSettings
from torchtdhl.settings.validation import shown, suggestion
from torchtdhl.usercode.edits.link import first_change, why_step_changed
from torchtdhl.usercode.trial_steps import AGENTS_TRIED, blaming_users_code, rewarded_steps, step

_STEPS = 8


def check_frozen_pathways_exist(settings: Settings, agent: Agent | None) -> None:
    """Without an `agent`, the run has no code of the user's."""
    pathways: list[str] = [name for name in settings.anatomy.pathways if name != "hidden"]
    if agent is not None:
        pathways = list(dict.fromkeys(map(pathway_of, plastic_buffers(agent))))
    for stage in settings.stages:
        for name in stage.freeze:
            if name == ALL_PATHWAYS or pathway_of(name) in pathways:
                continue
            lead = f"Stage {stage.name!r}: freeze = {shown(name)}"
            if pathway_of(name) == "hidden":
                raise InputError(
                    f"{lead} needs a hidden_rule, or a plastic buffer in the hidden layer: "
                    "without either, that layer is fixed."
                )
            hint = suggestion(name, [*pathways, ALL_PATHWAYS])
            raise InputError(
                f"{lead} does not apply to model {settings.model}, which has no "
                f"{name.replace('_', ' ') if name in PARTS else name} that learns. {hint}"
            )


def check_stages_act(settings: Settings, parts: Parts, agent: Agent) -> None:
    """The agent is stepped and changed, and so is of no further use."""
    for name in sorted(changed_by_stages(settings)):
        buffers = stage_buffers(agent, name)
        if not buffers or not all(values.is_floating_point() for values in buffers):
            raise InputError(
                f"{settings.model} would ignore a stage's {name}. The module that uses it should "
                f'read it from register_per_agent("stage_{name}", floats, "condition"). Make the '
                "buffer's values floats, even for a whole number."
            )
    plain = Stage("plain", 1)
    with blaming_users_code(settings, parts):
        _give_weights(agent)
        ignored = [
            name
            for name, part, stage in _changes_in(settings, plain)
            if (why_step_changed(agent) or first_change(agent.get_submodule(part)))
            and _acts_alike(settings, agent, plain, stage)
        ]
        ignores_rate = _has_scaled_rates(settings) and _learns_outside_its_rules(agent)
    if ignored:
        raise InputError(
            f"A stage's {ignored[0]} would make no difference to your agent, whose step or part "
            "passes over it. Call the method that you override, as in super().find_features(...), "
            "or leave that setting out."
        )
    if ignores_rate:
        raise InputError(
            f"{settings.model} would ignore a stage's learning_rate. Change the actor's and the "
            "critic's weights through Agent.learn."
        )


def _changes_in(settings: Settings, plain: Stage) -> Iterator[tuple[str, str, Stage]]:
    """Each kind of change in the task, the part that it acts on, and a stage with no other."""
    stages = settings.stages
    if any(stage.remap for stage in stages):
        yield "remap", "senses", replace(plain, remap=True)
    for group in ("hidden", "place_cells", "bump"):
        if any(getattr(stage.silence, group) for stage in stages):
            whole: dict[str, Any] = {group: 1.0}
            yield f"silence.{group}", group, replace(plain, silence=replace(Silence(), **whole))
    for name, part in (("actor_noise", "actor"), ("td_time_constant", "td_error")):
        if any(name in stage.settings.given for stage in stages):
            changed = StageSettings(**{name: math.pi * getattr(settings, name) + 1})
            yield name, part, replace(plain, settings=changed)


def _give_weights(agent: Agent) -> None:
    """A naive agent would take no notice of its inputs."""
    for part in (agent.actor, agent.critic):
        if part is not None:
            part.weight.uniform_(0, 1 / part.weight.shape[1])


def _acts_alike(settings: Settings, agent: Agent, plain: Stage, changed: Stage) -> bool:
    usual = _outcome(settings, agent, plain)
    # If the inputs tried here reach neither the actor nor the critic, nothing can be told.
    if not agent.previous_features.any():
        return False
    return all(map(torch.equal, usual, _outcome(settings, agent, changed)))


def _outcome(settings: Settings, agent: Agent, stage: Stage) -> list[Tensor]:
    """The responses and the weights in a few steps of a stage. All but the state is put back."""
    lasting = [
        entry for entry in per_agent_buffers(agent) if entry.role in ("plastic", "condition")
    ]
    before = [entry.get().clone() for entry in lasting]
    torch.manual_seed(0)
    for slot in range(AGENTS_TRIED):
        enter_stage(agent, slot, settings, slot, stage)
        remap_learned_fields(agent, slot, settings, slot, stage)
    for entry in per_agent_buffers(agent):
        if entry.role == "state":
            entry.set(torch.zeros_like(entry.get()))
    responses = [step(agent, True, 1.0, settings.arena.size) for _ in range(_STEPS)]
    outcome = [
        values.clone() for response in responses for values in response if values is not None
    ]
    outcome.append(agent.actor.weight.clone())
    for entry, values in zip(lasting, before, strict=True):
        entry.set(values)
    return outcome


def _has_scaled_rates(settings: Settings) -> bool:
    return any(share_of_change(settings, stage) not in (0, 1) for stage in settings.stages)


def _learns_outside_its_rules(agent: Agent) -> bool:
    agent.actor_plasticity.zero_()
    agent.critic_plasticity.zero_()
    heads = [part for part in (agent.actor, agent.critic) if part is not None]
    before = [part.weight.clone() for part in heads]
    rewarded_steps(agent, learning=True)
    return any(
        not torch.allclose(part.weight, weight, rtol=0, atol=0, equal_nan=True)
        for part, weight in zip(heads, before, strict=True)
    )
