"""Decide whether the hand-written kernels compute what a given agent's modules compute."""

from types import NoneType

import torch
from torch import nn

from torchtdhl.circuit.agent import Agent
from torchtdhl.circuit.hidden import FeedforwardLayer
from torchtdhl.circuit.one_shot import OneShotAgent
from torchtdhl.circuit.rules import ThreeFactorRule, TwoFactorRule
from torchtdhl.engines.fused import runner  # noqa: F401 (each kernel names its modules on import)
from torchtdhl.engines.fused.compile import stands_in_for
from torchtdhl.models.build import build_agent
from torchtdhl.models.model import Model
from torchtdhl.models.user_modules import users_parts
from torchtdhl.population import buffers_by_role
from torchtdhl.settings.parts import PARTS
from torchtdhl.settings.schema import Settings
from torchtdhl.usercode.attributes import plain_attributes
from torchtdhl.usercode.edits.link import why_step_changed
from torchtdhl.world.world import World

# The kernels read all that these parts have, so a user may give them other numbers.
_FREE_PARTS = ("actor_rule", "critic_rule")


def has_kernels(settings: Settings, agent: Agent, numbers: list[int]) -> bool:
    """`numbers` says which agents of the run these are."""
    if agent.hidden_rule is not None or agent.third_factor is not None or why_step_changed(agent):
        return False
    if users_parts(agent).keys() & (PARTS.keys() - _FREE_PARTS):
        return False
    # The standard step calls no further part.
    parts = [part for name, part in agent.named_children() if name in ("senses", "hidden", *PARTS)]
    if isinstance(agent, OneShotAgent):
        parts = list(agent.children())
    for part in (*parts, World(1, settings)):
        if any(map(stands_in_for.why_not_for, part.modules())):
            return False
    if isinstance(agent, OneShotAgent):
        return not (settings.has_user_model or users_parts(agent))
    if not _has_the_papers_rules(agent):
        return False
    hidden = agent.hidden
    # The kernels apply the gain before the activation.
    if (
        isinstance(hidden, FeedforwardLayer)
        and hidden.gain != 1
        and hidden.activation.name != "linear"
    ):
        return False
    if not settings.has_user_model:
        return True
    return _is_as_standard(agent, build_agent(settings, numbers, {"model": Model()}))


def _has_the_papers_rules(agent: Agent) -> bool:
    return type(agent.actor_rule) is ThreeFactorRule and type(agent.critic_rule) in (
        TwoFactorRule,
        NoneType,
    )


def _is_as_standard(agent: Agent, standard: Agent) -> bool:
    """A model's `build` may have changed anything, which the kernels may not read."""
    contents, usual = _contents(agent), _contents(standard)
    for name in contents.keys() | usual.keys():
        part = name.partition(".")[0]
        # What the standard agent lacks, its step does not read.
        if part in _FREE_PARTS or name.endswith("_shown") or not hasattr(standard, part):
            continue
        value, expected = contents.get(name), usual.get(name)
        if isinstance(value, torch.Tensor) and isinstance(expected, torch.Tensor):
            if value.dtype != expected.dtype or not torch.equal(value, expected):
                return False
        elif type(value) is not type(expected) or value != expected:
            return False
    return True


def _contents(agent: nn.Module) -> dict[str, object]:
    """Plastic weights may start anywhere, so only their shape and type count."""
    contents: dict[str, object] = {**plain_attributes(agent), **agent.state_dict()}
    for name, values in buffers_by_role(agent, "plastic").items():
        contents[name] = (values.shape, values.dtype)
    return contents
