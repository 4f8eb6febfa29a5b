"""The agent: the wiring of the circuit, and the order of one step."""

import copy
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchtdhl.circuit.actor import Actor
from torchtdhl.circuit.bump import BumpAttractor
from torchtdhl.circuit.component import Stateful, checked
from torchtdhl.circuit.critic import Critic
from torchtdhl.circuit.cue_cells import CueCells
from torchtdhl.circuit.hidden import FeedforwardLayer
from torchtdhl.circuit.membrane import Membrane
from torchtdhl.circuit.place_cells import PlaceCells, SpatialCells
from torchtdhl.circuit.reservoir import Reservoir
from torchtdhl.circuit.rules import ThreeFactorRule, TwoFactorRule, apply_rule
from torchtdhl.circuit.senses import Senses
from torchtdhl.circuit.td_error import TDError
from torchtdhl.errors import InputError
from torchtdhl.population import ROLES, buffers_by_role
from torchtdhl.settings.values import (
    Count,
    Index,
    NonNegative,
    Positive,
)
from torchtdhl.torch_state import GlobalDraws


class Response(NamedTuple):
    displacement: Tensor
    value: Tensor
    td_error: Tensor


class Moment(NamedTuple):
    """What is known in a step by the time the agent acts."""

    position: Tensor
    cue: Tensor
    reward: Tensor
    learning: Tensor | bool
    inputs: Tensor
    features: Tensor


