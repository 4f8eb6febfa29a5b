"""Build the agents of a run, whichever model it has."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from torchtdhl._base.torch_state import standard_tensors
from torchtdhl.circuit.agent import Agent
from torchtdhl.errors import InputError
from torchtdhl.models import BUILT_IN_MODELS
from torchtdhl.models.declarations import with_values
from torchtdhl.models.model import Model, Parts
from torchtdhl.models.parts import body_of, build_body
from torchtdhl.models.silencing import prepare_silencing
from torchtdhl.models.user_modules import (
    built_with_seeded_draws,
    users_parts,
    with_memory_of_its_own,
)
from torchtdhl.population import BuildContext, Population, buffers_by_role
from torchtdhl.settings.schema import Settings
from torchtdhl.settings.validation import shown


def model_of(settings: Settings, parts: Parts | None = None) -> Model:
    """The run's model, with the run's values. A user's model that is not in `parts` is generic."""
    if settings.has_user_model:
        model = (parts or {}).get("model", Model())
    else:
        model = BUILT_IN_MODELS[settings.model]()
    return with_values(model, vars(settings))


@standard_tensors()
def build_agent(settings: Settings, agents: Sequence[int], parts: Parts | None = None) -> Agent:
    """The given agents of a run, naive."""
    parts = parts or {}
    if not settings.learning_rate:
        settings = replace(settings, learning_rate=settings.rule_learning_rate)
    context = BuildContext(Population(settings.seed, tuple(agents)), settings, settings.inputs)
    modules = {name: part for name, part in parts.items() if name != "model"}
    if settings.has_user_model:
        build = partial(_build_users_model, parts["model"], modules)
        agent = built_with_seeded_draws(build, context, "model")
    else:
        agent = model_of(settings).build(context, **modules)
    _give_body(agent, context)
    if parts:
        agent = with_memory_of_its_own(agent)
    prepare_silencing(agent, settings)
    return agent


def _give_body(agent: Agent, context: BuildContext) -> None:
    """It is kept with the agent's parts, so that it is reset, stored and frozen as they are."""
    if (body := body_of(agent)) is not None:
        if "velocity" not in buffers_by_role(body, "state"):
            raise InputError(
                "Your body has no velocity. Its build should call super().build(context), and a "
                "model should pass it on as in super().build(context, body=...)."
            )
    elif (body := build_body(context.settings, len(context.population))) is not None:
        if hasattr(agent, "body"):
            raise InputError("cruise_speed needs the name agent.body for itself. Rename yours.")
        agent.add_module("body", body)


def _build_users_model(model: Model, modules: Parts, context: BuildContext) -> Agent:
    model, name = with_values(model, vars(context.settings)), context.settings.model
    vars(model)["_given_parts"] = modules
    agent = model.build(context)
    if not isinstance(agent, Agent):
        raise InputError(
            f"{name}.build gave {shown(agent)}: it should return a circuit.Agent, "
            "such as the one that super().build(context) gives."
        )
    if unused := modules.keys() - users_parts(agent).keys():
        raise InputError(
            f"{name}.build does not use the {min(unused)} that you passed. It should keep the "
            "parts that super().build(context) gives."
        )
    # The model may have replaced a part of the built agent.
    agent.use_one_time_step()
    return agent.requires_grad_(False)
