"""Lead a population along given paths, with given rewards."""

from typing import NamedTuple

import numpy as np
import torch

from torchtdhl.circuit.agent import Agent
from torchtdhl.records import TD_ERROR, TICK_COLUMNS, VALUE, steps_from_ticks
from torchtdhl.settings.schema import Settings


class LedTrial(NamedTuple):
    """`position` has the start and then a row per step, and `reward` the rate after each step."""

    position: np.ndarray
    reward: np.ndarray
    cue: int
    learning: bool
    # A step after which nothing is learned, as the animal was carried.
    carried: int = -1


@torch.no_grad()
def lead(settings: Settings, agent: Agent, trial: LedTrial) -> tuple[np.ndarray, np.ndarray]:
    """Each step's value and TD error, as [agents, steps], as a run would store them."""
    size, backward = len(agent.started), agent.td_error.backward
    rewards = np.r_[0, trial.reward].astype(np.float32)
    arrival = int(np.flatnonzero(np.r_[rewards, 1])[0])
    ticks = np.zeros((len(trial.reward) + backward, size, len(TICK_COLUMNS)), dtype=np.float32)
    positions = torch.from_numpy(trial.position.astype(np.float32))[:, None].expand(-1, size, -1)
    cues = {shown: torch.full((size,), trial.cue * shown) for shown in (False, True)}
    hidden = torch.zeros(size, dtype=torch.bool)
    agent.reset()
    for step, tick in enumerate(ticks):
        held = settings.transient_cue and step <= settings.hold_steps
        shown = held or step == arrival or not settings.transient_cue
        reward, learning = (
            torch.full((size,), rewards[step]),
            trial.learning and step != trial.carried,
        )
        response = agent(positions[step], cues[shown], reward, learning, hidden if held else None)
        tick[:, VALUE], tick[:, TD_ERROR] = response.value.numpy(), response.td_error.numpy()
    steps = np.stack([steps_from_ticks(own, backward) for own in ticks.swapaxes(0, 1)])
    return steps[..., VALUE], steps[..., TD_ERROR]
