"""Try a user's modules, model or edits on a few steps, before anything is written."""

import copy

import torch
from torch import Tensor, nn

from torchtdhl._base.torch_state import standard_arithmetic
from torchtdhl.circuit.agent import Agent, Response
from torchtdhl.circuit.gating import is_new_weight
from torchtdhl.circuit.rules import ThreeFactorRule, TwoFactorRule
from torchtdhl.errors import InputError, warn_once
from torchtdhl.models.build import build_agent
from torchtdhl.models.model import Parts
from torchtdhl.models.parts import check_modules
from torchtdhl.models.stages import changed_by_stages, stage_buffers
from torchtdhl.population import buffers_by_role
from torchtdhl.settings.schema import Settings
from torchtdhl.usercode.check_buffers import check_buffers
from torchtdhl.usercode.trial_steps import AGENTS_TRIED, blaming_users_code, rewarded_steps, step

# Of the rates and of δ, since a rule may wait for either to pass a threshold.
_SIZES_TRIED = (0.1, 1, 10, 100)


@standard_arithmetic()
def check_parts(settings: Settings, parts: Parts, has_edits: bool = False) -> None:
    modules = {name: part for name, part in parts.items() if name != "model"}
    if modules and settings.has_user_model:
        name = min(modules)
        raise InputError(
            f"{name} cannot be passed together with a model of your own. Pass it on in "
            f"{settings.model}.build, as super().build(context, {name}=...)."
        )
    if "actor_rule" in modules and not settings.anatomy.has_learning_rate:
        raise InputError(
            f"{settings.model} has an actor_rule of its own, so it cannot take yours. Pass yours "
            "to another model, or write a torchtdhl.Model."
        )
    check_modules(settings, modules)
    hidden_layer_learns = False
    if parts or has_edits:
        with blaming_users_code(settings, parts):
            agent = build_agent(settings, range(AGENTS_TRIED), parts)
        _check_rules_have_rates(settings, agent)
        _check_rules_act(settings, parts, agent)
        check_buffers(settings, parts, agent)
        if settings.has_user_model:
            with blaming_users_code(settings, parts):
                response = step(agent, learning=True, reward=0.0)
            _check_response(settings, response)
            _check_learning_can_stop(settings, parts, agent)
            _check_stage_settings_are_read(settings, agent)
        hidden_layer_learns = agent.hidden_rule is not None or agent.hidden_adapts
    if not hidden_layer_learns and any("hidden" in stage.freeze for stage in settings.stages):
        raise InputError(
            "freeze = 'hidden' needs a hidden_rule, or a plastic buffer in the hidden layer: "
            "without either, that layer is fixed."
        )


def _check_rules_have_rates(settings: Settings, agent: Agent) -> None:
    if settings.anatomy.has_learning_rate:
        return
    for name in ("actor_rule", "critic_rule"):
        rule = getattr(agent, name)
        if type(rule) in (ThreeFactorRule, TwoFactorRule) and rule.step_size == 0:
            raise InputError(
                f"{settings.model} has learning_rate = None, so the paper's {name} would learn "
                f"nothing. Pass one of your own, as super().build(context, {name}=...)."
            )


def _check_rules_act(settings: Settings, parts: Parts, agent: Agent) -> None:
    weights = {"actor_rule": agent.actor.weight}
    if agent.critic is not None:
        weights["critic_rule"] = agent.critic.weight
    if agent.hidden_rule is not None:
        weights["hidden_rule"] = agent.hidden.get_buffer("weight")
    for name, weight in weights.items():
        rule = getattr(agent, name)
        with blaming_users_code(settings, parts):
            changes_weight, returns_weight = _try_rule(copy.deepcopy(rule), weight.shape)
        if changes_weight:
            continue
        lead = f"Your {name}, {type(rule).__name__},"
        advice = (
            "A rule must change `weight` in place, as by weight += change or "
            "weight.copy_(new_weight)."
        )
        if returns_weight:
            raise InputError(f"{lead} returns its result, so it would learn nothing. {advice}")
        # An edit to the package's rule, or a rate of 0, may be meant to do just this.
        if parts and settings.rule_learning_rate:
            warn_once(f"{lead} changed no weight when it was tried. {advice}")


def _try_rule(rule: nn.Module, shape: torch.Size) -> tuple[bool, bool]:
    """Whether it changes its weights, and whether it returns new ones."""
    returns_weight = False
    for size in _SIZES_TRIED:
        weight, rates = torch.zeros(shape), [size * torch.rand(shape[0], n) for n in shape[1:]]
        if size > 1:
            weight.uniform_(-1e-3, 1e-3)
        before = weight.clone()
        result = rule(weight, *rates, size * torch.linspace(-1, 2, shape[0]))
        if not torch.equal(weight, before):
            return True, False
        returns_weight |= is_new_weight(result, weight)
    return False, returns_weight


def _check_learning_can_stop(settings: Settings, parts: Parts, agent: Agent) -> None:
    with blaming_users_code(settings, parts):
        learned_in_probe = _what_changes(agent, learning=False)
        agent.actor_plasticity.zero_()
        agent.critic_plasticity.zero_()
        learned_when_frozen = _what_changes(agent, learning=True)
    if learned_in_probe:
        raise InputError(
            f"{settings.model} changes {learned_in_probe[0]} while `learning` is false, so it "
            "would learn in probes. Multiply the change by `learning`, or use Agent.learn."
        )
    stages_limit_learning = any(
        stage.freeze or stage.settings.learning_rate is not None for stage in settings.stages
    )
    if stages_limit_learning and {"actor.weight", "critic.weight"} & set(learned_when_frozen):
        raise InputError(
            f"{settings.model} would ignore a stage's freeze and learning_rate. Change the actor's "
            "and the critic's weights through Agent.learn."
        )


def _check_stage_settings_are_read(settings: Settings, agent: Agent) -> None:
    for name in sorted(changed_by_stages(settings)):
        buffers = stage_buffers(agent, name)
        if not buffers or not all(values.is_floating_point() for values in buffers):
            raise InputError(
                f"{settings.model} would ignore a stage's {name}. The module that uses it should "
                f'read it from register_per_agent("stage_{name}", floats, "condition").'
            )


def _check_response(settings: Settings, response: Response) -> None:
    shapes: dict[str, list[int] | None] = {"displacement": [AGENTS_TRIED, 2]}
    for name in ("value", "td_error"):
        shapes[name] = [AGENTS_TRIED] if settings.anatomy.has_critic else None
    if not isinstance(response, tuple) or len(response) != len(shapes):
        raise InputError(
            f"The agent of {settings.model} should return displacement, value and td_error."
        )
    for (name, wanted), values in zip(shapes.items(), response, strict=True):
        found = list(values.shape) if isinstance(values, Tensor) else values
        if found != wanted:
            raise InputError(
                f"With {AGENTS_TRIED} agents and has_critic = {settings.anatomy.has_critic}, the "
                f"{name} of {settings.model} should have the shape {wanted}, not {found}."
            )


def _what_changes(agent: Agent, learning: bool) -> list[str]:
    """The plastic buffers that a few rewarded steps change."""
    before = {name: values.clone() for name, values in buffers_by_role(agent, "plastic").items()}
    rewarded_steps(agent, learning)
    return [
        name
        for name, values in buffers_by_role(agent, "plastic").items()
        if not torch.allclose(values, before[name], rtol=0, atol=0, equal_nan=True)
    ]
