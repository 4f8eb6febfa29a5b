"""`Agent.forward` and `World.forward`, in one compiled loop."""

import math
from typing import Any, NamedTuple

import numpy as np

from torchtdhl.circuit.actor import Actor
from torchtdhl.circuit.agent import Agent
from torchtdhl.circuit.critic import Critic
from torchtdhl.circuit.one_shot import OneShotAgent
from torchtdhl.circuit.td_error import TDError
from torchtdhl.engines.fused.cells import (
    ONE,
    ZERO,
    Inputs,
    Neurons,
    integrate,
    neurons_of,
    reset,
    reset_bump,
    sense,
    step_bump,
)
from torchtdhl.engines.fused.compile import entry_point, kernel, stands_in_for
from torchtdhl.engines.fused.features import (
    Features,
    compute_features,
    find_patch,
    make_presynaptic,
)
from torchtdhl.engines.fused.layers import (
    aligned_zeros,
    copy,
    dot,
    list_nonzero,
    padded,
    project,
    readout,
    three_factor_rule_and_readout,
    tiled,
    two_factor_rule,
)
from torchtdhl.engines.fused.navigation import Navigation, begin_navigation, forget, step_navigation
from torchtdhl.engines.fused.reservoir import Recurrence, send, step_reservoir
from torchtdhl.engines.fused.world import (
    Surroundings,
    just_carried,
    observe,
    step_world,
    write_tick,
)


class ActorCritic(NamedTuple):
    actor: Neurons
    lateral: np.ndarray
    lateral_drive: np.ndarray
    listed: np.ndarray
    moves: np.ndarray
    critic: Neurons
    backward: bool
    value_gain: np.float32
    previous_gain: np.float32
    reads_weights: bool
    subtracts_mean: bool


class Synapses(NamedTuple):
    """The plastic weights of the units in play, and those units' rates in two steps."""

    actor: np.ndarray
    critic: np.ndarray
    actor_step_size: np.float32
    critic_step_size: np.float32
    rates: np.ndarray
    # Of the weights, if their rule is `Clipped`.
    actor_limit: np.float32 | None = None
    critic_limit: np.float32 | None = None


def actor_critic_of(agent: Agent, slot: int) -> ActorCritic:
    units = agent.actor.membrane.units
    moves = aligned_zeros(2, padded(units))
    moves[:, :units] = agent.actor.moves.numpy().T
    value_gain = previous_gain = ZERO
    if agent.td_error is not None:
        value_gain = np.float32(agent.td_error.value_gain[slot])
        previous_gain = np.float32(agent.td_error.previous_gain[slot])
    return ActorCritic(
        neurons_of(agent.actor.membrane, agent.first_noise_column("actor"), slot),
        tiled(agent.actor.lateral.numpy()),
        aligned_zeros(padded(units)),
        np.zeros(padded(units), dtype=np.uint32),
        moves,
        neurons_of(agent.noise_streams["critic"], agent.first_noise_column("critic"), slot),
        agent.uses_backward_scheme,
        value_gain,
        previous_gain,
        agent.reads_actor_weights,
        agent.actor.subtracts_mean,
    )


@kernel
def _begin_trial(inputs: Inputs, heads: ActorCritic, synapses: Synapses, noise: np.ndarray) -> None:
    reset(heads.actor, noise)
    reset(heads.critic, noise)
    reset_bump(inputs.bump, noise)
    for unit in range(synapses.rates.shape[1]):
        synapses.rates[1, unit] = 0


@stands_in_for(Actor)
@kernel
def _step_actor(heads: ActorCritic, noise: np.ndarray) -> None:
    """`Actor.forward`, once the feedforward drive is in place."""
    actor, listed = heads.actor, heads.listed
    if heads.subtracts_mean:
        total = ZERO
        for unit in range(actor.units):
            total += actor.drive[unit]
        for unit in range(actor.units):
            actor.drive[unit] -= total / np.float32(actor.units)
    rows = listed[: list_nonzero(actor.rates, actor.units, listed)]
    project(heads.lateral, ONE, actor.rates, rows, heads.lateral_drive)
    for unit in range(actor.units):
        actor.drive[unit] += heads.lateral_drive[unit]
    integrate(actor, noise)


