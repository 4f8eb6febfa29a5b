"""Build the modules that a run's settings describe."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import nn

from torchtdhl.circuit.actor import Actor
from torchtdhl.circuit.agent import Agent, output_size
from torchtdhl.circuit.bump import BumpAttractor
from torchtdhl.circuit.coordinates import Coordinates
from torchtdhl.circuit.critic import Critic
from torchtdhl.circuit.cue_cells import CueCells
from torchtdhl.circuit.custom import BuildContext, Parts, fitted
from torchtdhl.circuit.eligibility import EligibilityTraceRule
from torchtdhl.circuit.goal_memory import GoalMemory
from torchtdhl.circuit.hidden import CopyLayer, FeedforwardLayer
from torchtdhl.circuit.navigate import Navigate
from torchtdhl.circuit.one_shot import (
    ACTOR_LIMIT,
    CRITIC_LIMIT,
    NAVIGATION_GAIN,
    RESERVOIR_START_NOISE,
    OneShotAgent,
)
from torchtdhl.circuit.place_cells import PlaceCells
from torchtdhl.circuit.rate_map_cells import RateMapCells
from torchtdhl.circuit.reservoir import Reservoir
from torchtdhl.circuit.rules import Clipped, ThreeFactorRule, TwoFactorRule
from torchtdhl.circuit.senses import Senses
from torchtdhl.circuit.td_error import TDError
from torchtdhl.population import Population
from torchtdhl.settings.schema import Settings
from torchtdhl.torch_state import standard_tensors


@standard_tensors()
def build_agent(settings: Settings, agents: Sequence[int], parts: Parts | None = None) -> Agent:
    """The given agents of a run, naive."""
    parts, size = parts or {}, len(agents)
    if not settings.learning_rate:
        settings = replace(settings, learning_rate=settings.rule_learning_rate)
    population, senses = Population(settings.seed, tuple(agents)), build_senses(settings, size)
    hidden = _hidden_layer(settings, population, parts)
    features = output_size(hidden, size, settings.inputs)
    context = BuildContext(population, settings, features)
    rules: dict[str, Any] = {
        name: fitted(parts[name], context)
        for name in ("actor_rule", "critic_rule")
        if name in parts
    }
    if "hidden_rule" in parts:
        rules["hidden_rule"] = fitted(
            parts["hidden_rule"], replace(context, inputs=settings.inputs)
        )
    if settings.eligibility_time is not None:
        rules["actor_rule"] = fitted(EligibilityTraceRule(settings.eligibility_time), context)
    kind: Any = Agent
    if settings.model == "one_shot":
        kind = partial(OneShotAgent, *_navigation(settings, senses, size, features))
        critic_rule = TwoFactorRule(
            settings.learning_rate * settings.critic_rate_ratio, settings.dt
        )
        actor_rule = rules.get("actor_rule", ThreeFactorRule(settings.learning_rate, settings.dt))
        rules.setdefault("critic_rule", Clipped(critic_rule, CRITIC_LIMIT))
        if "actor_rule" not in parts:
            rules["actor_rule"] = Clipped(actor_rule, ACTOR_LIMIT)
    neurons = {"agents": size, "start_noise": settings.start_noise, **_membranes(settings)}
    return kind(
        agents=size,
        learning_rate=settings.learning_rate,
        dt=settings.dt,
        seed=settings.seed,
        place_cells=senses.place_cells,
        cue_cells=senses.cue_cells,
        bump=senses.bump,
        hidden=hidden,
        critic=Critic(features, noise=settings.critic_noise, **neurons),
        td_error=TDError(
            settings.td_time_constant, settings.td_scheme, agents=size, dt=settings.dt
        ),
        actor=Actor(
            features,
            settings.actor_units,
            noise=settings.actor_noise,
            speed=settings.actor_speed,
            inhibition=settings.actor_inhibition,
            excitation=settings.actor_excitation,
            concentration=settings.actor_concentration,
            **neurons,
        ),
        **rules,
    )


def _navigation(
    settings: Settings, senses: Senses, agents: int, features: int
) -> tuple[Coordinates, GoalMemory, Navigate, float]:
    coordinates = Coordinates(
        senses.place_cells.units,
        agents=agents,
        learning_rate=settings.coordinate_rate,
        dt=settings.dt,
        time_constant=settings.membrane_time_constant,
    )
    goal_memory = GoalMemory(
        settings.cue_cells if settings.association == "table" else features,
        settings.association,
        agents=agents,
        learning_rate=settings.goal_rate,
        forgetting=settings.forgetting,
        noise=settings.goal_noise,
        **_membranes(settings),
    )
    navigate = Navigate(settings.actor_units, NAVIGATION_GAIN[settings.association])
    return coordinates, goal_memory, navigate, settings.navigation_share


def build_senses(settings: Settings, agents: int) -> Senses:
    size, width = settings.arena.size, settings.place_field_width
    place_cells = (
        PlaceCells(settings.place_cells_per_side, size, width, agents=agents)
        if settings.rate_maps is None
        else RateMapCells(torch.tensor(settings.rate_maps.rates), size, agents)
    )
    bump = None
    if settings.bump:
        bump = BumpAttractor(
            settings.cue_cells,
            agents=agents,
            drive=settings.bump_drive,
            noise=settings.bump_noise,
            start_noise=settings.bump_start_noise,
            inhibition=settings.bump_inhibition,
            concentration=settings.bump_concentration,
            **_membranes(settings),
        )
    return Senses(place_cells, CueCells(settings.cue_cells, settings.cue_gain), bump)


def _membranes(settings: Settings) -> dict[str, Any]:
    return {
        "dt": settings.dt,
        "time_constant": settings.membrane_time_constant,
        "seed": settings.seed,
    }


def _hidden_layer(settings: Settings, population: Population, parts: Parts) -> nn.Module:
    if "hidden_layer" in parts:
        return fitted(parts["hidden_layer"], BuildContext(population, settings, settings.inputs))
    if settings.model in ("control", "classic", "expanded"):
        return CopyLayer(settings.features // settings.inputs)
    layer: dict[str, Any] = {
        "inputs": settings.inputs,
        "units": settings.hidden_units,
        "activation": settings.activation,
        "agents": population.agents,
        "threshold": settings.threshold,
        "leak": settings.leak,
        "excitatory_inputs": settings.excitatory_inputs,
        "standardise": settings.standardise_weights,
    }
    if "activation" in parts:
        context = BuildContext(population, settings, settings.hidden_units)
        layer["activation"] = fitted(parts["activation"], context)
    if settings.model == "linear":
        layer |= {"activation": "linear", "gain": settings.linear_gain}
    if not settings.recurrent:
        return FeedforwardLayer(**layer, seed=settings.seed)
    one_shot, alpha = settings.model == "one_shot", settings.dt / settings.membrane_time_constant
    reservoir = Reservoir(
        **layer,
        gain=settings.reservoir_gain,
        connection_probability=settings.connection_probability,
        shared=settings.shared_reservoir,
        precision=settings.reservoir_precision,
        noise=settings.reservoir_noise,
        start_noise=settings.start_noise or one_shot * RESERVOIR_START_NOISE / math.sqrt(alpha),
        **_membranes(settings),
    )
    if one_shot:
        reservoir.recurrent.diagonal(dim1=-2, dim2=-1).zero_()
    return reservoir
