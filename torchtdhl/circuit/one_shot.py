"""The agent that learns a new pair in one trial (arXiv:2106.03580)."""

from typing import Any

import torch
from torch import Tensor

from torchtdhl.circuit.agent import Agent, Moment
from torchtdhl.circuit.coordinates import Coordinates
from torchtdhl.circuit.goal_memory import GoalMemory
from torchtdhl.circuit.hidden import project
from torchtdhl.circuit.membrane import Membrane
from torchtdhl.circuit.navigate import Navigate

ACTOR_LIMIT, CRITIC_LIMIT = 0.001, 0.025
NAVIGATION_GAIN = {"hebbian": 30.0, "lms": 30.0, "table": 18.0}
RESERVOIR_START_NOISE = 0.1


class OneShotAgent(Agent):
    """The actor's drive is β·Navigate + (1 − β)·h·W, and the rules take the current h."""

    previous_position: Tensor
    has_position: Tensor
    coordinates_plasticity: Tensor
    goal_memory_plasticity: Tensor

    def __init__(
        self,
        coordinates: Coordinates,
        goal_memory: GoalMemory,
        navigate: Navigate,
        navigation_share: float,
        **parts: Any,
    ) -> None:
        super().__init__(**parts)
        self.coordinates, self.goal_memory, self.navigate = coordinates, goal_memory, navigate
        self.navigation_share = self._shown["navigation_share"] = navigation_share
        agents = len(self.started)
        self.register_per_agent("previous_position", torch.zeros(agents, 2), "state")
        self.register_per_agent("has_position", torch.zeros(agents, 1), "state")
        for name in ("coordinates_plasticity", "goal_memory_plasticity"):
            self.register_per_agent(name, torch.ones(agents), "condition")

    def _membranes(self) -> list[Membrane | None]:
        return [*super()._membranes(), self.goal_memory.membrane]

    def _presynaptic(self, features: Tensor) -> Tensor:
        return features

    def _act(self, moment: Moment, noise: Tensor | None, *further: Tensor | None) -> None:
        moved = (moment.position - self.previous_position) * self.has_position
        self.previous_position.copy_(moment.position)
        self.has_position.fill_(1)
        place_rates = moment.inputs[:, : self.senses.place_cells.units]
        where = self.coordinates(place_rates, moved, self.coordinates_plasticity * moment.learning)
        by_cue = self.goal_memory.association == "table"
        keys = self.senses.cue_cells(moment.cue) if by_cue else moment.features
        plasticity = self.goal_memory_plasticity * moment.learning
        goal = self.goal_memory(keys, where, moment.reward, plasticity, *further)
        drive = self.navigate(goal, where)
        if self.navigation_share < 1:
            drive = project(moment.features, self.actor.weight).lerp(drive, self.navigation_share)
        self.actor._respond(drive, noise)

    def _give_up(self, cue: Tensor, failed: Tensor) -> None:
        """`failed` marks the agents whose trial has just ended without a reward."""
        if self.goal_memory.association == "table":
            erased = failed & (self.goal_memory_plasticity != 0)
            self.goal_memory.forget(self.senses.cue_cells(cue) * erased[:, None])
