"""Kernels for the one-shot agent's coordinates, goal memory and navigation."""

import math
from typing import Any, NamedTuple, get_args

import numpy as np

from torchtdhl.circuit.agent import Agent
from torchtdhl.circuit.coordinates import Coordinates
from torchtdhl.circuit.goal_memory import ARRIVED_M, RECALLED_ABOVE, TABLE_ROWS, GoalMemory
from torchtdhl.circuit.navigate import Navigate
from torchtdhl.circuit.one_shot import OneShotAgent
from torchtdhl.engines.fused.cells import ZERO, Inputs, Neurons, integrate, neurons_of, reset
from torchtdhl.engines.fused.compile import kernel, stands_in_for
from torchtdhl.engines.fused.layers import aligned_zeros, dot, two_factor_rule
from torchtdhl.engines.fused.plan import Plan
from torchtdhl.settings.values import Association

HEBBIAN, LMS, TABLE = range(len(get_args(Association)))
# What a trial starts with at 0: x̂, the last position, whether there is one, and P̄.
_ESTIMATE, _POSITION, _HAS_POSITION, _MEAN = 0, 2, 4, 5


class Navigation(NamedTuple):
    """Weights are [outputs, inputs]."""

    goal: Neurons
    association: int
    share: np.float32
    alpha: np.float32
    trace_share: np.float32
    coordinate_rate: np.float32
    limit: np.float32
    goal_step_size: np.float32
    writes_table: bool
    forgetting: np.float32
    gain: np.float32
    threshold: np.float32
    coordinate_weight: np.ndarray
    goal_weight: np.ndarray
    directions: np.ndarray
    trace: np.ndarray
    state: np.ndarray
    heading: np.ndarray


def navigation_of(agent: Agent, slot: int, plan: Plan, learning: bool) -> Navigation | None:
    if not isinstance(agent, OneShotAgent):
        return None
    coordinates, memory, navigate = agent.coordinates, agent.goal_memory, agent.navigate
    stored, plasticity = (
        memory.weight[slot].numpy(),
        float(agent.goal_memory_plasticity[slot]) * learning,
    )
    return Navigation(
        neurons_of(memory.membrane, agent.first_noise_column("goal_memory"), slot),
        get_args(Association).index(memory.association),
        np.float32(agent.navigation_share),
        np.float32(coordinates.alpha),
        np.float32(coordinates.trace_share),
        np.float32(
            coordinates.learning_rate * float(agent.coordinates_plasticity[slot]) * learning
        ),
        np.float32(coordinates.limit),
        np.float32(memory.step_size * plasticity),
        plasticity != 0,
        np.float32(memory.forgetting),
        np.float32(navigate.gain),
        np.float32(navigate.threshold),
        coordinates.weight[slot].numpy().T.copy(),
        (stored if memory.association == "table" else plan.gather(stored)).T.copy(),
        navigate.directions.numpy().T.copy(),
        aligned_zeros(coordinates.trace.shape[1]),
        aligned_zeros(_MEAN + 1),
        aligned_zeros(len(navigate.directions)),
    )


def save_navigation(navigation: Navigation | None, agent: Agent, slot: int, plan: Plan) -> None:
    if navigation is not None and isinstance(agent, OneShotAgent):
        agent.coordinates.weight[slot].numpy()[:] = navigation.coordinate_weight.T
        stored, working = agent.goal_memory.weight[slot].numpy(), navigation.goal_weight.T
        if navigation.association == TABLE:
            stored[:] = working
        else:
            plan.scatter(working, stored)


@kernel
def begin_navigation(navigation: Navigation, noise: np.ndarray) -> None:
    reset(navigation.goal, noise)
    for values in (navigation.state, navigation.trace):
        for index in range(len(values)):
            values[index] = 0


@stands_in_for(Coordinates)
@kernel
def _step_coordinates(
    navigation: Navigation, rates: np.ndarray, trial: Any, learning: bool
) -> None:
    state, trace = navigation.state, navigation.trace
    for cell in range(len(trace)):
        trace[cell] += navigation.trace_share * (rates[cell] - trace[cell])
    for axis in range(2):
        weight, drive, place = (
            navigation.coordinate_weight[axis],
            ZERO,
            trial.y if axis else trial.x,
        )
        for cell in range(len(trace)):
            drive += rates[cell] * weight[cell]
        before = state[_ESTIMATE + axis]
        state[_ESTIMATE + axis] = before + navigation.alpha * (drive - before)
        moved = (place - state[_POSITION + axis]) * state[_HAS_POSITION]
        change = navigation.coordinate_rate * (state[_ESTIMATE + axis] - before - moved) * learning
        state[_POSITION + axis] = place
        for cell in range(len(trace)):
            weight[cell] = min(
                max(weight[cell] + trace[cell] * change, -navigation.limit), navigation.limit
            )
    state[_HAS_POSITION] = 1


