"""The agent that learns a new pair in one trial (arXiv:2106.03580)."""

from typing import Any

import torch
from torch import Tensor

from torchtdhl.circuit.agent import Agent, Response, keep_rates
from torchtdhl.circuit.coordinates import Coordinates
from torchtdhl.circuit.critic import Critic
from torchtdhl.circuit.goal_memory import GoalMemory
from torchtdhl.circuit.membrane import Membrane
from torchtdhl.circuit.navigate import Navigate
from torchtdhl.circuit.td_error import TDError


class OneShotAgent(Agent):
    """The actor's drive is β·Navigate + (1 − β)·h·W, and the rules take the current h."""

    critic: Critic
    td_error: TDError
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

    @torch.no_grad()
    def forward(
        self,
        position: Tensor,
        cue: Tensor,
        reward: Tensor,
        learning: Tensor | bool = True,
        place_visible: Tensor | None = None,
        noise: Tensor | None = None,
    ) -> Response:
        """One step, with the arguments and the numbered steps of `Agent.forward`."""
        position, reward = self._checked_arguments(position, cue, reward, learning)
        draws = self.split_noise(noise)

        # 1 to 4. Input, features, critic and TD error
        inputs = self.senses(position, place_visible, cue)
        place_rates = inputs[:, : self.senses.place_units].clone()
        with self.adapting(learning):
            features = self.find_features(inputs, draws["reservoir"])
        value = self.critic(features, draws["critic"], self.critic_evaluates)
        td_error = self.td_error(value, reward)

        # 5. Plasticity, with this step's features
        self.learn(features, reward, td_error, learning)

        # Where the agent is, from its place cells and its last move
        last_move = (position - self.previous_position) * self.has_position
        self.previous_position.copy_(position)
        self.has_position.fill_(1)
        place = self.coordinates(place_rates, last_move, self.coordinates_plasticity * learning)

        # Where the goal is
        keys = self.senses.cue_cells(cue) if self.goal_memory.association == "table" else features
        plasticity = self.goal_memory_plasticity * learning
        goal = self.goal_memory(keys, place, reward, plasticity, draws["goal_memory"])

        # 6. Actor, steered toward the goal
        steering = self.navigate(goal, place)
        keep_rates(
            self.actor, self.actor(features, draws["actor"], steering, self.navigation_share)
        )

        # 7. Bump
        if self.senses.bump is not None:
            keep_rates(self.senses.bump, self.senses.bump(cue, draws["bump"]))

        # 8. Move
        self.remember(inputs, features)
        return Response(self.actor.displacement(), value, td_error)

    @property
    def noise_streams(self) -> dict[str, Membrane | None]:
        return {**super().noise_streams, "goal_memory": self.goal_memory.membrane}

    @property
    def reads_actor_weights(self) -> bool:
        return self.navigation_share < 1

    def give_up(self, cue: Tensor, failed: Tensor) -> None:
        """`failed` marks the agents whose trial has just ended without a reward."""
        if self.goal_memory.association == "table":
            erased = failed & (self.goal_memory_plasticity != 0)
            self.goal_memory.forget(self.senses.cue_cells(cue) * erased[:, None])
