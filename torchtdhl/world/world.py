"""The trials that a population is in: one each, at its own step."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchtdhl._base.torch_state import to_device
from torchtdhl.population import PopulationModule
from torchtdhl.settings.schema import Settings
from torchtdhl.world.arena import Arena, closest_approach, pick
from torchtdhl.world.body import Body
from torchtdhl.world.protocol import Trial
from torchtdhl.world.reward import reward_course

# The buffers that a trial sets, with their types and the shapes of their rows.
_TRIAL = {
    "position": (torch.float32, (2,)),
    "goal_radius_squared": (torch.float32, ()),
    **dict.fromkeys(("cue", "limit", "guide_to"), (torch.int64, ())),
    "probe": (torch.bool, ()),
}


class World(PopulationModule):
    """Moves agents, rewards them and ends their trials. An ended trial stands still.

    `goals` has x, y and the reward of each live goal, padded with NaN. `reached` is the one that
    was reached, from 1, and is negative if the agent was guided there.
    """

    reward_course: Tensor
    position: Tensor
    goals: Tensor
    goal_radius_squared: Tensor
    cue: Tensor
    limit: Tensor
    guide_to: Tensor
    probe: Tensor
    steps: Tensor
    reward_steps: Tensor
    reached: Tensor
    amount: Tensor
    reward: Tensor
    running: Tensor

    def __init__(self, agents: int, settings: Settings) -> None:
        super().__init__()
        self.arena = Arena(agents, settings)
        self.dt = settings.dt
        self.transient_cue = settings.transient_cue
        self.hold_steps = settings.hold_steps
        self.guides = any(stage.guide for stage in settings.stages)
        self.register_buffer("reward_course", torch.from_numpy(reward_course(settings)))
        self.last_reward_step = len(self.reward_course) - 1
        cues = ([goal.cue for goal in stage.goals] for stage in settings.stages)
        most_live = max(
            (stage_cues.count(cue) for stage_cues in cues for cue in set(stage_cues)), default=1
        )
        for name, (dtype, shape) in {
            **_TRIAL,
            "goals": (torch.float64, (most_live, 3)),
            **dict.fromkeys(("steps", "reward_steps", "reached"), (torch.int64, ())),
            "amount": (torch.float64, ()),
            "reward": (torch.float32, ()),
            "running": (torch.bool, ()),
        }.items():
            self.register_per_agent(name, torch.zeros(agents, *shape, dtype=dtype), "condition")

    def begin_trial(self, slots: Tensor, trials: Sequence[Trial]) -> None:
        """The slots' arenas must be in the trials' stages already."""
        rows = np.full((len(trials), 7 + self.goals[0].numel()), math.nan)
        for row, trial in zip(rows, trials, strict=True):
            radius = trial.settings.goal_radius
            fields = (*trial.start, radius**2, trial.cue, trial.limit, trial.guide_to, trial.probe)
            goals = [x for target in trial.live for x in (*target.position, target.reward)]
            row[: 7 + len(goals)] = (*fields, *goals)
        # One copy to the device for all of them.
        columns = to_device(rows, self.goals.device)
        buffers = [getattr(self, name) for name in (*_TRIAL, "goals")]
        parts = columns.split([buffer[0].numel() for buffer in buffers], dim=1)
        for buffer, values in zip(buffers, parts, strict=True):
            buffer.index_copy_(0, slots, values.view(-1, *buffer.shape[1:]).to(buffer.dtype))
        for buffer in (self.steps, self.reward_steps, self.reached, self.amount, self.reward):
            buffer.index_fill_(0, slots, 0)
        self.running.index_fill_(0, slots, True)

    def observe(self) -> tuple[Tensor, Tensor, Tensor]:
        """Position, whether the agent can tell where it is, and the cue shown (0 for none)."""
        if not self.transient_cue:
            return self.position, torch.ones_like(self.running), self.cue
        in_start_box = self.steps <= self.hold_steps
        return self.position, ~in_start_box, self.cue * (in_start_box | (self.reward_steps == 1))

    def forward(self, displacement: Tensor, body: Body | None = None) -> None:
        self.steps.add_(self.running)
        searching = self.running & (self.reward_steps == 0) & (self.steps > self.hold_steps)
        if body is None:
            end = self.arena(self.position, displacement)
        else:
            # The asked-for move is stored, whatever a user's body does to its argument.
            move = body(displacement.clone(), *self.arena.nearest_wall(self.position))
            end = self.arena.slide(self.position, move)
            # Before `end` is rounded, which would lose the small changes in speed of a short dt.
            velocity = (end - self.position) / self.dt
        moved, index, found = self._first_goal(end.float())
        arrived, number, in_time = searching & found, index + 1, self.steps < self.limit
        if self.guides:
            guided = searching & ~found & ~in_time & (self.guide_to > 0)
            index = torch.where(guided, self.guide_to - 1, index)
            moved = torch.where(guided[:, None], pick(self.goals[..., :2], index).float(), moved)
            arrived, number = arrived | guided, torch.where(guided, -self.guide_to, number)
            in_time = in_time | (self.guide_to > 0)
        if body is not None:
            body.velocity.copy_(torch.where((searching & ~arrived)[:, None], velocity, 0))
        self.position.copy_(torch.where(searching[:, None], moved, self.position))
        self.reached.copy_(torch.where(arrived, number, self.reached))
        self.amount.copy_(torch.where(arrived, pick(self.goals[..., 2], index), self.amount))

        self.reward_steps.add_((self.reached != 0) & self.running)
        self.reward.copy_(self.amount * self.reward_course.index_select(0, self.reward_steps))
        self.running.logical_and_(~self.consumed & in_time)

    @property
    def just_carried(self) -> Tensor:
        """Being put on the goal was no move of the agent's, so it learns nothing from that step."""
        return (self.reached < 0) & (self.reward_steps == 1)

    @property
    def consumed(self) -> Tensor:
        return self.reward_steps == self.last_reward_step

    def _first_goal(self, moved: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Where the move stops, which goal it reaches first, and whether it reaches any."""
        goals, stops = self.goals[..., :2].float(), moved[:, None]
        if self.arena.whole_move:
            stops, order = closest_approach(self.position[:, None], stops, goals)
        reaches = (stops - goals).square().sum(dim=2) < self.goal_radius_squared[:, None]
        if self.arena.has_barriers:
            reaches = reaches & ~self.arena.blocks(stops, goals)
        found = reaches.any(dim=1)
        if not self.arena.whole_move:
            return moved, reaches.int().argmax(dim=1), found
        index = torch.where(reaches, order, math.inf).argmin(dim=1)
        return torch.where(found[:, None], pick(stops, index), moved), index, found
