"""Decide whether the kernels compute what a given agent's modules compute."""

import torch
from torch import nn

from torchtdhl.circuit.agent import Agent
from torchtdhl.circuit.hidden import FeedforwardLayer
from torchtdhl.circuit.one_shot import OneShotAgent
from torchtdhl.engines.fused import engine  # noqa: F401 (each kernel names its modules on import)
from torchtdhl.engines.fused.compile import stands_in_for
from torchtdhl.engines.fused.generated.binding import parts_to_compile
from torchtdhl.models.build import build_agent
from torchtdhl.models.model import Model
from torchtdhl.models.one_shot import OneShot
from torchtdhl.models.user_modules import users_parts
from torchtdhl.population import buffers_by_role
from torchtdhl.settings.parts import PARTS, PARTS_OF_FORMAT_3
from torchtdhl.settings.schema import Settings
from torchtdhl.usercode.attributes import plain_attributes
from torchtdhl.usercode.edits.link import first_change, methods_between_trials, why_step_changed
from torchtdhl.world.world import World

ONLY_THESE_COMPILE = "only an activation, the actor's and critic's rules and a third factor are"
# A model may replace these, or give them other numbers.
_FREE_PARTS = ("actor_rule.", "critic_rule.", "third_factor.", "hidden.activation.")


def why_no_kernels(settings: Settings, agent: Agent, numbers: list[int]) -> str | None:
    """Of all but the parts that are compiled. `numbers` says which agents of the run these are."""
    if agent.hidden_rule is not None:
        return f"your hidden_rule is not compiled: {ONLY_THESE_COMPILE}."
    compiled = parts_to_compile(agent)
    inside_compiled = {module for part in compiled.values() for module in part.modules()}
    if reason := why_step_changed(agent):
        return f"{reason}, and is not compiled: {ONLY_THESE_COMPILE}."
    if methods_between_trials(agent):
        for name, part in compiled.items():
            if buffers_by_role(part, "state"):
                return f"the compiled {name} would keep its state from the methods between trials."
    in_the_step = [getattr(agent, name) for name in _parts_of_the_step(agent)]
    for module in (*nn.ModuleList(in_the_step).modules(), *World(1, settings).modules()):
        if module in inside_compiled or type(module) is nn.ModuleList:
            continue
        if reason := stands_in_for.why_not_for(module):
            return f"{reason}, and is not compiled: {ONLY_THESE_COMPILE}."
    hidden = agent.hidden
    if isinstance(hidden, FeedforwardLayer) and hidden.gain != 1:
        # The kernels apply the gain before the activation.
        if "activation" in compiled:
            return f"{first_change(compiled['activation'])}, and the layer has a gain."
        if hidden.activation.name != "linear":
            return "a nonlinear layer with a gain has no kernel."
    if names := users_parts(agent).keys() & (PARTS.keys() - PARTS_OF_FORMAT_3):
        return f"your {min(names)} is not compiled: {ONLY_THESE_COMPILE}."
    if settings.has_user_model:
        standard = build_agent(settings, numbers, {"model": _standard_model(settings)})
        if difference := _first_difference(agent, standard):
            return f"{settings.model}.build changes {difference}, which the kernels may not read."
    return None


def _standard_model(settings: Settings) -> Model:
    return OneShot() if settings.anatomy.has_goal_memory else Model()


def _parts_of_the_step(agent: Agent) -> list[str]:
    """The standard step calls no further part."""
    if isinstance(agent, OneShotAgent):
        return [name for name, _ in agent.named_children()]
    return [name for name, _ in agent.named_children() if name in ("senses", "hidden", *PARTS)]


def _first_difference(agent: Agent, standard: Agent) -> str | None:
    contents, usual = _contents(agent), _contents(standard)
    for name in sorted(contents.keys() | usual.keys()):
        if name.startswith(_FREE_PARTS) or name.endswith("_shown"):
            continue
        # What the standard agent lacks, its step does not read.
        if not hasattr(standard, name.partition(".")[0]):
            continue
        value, expected = contents.get(name), usual.get(name)
        if isinstance(value, torch.Tensor) and isinstance(expected, torch.Tensor):
            if value.dtype != expected.dtype or not torch.equal(value, expected):
                return name
        elif type(value) is not type(expected) or value != expected:
            return name
    return None


def _contents(agent: nn.Module) -> dict[str, object]:
    """Plastic weights may start anywhere, so only their shape and type count."""
    contents: dict[str, object] = {**plain_attributes(agent), **agent.state_dict()}
    for name, values in buffers_by_role(agent, "plastic").items():
        contents[name] = (values.shape, values.dtype)
    # Where a part is None, it is a plain attribute.
    for part in ("critic_rule", "third_factor"):
        contents.pop(part, None)
    return contents
