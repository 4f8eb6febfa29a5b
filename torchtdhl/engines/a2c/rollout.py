"""A trial under a fixed policy, on the fused engine's kernels."""

import math
from typing import NamedTuple

import numpy as np

from torchtdhl.engines.fused.cells import ZERO, Inputs, reset_bump, sense, step_bump
from torchtdhl.engines.fused.compile import entry_point, kernel
from torchtdhl.engines.fused.features import Features, compute_features, find_patch
from torchtdhl.engines.fused.layers import dot, readout
from torchtdhl.engines.fused.world import Surroundings, observe, step_world, write_tick


class Policy(NamedTuple):
    """`moves` holds each direction's move at top speed. The last five are written to."""

    actor: np.ndarray
    critic: np.ndarray
    moves: np.ndarray
    smoothing: np.float32
    features: np.ndarray
    logits: np.ndarray
    last_move: np.ndarray
    seen: np.ndarray
    actions: np.ndarray


@kernel
def sample_softmax(logits: np.ndarray, normal_draw: float) -> int:
    """Overwrites `logits`."""
    highest, running_sum = logits[0], 0.0
    for logit in logits:
        highest = max(highest, logit)
    for action in range(len(logits)):
        running_sum += math.exp(logits[action] - highest)
        logits[action] = running_sum
    target = 0.5 * math.erfc(-normal_draw / math.sqrt(2)) * running_sum
    action = 0
    while action < len(logits) - 1 and logits[action] <= target:
        action += 1
    return action


@entry_point
def roll_out(
    inputs: Inputs,
    layer: Features,
    policy: Policy,
    world: Surroundings,
    state: np.ndarray,
    noise: np.ndarray,
    ticks: np.ndarray,
) -> None:
    """Go on with a trial until it is over or the rows of `noise` are used up."""
    trial, features, move = state[0], policy.features, policy.last_move
    if not trial.begun:
        reset_bump(inputs.bump, noise[0])
        move[0] = move[1] = 0
        trial.begun, noise = True, noise[1:]
    for step in range(len(noise)):
        draws = noise[step]
        place_visible, cue = observe(world, trial)
        rows = inputs.listed[: sense(inputs, trial.x, trial.y, place_visible, cue)]
        for row in rows:
            policy.seen[trial.ticks, row] = inputs.rates[row]
        patch = find_patch(layer.candidates, trial.x, trial.y, place_visible, cue)
        compute_features(layer, inputs.rates, rows, patch, features)
        readout(policy.actor, features, policy.logits)
        action = sample_softmax(policy.logits[: len(policy.moves)], draws[0])
        policy.actions[trial.ticks] = action
        for axis in range(2):
            move[axis] += policy.smoothing * (policy.moves[action, axis] - move[axis])
        step_bump(inputs.bump, cue, draws)
        step_world(world, trial, move[0], move[1])
        write_tick(ticks[trial.ticks], trial, move[0], move[1], dot(features, policy.critic), ZERO)
        if not trial.running:
            trial.over = True
            return