@kernel
def _teach_and_drive_actor(
    synapses: Synapses, actor: Neurons, pre: np.ndarray, features: np.ndarray, change: Any
) -> None:
    if change != 0:
        three_factor_rule_and_readout(
            synapses.actor, pre, actor.rates, change, features, actor.drive, synapses.actor_limit
        )
    else:
        readout(synapses.actor, features, actor.drive)


@stands_in_for(Agent, OneShotAgent, Critic, TDError)
@entry_point
def run_steps(
    inputs: Inputs,
    layer: Features,
    reservoir: Recurrence | None,
    heads: ActorCritic,
    synapses: Synapses,
    navigation: Navigation | None,
    world: Surroundings,
    state: np.ndarray,
    noise: np.ndarray,
    ticks: np.ndarray,
) -> None:
    """Go on with a trial until it is over or the rows of `noise` are used up.

    Numba does not compile the kernels of a `reservoir` or a `navigation` that is None.
    """
    trial, actor, critic = state[0], heads.actor, heads.critic
    if not trial.begun:
        _begin_trial(inputs, heads, synapses, noise[0])
        if reservoir is not None:
            reset(reservoir.neurons, noise[0])
            send(reservoir)
        if navigation is not None:
            begin_navigation(navigation, noise[0])
        trial.begun, noise = True, noise[1:]
    last_seen = (trial.x, trial.y, False, -1)
    for step in range(len(noise)):
        # Indexed, so that Numba knows the row to be contiguous.
        draws = noise[step]
        features, previous = synapses.rates[trial.ticks % 2], synapses.rates[1 - trial.ticks % 2]
        place_visible, cue = observe(world, trial)
        seen = (trial.x, trial.y, place_visible, cue)
        rows = inputs.listed[: sense(inputs, *seen)]
        if reservoir is not None:
            step_reservoir(reservoir, layer, inputs.rates, rows, draws, features)
        elif seen == last_seen and inputs.bump is None:
            copy(previous, features)
        else:
            compute_features(
                layer, inputs.rates, rows, find_patch(layer.candidates, *seen), features
            )
        last_seen = seen

        make_presynaptic(layer, previous)
        learning, pre = not just_carried(trial), previous if navigation is None else features
        value, td_error, third_factor = ZERO, ZERO, trial.reward
        if critic.units:
            previous_value = critic.rates[0]
            if trial.ticks > 0 or not heads.backward:
                critic.drive[0] = dot(features, synapses.critic)
                integrate(critic, draws)
            value = critic.rates[0]
            td_error = (
                trial.reward + heads.value_gain * value - heads.previous_gain * previous_value
            )
            third_factor = td_error
            change = synapses.critic_step_size * (td_error if learning else ZERO)
            two_factor_rule(synapses.critic, pre, change, synapses.critic_limit)
        if heads.reads_weights:
            change = synapses.actor_step_size * third_factor if learning else ZERO
            _teach_and_drive_actor(synapses, actor, pre, features, change)
        if navigation is not None:
            step_navigation(navigation, inputs, features, trial, cue, learning, draws, actor.drive)

        _step_actor(heads, draws)
        step_bump(inputs.bump, cue, draws)
        move_x, move_y = dot(heads.moves[0], actor.rates), dot(heads.moves[1], actor.rates)
        was_running = trial.running
        step_world(world, trial, move_x, move_y)
        if navigation is not None:
            failed = was_running and not trial.running and trial.reward <= 0
            if failed and learning:
                forget(navigation, cue)
        write_tick(ticks[trial.ticks], trial, move_x, move_y, value, td_error)

        overflowed = not math.isfinite(ZERO * td_error + ZERO * move_x + ZERO * move_y)
        if overflowed or not (was_running if heads.backward else trial.running):
            trial.over = True
            return
