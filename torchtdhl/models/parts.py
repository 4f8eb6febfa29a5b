"""The parts of the paper's agent, built from a run's settings."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import nn

from torchtdhl import circuit
from torchtdhl.circuit.agent import output_size
from torchtdhl.circuit.eligibility import EligibilityTraceRule
from torchtdhl.circuit.hidden import CopyLayer
from torchtdhl.circuit.place_cells import SpatialCells
from torchtdhl.circuit.rate_map_cells import RateMapCells
from torchtdhl.circuit.senses import Senses
from torchtdhl.errors import InputError
from torchtdhl.models.user_modules import fitted
from torchtdhl.population import BuildContext
from torchtdhl.settings.schema import Settings
from torchtdhl.settings.validation import shown, suggestion


def build_parts(
    context: BuildContext, modules: Mapping[str, nn.Module], reservoir_start_noise: float = 0.0
) -> dict[str, Any]:
    """The arguments of `Agent`. A user's `modules` replace the parts that they are named after.

    `reservoir_start_noise` applies if the run has no `start_noise`.
    """
    settings, agents = context.settings, len(context.population)
    check_modules(settings, modules)
    senses = build_senses(settings, agents)
    hidden = _hidden_layer(context, modules, settings.start_noise or reservoir_start_noise)
    features = output_size(hidden, agents, settings.inputs)
    neurons = {"agents": agents, "start_noise": settings.start_noise, **membrane_numbers(settings)}
    parts = {
        "agents": agents,
        "learning_rate": settings.learning_rate,
        "dt": settings.dt,
        "seed": settings.seed,
        "place_cells": senses.place_cells,
        "cue_cells": senses.cue_cells,
        "bump": senses.bump,
        "hidden": hidden,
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
        "has_critic": settings.anatomy.has_critic,
    }
    if settings.anatomy.has_critic:
        parts["critic"] = circuit.Critic(features, noise=settings.critic_noise, **neurons)
        parts["td_error"] = circuit.TDError(
            settings.td_time_constant, settings.td_scheme, agents=agents, dt=settings.dt
        )
        parts["critic_rule"] = circuit.TwoFactorRule(settings.learning_rate, settings.dt)

    if settings.eligibility_time is not None:
        modules = {**modules, "actor_rule": EligibilityTraceRule(settings.eligibility_time)}
    input_sizes = {
        "actor_rule": features,
        "critic_rule": features,
        "hidden_rule": settings.inputs,
        "third_factor": 1,
    }
    for name, size in input_sizes.items():
        if name in modules:
            parts[name] = fitted(modules[name], replace(context, inputs=size))
    return parts


def check_modules(settings: Settings, modules: Mapping[str, nn.Module]) -> None:
    """Each of a user's modules must have a part to replace."""
    anatomy = settings.anatomy
    has_part = {
        "hidden_layer": anatomy.hidden_layer == "nonlinear",
        "activation": anatomy.has_activation,
        "actor_rule": True,
        "critic_rule": anatomy.has_critic,
        "hidden_rule": anatomy.has_input_weights,
        "third_factor": True,
    }
    for name, module in modules.items():
        if name not in has_part:
            raise InputError(f"An agent has no part {name!r}. {suggestion(name, has_part)}")
        if not isinstance(module, nn.Module):
            raise InputError(f"{name} = {shown(module)}: should be an instance of torch.nn.Module.")
        if not (anatomy.has_local_rules and has_part[name]):
            raise InputError(f"Your own {name} does not apply to this {settings.model} agent.")
        if name in ("activation", "hidden_rule") and "hidden_layer" in modules:
            raise InputError(f"{name} does not apply with your own hidden_layer: put it inside.")
    if "actor_rule" in modules and settings.eligibility_time is not None:
        raise InputError("eligibility_time does not apply with your own actor_rule.")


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
    return Senses(place_cells, circuit.CueCells(settings.cue_cells, settings.cue_gain), bump)


def membrane_numbers(settings: Settings) -> dict[str, Any]:
    """The arguments that all modules with a membrane potential share."""
    return {
        "dt": settings.dt,
        "time_constant": settings.membrane_time_constant,
        "seed": settings.seed,
    }


def _hidden_layer(
    context: BuildContext, modules: Mapping[str, nn.Module], start_noise: float
) -> nn.Module:
    settings = context.settings
    if "hidden_layer" in modules:
        return fitted(modules["hidden_layer"], context)
    if not settings.anatomy.has_input_weights:
        return CopyLayer(settings.features // settings.inputs)
    layer: dict[str, Any] = {
        "inputs": settings.inputs,
        "units": settings.hidden_units,
        "activation": settings.activation,
        "agents": context.population.agents,
        "threshold": settings.threshold,
        "leak": settings.leak,
        "excitatory_inputs": settings.excitatory_inputs,
        "standardise": settings.standardise_weights,
    }
    if "activation" in modules:
        drive_context = replace(context, inputs=settings.hidden_units)
        layer["activation"] = fitted(modules["activation"], drive_context)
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
