"""The parts of the paper's agent, built from a run's settings."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import nn

from torchtdhl import circuit
from torchtdhl.circuit.agent import hidden_size
from torchtdhl.circuit.eligibility import EligibilityTraceRule
from torchtdhl.circuit.hidden import CopyLayer
from torchtdhl.circuit.place_cells import SpatialCells
from torchtdhl.circuit.rate_map_cells import RateMapCells
from torchtdhl.circuit.senses import Senses
from torchtdhl.errors import InputError
from torchtdhl.models.user_modules import fitted
from torchtdhl.population import BuildContext, Population
from torchtdhl.settings.parts import ALL_PATHWAYS, part_named, usual_name
from torchtdhl.settings.schema import BODY, Settings
from torchtdhl.settings.validation import shown
from torchtdhl.world.body import Body

_SENSES = ("place_cells", "cue_cells", "bump")
# The step and the engines use more of these parts than their `forward`.
_KINDS: dict[str, type] = {
    "bump": circuit.BumpAttractor,
    "critic": circuit.Critic,
    "td_error": circuit.TDError,
    "actor": circuit.Actor,
    "body": Body,
}


def build_parts(
    context: BuildContext, modules: Mapping[str, nn.Module], reservoir_start_noise: float = 0.0
) -> dict[str, Any]:
    """The arguments of `Agent`. A user's `modules` replace the parts that they are named after.

    `reservoir_start_noise` applies if the run has no `start_noise`.
    """
    settings, agents = context.settings, len(context.population)
    modules = {usual_name(name): module for name, module in modules.items()}
    check_modules(settings, modules)
    if settings.eligibility_time is not None:
        modules["actor_rule"] = EligibilityTraceRule(settings.eligibility_time)
    sizes = {"position": 2, "one number": 1, "drive": settings.hidden_units}

    def users_or(name: str, standard: Any) -> Any:
        if name not in modules:
            return standard
        size = sizes[part_named(name).is_given]
        return fitted(name, modules.pop(name), replace(context, inputs=size))

    standard = build_senses(settings, agents)
    parts = {name: users_or(name, getattr(standard, name)) for name in _SENSES}
    sizes["inputs"] = inputs = Senses(**parts, agents=agents).units
    hidden = users_or("hidden_layer", None)
    if hidden is None:
        activation = users_or("activation", settings.activation)
        start_noise = settings.start_noise or reservoir_start_noise
        hidden = _hidden_layer(replace(context, inputs=inputs), activation, start_noise)
    sizes["features"] = hidden_size(hidden, agents, inputs)

    parts |= {"hidden": hidden, **_actor_and_critic(settings, agents, sizes["features"])}
    parts["actor"] = users_or("actor", parts["actor"])
    if (directions := parts["actor"].membrane.units) != settings.actor_units:
        context = replace(context, settings=replace(settings, actor_units=directions))
    for name in list(modules):
        parts[name] = users_or(name, None)
    return parts | {
        "agents": agents,
        "learning_rate": settings.learning_rate,
        "dt": settings.dt,
        "seed": settings.seed,
        "has_critic": settings.anatomy.has_critic,
    }


def check_modules(settings: Settings, modules: Mapping[str, nn.Module]) -> None:
    """Each of a user's modules must suit the part that it replaces."""
    for name, module in modules.items():
        kind = _KINDS.get(name, nn.Module)
        if not isinstance(module, kind):
            homes: dict[type, str] = {nn.Module: "torch.nn", Body: "torchtdhl"}
            wanted = f"{homes.get(kind, 'torchtdhl.circuit')}.{kind.__name__}"
            raise InputError(f"{name} = {shown(module)}: should be an instance of {wanted}.")
        if name == ALL_PATHWAYS or not name.isidentifier():
            raise InputError(f"A part cannot be named {name!r}.")
        if settings.anatomy.learns_by_gradient or not part_named(name).applies(settings.anatomy):
            raise InputError(f"Your own {name} does not apply to this {settings.model} agent.")
        if name in ("activation", "hidden_rule") and "hidden_layer" in modules:
            raise InputError(f"{name} does not apply with your own hidden_layer: put it inside.")
    if "actor_rule" in modules and settings.eligibility_time is not None:
        raise InputError("eligibility_time does not apply with your own actor_rule.")