class Agent(Stateful):
    """A population of actor-critic agents: by default, the paper's nonlinear ones.

    Any part that is given replaces the default one, which the numbers describe. `hidden` and
    the rules may be any modules. Place cells, cue cells and the bump are kept under `senses`.

    The backward scheme evaluates the critic after a move, at the place where the next step
    starts. So it skips the critic in a trial's first step, and needs one more after the last.
    """

    hidden_alive: Tensor
    previous_features: Tensor
    started: Tensor
    actor_plasticity: Tensor
    critic_plasticity: Tensor
    hidden_plasticity: Tensor
    previous_inputs: Tensor

    @checked
    def __init__(
        self,
        hidden_units: Count = 8192,
        *,
        agents: Count = 1,
        learning_rate: NonNegative = 1e-5,
        dt: Positive = 0.1,
        seed: Index = 0,
        generator: torch.Generator | None = None,
        place_cells: SpatialCells | None = None,
        cue_cells: CueCells | None = None,
        bump: BumpAttractor | None = None,
        hidden: nn.Module | None = None,
        critic: Critic | None = None,
        td_error: TDError | None = None,
        actor: Actor | None = None,
        critic_rule: nn.Module | None = None,
        actor_rule: nn.Module | None = None,
        hidden_rule: nn.Module | None = None,
    ) -> None:
        senses = Senses(place_cells or PlaceCells(agents=agents), cue_cells or CueCells(), bump)
        if hidden is None:
            hidden = FeedforwardLayer(senses.units, hidden_units, agents=agents, seed=seed)
        features = output_size(hidden, agents, senses.units)
        super().__init__(hidden_units=features)
        common: dict = {"agents": agents, "dt": dt, "seed": seed, "generator": generator}
        self.senses, self.hidden = senses, hidden
        self.critic = critic or Critic(features, **common)
        self.td_error = td_error or TDError(agents=agents, dt=dt)
        self.actor = actor or Actor(features, **common)
        self.critic_rule = TwoFactorRule(learning_rate, dt) if critic_rule is None else critic_rule
        self.actor_rule = ThreeFactorRule(learning_rate, dt) if actor_rule is None else actor_rule
        self.hidden_rule = hidden_rule
        self.requires_grad_(False)
        if hidden_rule is not None:
            if not isinstance(hidden, FeedforwardLayer | Reservoir):
                raise InputError("Agent: hidden_rule needs a FeedforwardLayer or a Reservoir.")
            hidden.register_per_agent("weight", hidden.weight, "plastic")
            self.register_per_agent("previous_inputs", torch.zeros(agents, senses.units), "state")
            self.register_per_agent("hidden_plasticity", torch.ones(agents), "condition")

        self.register_per_agent("previous_features", torch.zeros(agents, features), "state")
        self.register_per_agent("started", torch.zeros(agents, dtype=torch.bool), "state")
        self.register_per_agent("hidden_alive", torch.ones(agents, features), "condition")
        for name in ("actor_plasticity", "critic_plasticity"):
            self.register_per_agent(name, torch.ones(agents), "condition")
        self._check("critic.weight", self.critic.weight, agents, features)
        self._check("actor.weight", self.actor.weight, agents, features, None)
        for name, rows in buffers_by_role(self, *ROLES).items():
            self._check(name, rows, agents, *rows.shape[1:])

    @property
    def noise_sizes(self) -> list[int]:
        return [0 if part is None else part.units for part in self._membranes()]

    def _membranes(self) -> list[Membrane | None]:
        """In the order of their columns in a row of noise."""
        return [
            self.actor.membrane,
            self.critic.membrane,
            None if self.senses.bump is None else self.senses.bump.membrane,
            self.hidden.membrane if isinstance(self.hidden, Reservoir) else None,
        ]

    def _split(self, noise: Tensor | None) -> list[Tensor | None]:
        if noise is None:
            return [None] * len(self.noise_sizes)
        self._check("noise", noise, None, sum(self.noise_sizes))
        return list(noise.split(self.noise_sizes, dim=1))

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
        """One step, which gives `displacement` [agents, 2] in metres, `value` and `td_error`.

        `position` is [agents, 2]. `cue`, the previous step's reward rate `reward`, and any masks
        are [agents]. `noise` has `sum(agent.noise_sizes)` standard normal draws for each agent.
        """
        self._check("position", position, len(self.started), 2)
        self._check("cue", cue, len(self.started))
        if not isinstance(learning, bool):
            self._check("learning", learning, len(self.started))
        actor_noise, critic_noise, bump_noise, hidden_noise, *further = self._split(noise)
        inputs = self.senses(position, place_visible, cue)
        if isinstance(self.hidden, Reservoir):
            features = self.hidden(inputs, hidden_noise, self.hidden_alive) * self.hidden_alive
        else:
            features = self.hidden(inputs) * self.hidden_alive

        value = self.critic(features, critic_noise, self._evaluating())
        td_error = self.td_error(value, reward)
        pre, post = self._presynaptic(features), self.actor.rates
        critic, actor = self.critic_plasticity * learning, self.actor_plasticity * learning
        apply_rule(self.critic_rule, critic, td_error, self.critic.weight, pre)
        apply_rule(self.actor_rule, actor, td_error, self.actor.weight, pre, post)
        if self.hidden_rule is not None:
            weight, share = self.hidden.get_buffer("weight"), self.hidden_plasticity * learning
            rates = self.previous_inputs, self.previous_features
            apply_rule(self.hidden_rule, share, td_error, weight, *rates)
            self.previous_inputs.copy_(inputs)

        self._act(Moment(position, cue, reward, learning, inputs, features), actor_noise, *further)
        self.previous_features.copy_(features)
        return self._end_step(cue, bump_noise, value, td_error)

    def _presynaptic(self, features: Tensor) -> Tensor:
        return self.previous_features

    def _act(self, moment: Moment, noise: Tensor | None, *further: Tensor | None) -> None:
        self.actor(moment.features, noise)

    def _evaluating(self) -> Tensor | None:
        return self.started if self.td_error.backward else None

    def _end_step(
        self, cue: Tensor, bump_noise: Tensor | None, value: Tensor, td_error: Tensor
    ) -> Response:
        if self.senses.bump is not None:
            self.senses.bump(cue, bump_noise)
        if self.td_error.backward:
            self.started.fill_(True)
        return Response(self.actor.displacement(), value, td_error)

    def _start(self, slots: Tensor, noise: Tensor) -> None:
        """Set the potentials of `slots`, from a row of standard normal draws for each agent."""
        for membrane, draws in zip(self._membranes(), self._split(noise), strict=True):
            if membrane is not None and membrane.start_noise and draws is not None:
                membrane.start(slots, draws[slots])


def output_size(hidden: nn.Module, agents: int, inputs: int) -> int:
    if isinstance(hidden, FeedforwardLayer | Reservoir):
        hidden._check("weight", hidden.weight, agents, inputs, None)
        return hidden.units
    with torch.no_grad(), GlobalDraws(0):
        return copy.deepcopy(hidden)(torch.zeros(agents, inputs)).shape[-1]
