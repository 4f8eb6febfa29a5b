"""The agent: the wiring of the circuit, and the order of one step."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchtdhl.circuit.activation import Activation
from torchtdhl.circuit.actor import Actor
from torchtdhl.circuit.checksum import fixed_weight_checksums
from torchtdhl.circuit.critic import Critic
from torchtdhl.circuit.custom import BuildContext, Parts, fitted
from torchtdhl.circuit.hidden import CopyLayer, FeedforwardLayer, draw_input_weights
from torchtdhl.circuit.membrane import Membrane
from torchtdhl.circuit.reservoir import Reservoir
from torchtdhl.circuit.rules import ThreeFactorRule, TwoFactorRule
from torchtdhl.circuit.senses import Senses, silence
from torchtdhl.circuit.td_error import TDError
from torchtdhl.population import Population, PopulationModule, buffers_by_role
from torchtdhl.settings.schema import Settings
from torchtdhl.settings.task import Stage


class Response(NamedTuple):
    displacement: Tensor
    value: Tensor
    td_error: Tensor


class Agent(PopulationModule):
    """A population of actor-critic agents.

    The backward scheme evaluates the critic after a move, at the place where the next step
    starts. So both schemes share one step: the backward one skips the critic in a trial's
    first step, and is given one more step after the last.
    """

    hidden_alive: Tensor
    previous_features: Tensor
    started: Tensor
    actor_plastic: Tensor
    critic_plastic: Tensor

    def __init__(self, settings: Settings, agents: list[int], parts: Parts | None = None) -> None:
        super().__init__()
        parts = parts or {}
        population, size = Population(settings.seed, tuple(agents)), len(agents)
        self.settings = settings
        self.senses = Senses(size, settings)
        self.hidden = _hidden_layer(population, settings, parts)
        features = settings.features
        if "hidden_layer" in parts:
            with torch.no_grad():
                features = self.hidden(torch.zeros(size, settings.inputs)).shape[-1]
        self.critic = Critic(size, features, settings)
        self.td_error = TDError(size, settings.dt, settings.td_time_constant, settings.td_scheme)
        self.actor = Actor(size, features, settings)

        context = BuildContext(population, settings, features)
        rate = (settings.learning_rate, settings.dt)
        self.critic_rule = fitted(parts.get("critic_rule", TwoFactorRule(*rate)), context)
        self.actor_rule = fitted(parts.get("actor_rule", ThreeFactorRule(*rate)), context)

        self.register_per_agent("previous_features", torch.zeros(size, features), "state")
        self.register_per_agent("started", torch.zeros(size, dtype=torch.bool), "state")
        self.register_per_agent("hidden_alive", torch.ones(size, features), "condition")
        for name in ("actor_plastic", "critic_plastic"):
            self.register_per_agent(name, torch.ones(size, dtype=torch.bool), "condition")
        self.noise_sizes = [0 if part is None else part.units for part in self._membranes()]

    def _membranes(self) -> list[Membrane | None]:
        """In the order of their columns in a row of noise."""
        return [
            self.actor.membrane,
            self.critic.membrane,
            None if self.senses.bump is None else self.senses.bump.membrane,
            self.hidden.membrane if isinstance(self.hidden, Reservoir) else None,
        ]

    @torch.no_grad()
    def forward(
        self,
        position: Tensor,
        place_visible: Tensor,
        cue: Tensor,
        reward: Tensor,
        learning: Tensor,
        noise: Tensor,
    ) -> Response:
        """One step. `reward` is the previous step's rate, and `noise` standard normal draws."""
        actor_noise, critic_noise, bump_noise, hidden_noise = noise.split(self.noise_sizes, dim=1)
        inputs = self.senses(position, place_visible, cue)
        if isinstance(self.hidden, Reservoir):
            features = self.hidden(inputs, hidden_noise, self.hidden_alive) * self.hidden_alive
        else:
            features = self.hidden(inputs) * self.hidden_alive

        value = self.critic(features, critic_noise, self.started | (not self.td_error.backward))
        td_error = self.td_error(value, reward)
        pre, post = self.previous_features, self.actor.rates
        _learn(self.critic_rule, learning & self.critic_plastic, td_error, self.critic.weight, pre)
        _learn(
            self.actor_rule, learning & self.actor_plastic, td_error, self.actor.weight, pre, post
        )

        self.actor(features, actor_noise)
        if self.senses.bump is not None:
            self.senses.bump(cue, bump_noise)
        self.previous_features.copy_(features)
        self.started.fill_(True)
        return Response(self.actor.displacement(), value, td_error)

    def begin_trial(self, slots: Tensor, noise: Tensor) -> None:
        """Reset the agents in `slots`. `noise` has a row of standard normal draws for each."""
        for state in buffers_by_role(self, "state").values():
            state.index_fill_(0, slots, 0)
        for membrane, draws in zip(
            self._membranes(), noise.split(self.noise_sizes, dim=1), strict=True
        ):
            if membrane is not None:
                membrane.potential[slots] = membrane.start_noise * draws

    def checksums(self) -> list[str]:
        modules = (self.hidden, self.actor_rule, self.critic_rule)
        return fixed_weight_checksums(len(self.started), *modules)

    def enter_stage(self, slot: int, agent: int, stage: Stage) -> None:
        """Apply a stage's lesions to one agent."""
        self.senses.enter_stage(slot, agent, stage)
        silence(self.hidden_alive[slot], stage.silence.hidden, self.settings.seed, agent, "hidden")
        self.actor_plastic[slot] = "actor" not in stage.freeze
        self.critic_plastic[slot] = "critic" not in stage.freeze


def _learn(
    rule: nn.Module, plastic: Tensor, td_error: Tensor, weight: Tensor, *rates: Tensor
) -> None:
    gated = td_error.masked_fill(~plastic, 0.0)
    if type(rule) in (TwoFactorRule, ThreeFactorRule):
        rule(weight, *rates, gated)
        return
    # A user's rule may change weights even at δ = 0, by decay for example.
    weights = [weight, *buffers_by_role(rule, "plastic").values()]
    before = [values.clone() for values in weights]
    rule(weight, *rates, gated)
    for values, old in zip(weights, before, strict=True):
        values.copy_(torch.where(plastic.view(-1, *[1] * (values.dim() - 1)), values, old))


def _hidden_layer(population: Population, settings: Settings, parts: Parts) -> nn.Module:
    if "hidden_layer" in parts:
        return fitted(parts["hidden_layer"], BuildContext(population, settings, settings.inputs))
    if settings.model in ("control", "classic", "expanded"):
        return CopyLayer(settings.features // settings.inputs)
    if settings.model == "linear":
        weight = draw_input_weights(population, settings)
        return FeedforwardLayer(weight, Activation("linear"), settings.linear_gain)
    built_in = Activation(settings.activation, settings.threshold, settings.leak)
    context = BuildContext(population, settings, settings.hidden_units)
    activation = fitted(parts.get("activation", built_in), context)
    if settings.model == "reservoir":
        return Reservoir(population, settings, activation)
    return FeedforwardLayer(draw_input_weights(population, settings), activation)
