"""A trial under a fixed policy, on the modules. It serves with a body, or with an edit."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchtdhl.circuit.senses import Senses
from torchtdhl.engines.a2c.rollout import Policy
from torchtdhl.engines.learner import StopTest
from torchtdhl.engines.noise import NoiseStream
from torchtdhl.population import buffers_by_role, zero_rows
from torchtdhl.world.body import Body
from torchtdhl.world.protocol import Trial
from torchtdhl.world.world import World


@torch.no_grad()
def roll_out_modules(
    senses: Senses,
    network: Callable[[Tensor], tuple[Tensor, Tensor]],
    policy: Policy,
    world: World,
    body: Body | None,
    trial: Trial,
    stream: NoiseStream,
    stop: StopTest,
) -> np.ndarray | None:
    """The ticks of a whole trial, or None if it was stopped first.

    `network` gives logits and a value. A row of noise has the action's draw and then the bump's.
    """
    only_slot, bump = torch.tensor([0]), senses.bump
    noise = torch.zeros(1, 1 + (bump.units if bump else 0))
    stream(noise)
    zero_rows(buffers_by_role(senses, "state").values(), only_slot)
    if bump is not None:
        bump.membrane.start(only_slot, noise[:, 1:])
    if body is not None:
        zero_rows(buffers_by_role(body, "state").values(), only_slot)
    world.begin_trial(only_slot, [trial])
    move = np.zeros(2, dtype=np.float32)
    ticks: list[tuple[float, ...]] = []
    while world.running[0]:
        if stop():
            return None
        stream(noise)
        position, place_visible, cue = world.observe()
        inputs = senses(position, place_visible, cue)
        logits, value = network(inputs)
        quantile = 0.5 * math.erfc(-float(noise[0, 0]) / math.sqrt(2))
        action = int((logits[0].softmax(dim=0).cumsum(dim=0)[:-1] <= quantile).sum())
        policy.seen[len(ticks)], policy.actions[len(ticks)] = inputs[0].numpy(), action
        move = move + policy.smoothing * (policy.moves[action] - move)
        if bump is not None:
            bump(cue, noise[:, 1:])
        world(torch.from_numpy(move[None]), body)
        outcome = (float(value), 0.0, float(world.reward), float(world.reached))
        ticks.append((*world.position[0].tolist(), *move, *outcome))
    return np.array(ticks, dtype=np.float32)
