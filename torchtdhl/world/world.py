"""The trials that a population is in: one each, at its own step."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchtdhl.population import PopulationModule
from torchtdhl.settings.schema import Settings
from torchtdhl.world.arena import Arena
from torchtdhl.world.protocol import Trial
from torchtdhl.world.reward import reward_rates


class World(PopulationModule):
    """Moves agents, rewards them and ends their trials. An ended trial stands still."""

    reward_course: Tensor
    position: Tensor
    goal: Tensor
    cue: Tensor
    probe: Tensor
    limit: Tensor
    steps: Tensor
    reward_steps: Tensor
    reward: Tensor
    running: Tensor

    def __init__(self, agents: int, settings: Settings) -> None:
        super().__init__()
        self.settings = settings
        self.arena = Arena(settings)
        self.goal_radius = settings.goal_radius
        self.transient_cue = settings.transient_cue
        self.hold_steps = settings.hold_steps
        self.register_buffer("reward_course", torch.tensor([0, *reward_rates(settings)]).float())
        for name in ("position", "goal"):
            self.register_per_agent(name, torch.zeros(agents, 2), "condition")
        for name in ("cue", "limit", "steps", "reward_steps"):
            self.register_per_agent(name, torch.zeros(agents, dtype=torch.int64), "condition")
        for name in ("probe", "running"):
            self.register_per_agent(name, torch.zeros(agents, dtype=torch.bool), "condition")
        self.register_per_agent("reward", torch.zeros(agents), "condition")

    def begin_trial(self, slots: Tensor, trials: Sequence[Trial]) -> None:
        for buffer, values in (
            (self.position, [trial.start for trial in trials]),
            (self.goal, [trial.goal for trial in trials]),
            (self.cue, [trial.cue for trial in trials]),
            (self.probe, [trial.probe for trial in trials]),
            (self.limit, [self.settings.step_limit(trial.probe) for trial in trials]),
        ):
            buffer[slots] = torch.tensor(values, dtype=buffer.dtype, device=buffer.device)
        for buffer in (self.steps, self.reward_steps, self.reward):
            buffer.index_fill_(0, slots, 0)
        self.running.index_fill_(0, slots, True)

    def observe(self) -> tuple[Tensor, Tensor, Tensor]:
        """Position, whether the agent can tell where it is, and the cue shown (0 for none)."""
        if not self.transient_cue:
            return self.position, torch.ones_like(self.running), self.cue
        in_start_box = self.steps <= self.hold_steps
        return self.position, ~in_start_box, self.cue * (in_start_box | (self.reward_steps == 1))

    def forward(self, displacement: Tensor) -> None:
        self.steps.add_(self.running)
        searching = self.running & (self.reward_steps == 0) & (self.steps > self.hold_steps)
        moved = self.arena(self.position, displacement)
        self.position.copy_(torch.where(searching[:, None], moved, self.position))

        at_goal = (self.position - self.goal).square().sum(dim=1) < self.goal_radius**2
        consuming = (self.reward_steps > 0) | (searching & at_goal & ~self.probe)
        self.reward_steps.add_(consuming & self.running)
        self.reward.copy_(self.reward_course.index_select(0, self.reward_steps))
        consumed = self.reward_steps == len(self.reward_course) - 1
        self.running.logical_and_(~consumed & (self.steps < self.limit))
