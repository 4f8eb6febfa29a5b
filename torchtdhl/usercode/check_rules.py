"""Find a user's rules that would learn nothing."""

import copy

import torch
from torch import nn

from torchtdhl.circuit.agent import Agent
from torchtdhl.circuit.gating import is_new_weight
from torchtdhl.circuit.rules import ThreeFactorRule, TwoFactorRule
from torchtdhl.errors import InputError, warn_once
from torchtdhl.models.model import Parts
from torchtdhl.settings.schema import Settings
from torchtdhl.usercode.trial_steps import blaming_users_code

# Of the rates and of δ, since a rule may wait for either to pass a threshold.
# Each is tried several times, since a rule may also act late.
_SIZES_TRIED = 4 * (0.1, 1, 10, 100)


def check_rules(settings: Settings, parts: Parts, agent: Agent) -> None:
    _check_rules_have_rates(settings, agent)
    _check_rules_act(settings, parts, agent)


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