@kernel
def _target(navigation: Navigation, axis: int) -> Any:
    return navigation.state[_ESTIMATE + axis] if axis < 2 else np.float32(1)


@stands_in_for(GoalMemory)
@kernel
def _associate(
    navigation: Navigation, features: np.ndarray, rewarded: bool, learning: bool, noise: np.ndarray
) -> None:
    goal, performance = navigation.goal, ZERO
    for axis in range(3):
        goal.drive[axis] = dot(features, navigation.goal_weight[axis])
    integrate(goal, noise)
    for axis in range(3):
        goal.drive[axis] += goal.noise_scale * noise[goal.first_noise + axis]
        performance -= (_target(navigation, axis) - goal.drive[axis]) ** 2
    if rewarded:
        navigation.state[_MEAN] += goal.alpha * (performance - navigation.state[_MEAN])
    if not learning:
        return
    for axis in range(3):
        change = -navigation.forgetting * goal.potential[axis]
        if rewarded and navigation.association == LMS:
            change = _target(navigation, axis) - goal.potential[axis]
        elif rewarded and performance > navigation.state[_MEAN]:
            change = goal.drive[axis] - goal.potential[axis]
        elif rewarded:
            change = ZERO
        two_factor_rule(navigation.goal_weight[axis], features, navigation.goal_step_size * change)


@stands_in_for(GoalMemory)
@kernel
def _look_up(
    navigation: Navigation, cue: int, cue_gain: Any, rewarded: bool, learning: bool
) -> None:
    """Every row but the cue's has the same share, `others`."""
    table, goal = navigation.goal_weight, navigation.goal.potential
    others = math.exp(-cue_gain * cue_gain * table[2, cue - 1]) if cue else 1.0
    for axis in range(3):
        summed = (1 - others) * table[axis, max(cue - 1, 0)]
        for row in range(table.shape[1]):
            summed += others * table[axis, row]
        goal[axis] = summed / (others * (max(table.shape[1], TABLE_ROWS) - 1) + 1)
    distance = math.hypot(goal[0] - _target(navigation, 0), goal[1] - _target(navigation, 1))
    if learning and rewarded and navigation.writes_table and cue:
        for axis in range(3):
            table[axis, cue - 1] = _target(navigation, axis)
    elif learning and goal[2] > RECALLED_ABOVE and distance < ARRIVED_M:
        forget(navigation, cue)


@kernel
def forget(navigation: Navigation, cue: int) -> None:
    if navigation.association == TABLE and navigation.writes_table and cue:
        for axis in range(3):
            navigation.goal_weight[axis, cue - 1] = 0


@stands_in_for(OneShotAgent, Navigate)
@kernel
def step_navigation(
    navigation: Navigation,
    inputs: Inputs,
    features: np.ndarray,
    trial: Any,
    cue: int,
    learning: bool,
    noise: np.ndarray,
    drive: np.ndarray,
) -> None:
    """From the coordinates to the actor's drive, which comes in as h·W."""
    _step_coordinates(navigation, inputs.rates, trial, learning)
    if navigation.association == TABLE:
        _look_up(navigation, cue, inputs.cue_gain, trial.reward > 0, learning)
    else:
        _associate(navigation, features, trial.reward > 0, learning, noise)
    goal, heading, scale = navigation.goal.potential, navigation.heading, ZERO
    if goal[2] > navigation.threshold:
        east, north = goal[0] - _target(navigation, 0), goal[1] - _target(navigation, 1)
        highest, summed = np.float32(-math.inf), ZERO
        for unit in range(len(heading)):
            heading[unit] = navigation.gain * (
                east * navigation.directions[0, unit] + north * navigation.directions[1, unit]
            )
            highest = max(highest, heading[unit])
        for unit in range(len(heading)):
            heading[unit] = math.exp(max(heading[unit] - highest, np.float32(-60)))
            summed += heading[unit]
        scale = navigation.share / summed
    for unit in range(len(heading)):
        learned = (np.float32(1) - navigation.share) * drive[unit] if navigation.share < 1 else ZERO
        drive[unit] = learned + scale * heading[unit]
