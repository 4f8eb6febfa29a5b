"""Build the modules that a run's settings describe."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from torch import nn

from torchtdhl.circuit.actor import Actor
from torchtdhl.circuit.agent import Agent, output_size
from torchtdhl.circuit.bump import BumpAttractor
from torchtdhl.circuit.critic import Critic
from torchtdhl.circuit.cue_cells import CueCells
from torchtdhl.circuit.custom import BuildContext, Parts, fitted
from torchtdhl.circuit.hidden import CopyLayer, FeedforwardLayer
from torchtdhl.circuit.place_cells import PlaceCells
from torchtdhl.circuit.reservoir import Reservoir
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
    neurons = {"agents": size, "start_noise": settings.start_noise, **_membranes(settings)}
    return Agent(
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


def build_senses(settings: Settings, agents: int) -> Senses:
    place_cells = PlaceCells(
        settings.place_cells_per_side,
        settings.arena.size,
        settings.place_field_width,
        agents=agents,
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
    if settings.model != "reservoir":
        return FeedforwardLayer(**layer, seed=settings.seed)
    return Reservoir(
        **layer,
        gain=settings.reservoir_gain,
        connection_probability=settings.connection_probability,
        shared=settings.shared_reservoir,
        precision=settings.reservoir_precision,
        noise=settings.reservoir_noise,
        start_noise=settings.start_noise,
        **_membranes(settings),
    )
