"""The world of a replay, in which the agent is led along an animal's path."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchtdhl.engines.learner import Learner
from torchtdhl.settings.schema import Settings
from torchtdhl.world.body import Body
from torchtdhl.world.protocol import Trial
from torchtdhl.world.world import World

# The room for a path is a multiple of this, so that most animals share one compiled step.
_STEPS = 8192


def longest_led_trial(learners: list[Learner]) -> int:
    listed = [learner.schedule for learner in learners if isinstance(learner.schedule, list)]
    return max((len(t.led) for trials in listed for t in trials if t.led is not None), default=0)


class LedWorld(World):
    """`path` has the rows of `Trial.led`. The agent's own moves have no effect."""

    path: Tensor

    def __init__(self, agents: int, settings: Settings, steps: int) -> None:
        super().__init__(agents, settings)
        self.guides = True
        room = (steps // _STEPS + 1) * _STEPS
        self.register_per_agent("path", torch.zeros(agents, room, 4), "condition")

    def begin_trial(self, slots: Tensor, trials: Sequence[Trial]) -> None:
        super().begin_trial(slots, trials)
        for slot, trial in zip(slots.tolist(), trials, strict=True):
            assert trial.led is not None
            self.path[slot, : len(trial.led)] = torch.from_numpy(trial.led)
            self.limit[slot] = len(trial.led)

    def forward(self, displacement: Tensor, body: Body | None = None) -> None:
        self.steps.add_(self.running)
        row = self.path.gather(1, (self.steps - 1).view(-1, 1, 1).expand(-1, 1, 4))[:, 0]
        if body is not None:
            # A user's step may read it, and then finds the animal's.
            body.velocity.copy_((row[:, :2] - self.position) / self.dt * (row[:, 3:] == 0))
        self.position.copy_(row[:, :2])
        self.reward.copy_(row[:, 2])
        self.reached.copy_(row[:, 3])
        self.reward_steps.add_((self.reached != 0) & self.running)
        self.running.logical_and_(self.steps < self.limit)