def _actor_and_critic(settings: Settings, agents: int, features: int) -> dict[str, nn.Module]:
    neurons = {"agents": agents, "start_noise": settings.start_noise, **membrane_numbers(settings)}
    parts: dict[str, nn.Module] = {
        "actor": circuit.Actor(
            features,
            settings.actor_units,
            noise=settings.actor_noise,
            speed=settings.actor_speed,
            inhibition=settings.actor_inhibition,
            excitation=settings.actor_excitation,
            concentration=settings.actor_concentration,
            subtracts_mean=settings.actor_subtracts_mean,
            **neurons,
        ),
        "actor_rule": circuit.ThreeFactorRule(settings.learning_rate, settings.dt),
    }
    if settings.anatomy.has_critic:
        parts["critic"] = circuit.Critic(features, noise=settings.critic_noise, **neurons)
        parts["td_error"] = circuit.TDError(
            settings.td_time_constant, settings.td_scheme, agents=agents, dt=settings.dt
        )
        parts["critic_rule"] = circuit.TwoFactorRule(settings.learning_rate, settings.dt)
    return parts


def build_senses(settings: Settings, agents: int) -> Senses:
    size = settings.arena.size
    place_cells: SpatialCells
    if settings.rate_maps is None:
        place_cells = circuit.PlaceCells(
            settings.place_cells_per_side, size, settings.place_field_width, agents=agents
        )
    else:
        place_cells = RateMapCells(torch.tensor(settings.rate_maps.rates), size, agents)
    bump = None
    if settings.bump:
        bump = circuit.BumpAttractor(
            settings.cue_cells,
            agents=agents,
            drive=settings.bump_drive,
            noise=settings.bump_noise,
            start_noise=settings.bump_start_noise,
            inhibition=settings.bump_inhibition,
            concentration=settings.bump_concentration,
            **membrane_numbers(settings),
        )
    return Senses(
        place_cells, circuit.CueCells(settings.cue_cells, settings.cue_gain), bump, agents
    )


def build_body(settings: Settings, agents: int) -> Body | None:
    """The one that the settings ask for, if they ask for one."""
    if not BODY.holds(settings):
        return None
    body = Body()
    body.build(BuildContext(Population(settings.seed, tuple(range(agents))), settings, 2))
    return body


def body_of(agent: circuit.Agent) -> Body | None:
    """A user's agent may have something else under that name."""
    body = agent._modules.get("body")
    return body if isinstance(body, Body) else None


def membrane_numbers(settings: Settings) -> dict[str, Any]:
    """The arguments that all modules with a membrane potential share."""
    return {
        "dt": settings.dt,
        "time_constant": settings.membrane_time_constant,
        "seed": settings.seed,
    }


def _hidden_layer(context: BuildContext, activation: Any, start_noise: float) -> nn.Module:
    settings = context.settings
    if not settings.anatomy.has_hidden_layer:
        return CopyLayer(1)
    if not settings.anatomy.has_input_weights:
        return CopyLayer(settings.hidden_units // context.inputs + 1)
    layer: dict[str, Any] = {
        "inputs": context.inputs,
        "units": settings.hidden_units,
        "activation": activation,
        "agents": context.population.agents,
        "threshold": settings.threshold,
        "leak": settings.leak,
        "excitatory_inputs": settings.excitatory_inputs,
        "standardise": settings.standardise_weights,
    }
    if settings.anatomy.hidden_layer == "linear":
        layer |= {"activation": "linear", "gain": settings.linear_gain}
    if not settings.recurrent:
        return circuit.FeedforwardLayer(**layer, seed=settings.seed)
    return circuit.Reservoir(
        **layer,
        gain=settings.reservoir_gain,
        connection_probability=settings.connection_probability,
        shared=settings.shared_reservoir,
        precision=settings.reservoir_precision,
        noise=settings.reservoir_noise,
        start_noise=start_noise,
        **membrane_numbers(settings),
    )
