"""The agent: the wiring of the circuit, and the order of one step."""

from contextlib import AbstractContextManager, nullcontext, suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchtdhl.circuit.actor import Actor
from torchtdhl.circuit.bump import BumpAttractor
from torchtdhl.circuit.component import Component, Stateful, checked
from torchtdhl.circuit.critic import Critic
from torchtdhl.circuit.cue_cells import CueCells
from torchtdhl.circuit.gating import Scaling, apply_rule, find_third_factor, learning_only_where
from torchtdhl.circuit.hidden import FeedforwardLayer
from torchtdhl.circuit.membrane import Membrane
from torchtdhl.circuit.place_cells import PlaceCells
from torchtdhl.circuit.reservoir import Reservoir
from torchtdhl.circuit.rules import ThreeFactorRule, TwoFactorRule
from torchtdhl.circuit.senses import Senses
from torchtdhl.circuit.td_error import TDError
from torchtdhl.errors import InputError, warn_once
from torchtdhl.population import ROLES, buffers_by_role, build_if_needed, output_size
from torchtdhl.settings.schema import Settings
from torchtdhl.settings.values import (
    Count,
    Index,
    NonNegative,
    Positive,
)


class Response(NamedTuple):
    """What one step of an agent gives.

    Attributes:
        displacement: The move east and north, [agents, 2], in metres.
        value: The critic's value, [agents], or None if there is no critic.
        td_error: δ, [agents], per second, or None if there is no critic.

    Example:
        >>> response = Agent(hidden_units=8)(torch.zeros(1, 2), torch.tensor([1]), torch.zeros(1))
        >>> response._replace(displacement=torch.ones(1, 2)).displacement
        tensor([[1., 1.]])
    """

    displacement: Tensor
    value: Tensor | None = None
    td_error: Tensor | None = None


class _KeptUnderSenses:
    """Lets `agent.place_cells` find `agent.senses.place_cells`, unless the agent has its own."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, agent: Any, owner: type) -> Any:
        if agent is None:
            return self
        with suppress(AttributeError):
            return nn.Module.__getattr__(agent, self._name)
        return getattr(agent.senses, self._name)


class Agent(Stateful):
    """A population of whole agents. By default, they are the paper's nonlinear actor-critics.

    Pass a module to replace that part. The other parts are built from `hidden_units`,
    `learning_rate` and `dt`. A part that was given no `dt` takes the agent's, and a part that has a
    `build` method is built. Each part is an attribute of the agent, under the name of its argument.

    With a backward `TDError`, the critic judges a move at the place where the next step starts. It
    therefore skips a trial's first step, and needs one more step after the last move.

    Args:
        hidden_units: The size of the default hidden layer.
        agents: The number of agents. Each part that you pass must have the same number.
        learning_rate: η of the default rules.
        dt: The time step Δt, in seconds.
        seed: The seed of the default parts' weights and noise.
        generator: A generator for the noise of the default actor and critic, in place of `seed`.
        place_cells: Any module that turns positions [agents, 2] into rates [agents, cells]. By
            default there are 49 Gaussian fields.
        cue_cells: Any module that turns cues [agents] into rates [agents, cells]. By default there
            are 18 cells.
        bump: A working memory of the cue. By default there is none.
        hidden: Any module that turns the inputs u [agents, inputs] into rates h [agents, units].
        critic: The critic, with an input for each hidden unit.
        td_error: The module that works out δ.
        actor: The actor, with an input for each hidden unit.
        critic_rule: Any module that is called like `TwoFactorRule`.
        actor_rule: Any module that is called like `ThreeFactorRule`.
        hidden_rule: A module that is called like `ThreeFactorRule`, to make W_in plastic. It gets
            the previous step's u and h. By default W_in is fixed.
        has_critic: If false, there is no critic and no δ, and the reward rate gates the rules.
        third_factor: A module that takes the reward rate and δ, each [agents]. Its output gates the
            actor's rule and any `hidden_rule`, in place of δ.
        **further_parts: Modules under names of your own, for the methods of a subclass to use.

    Example:
        >>> agent = Agent(hidden_units=256, agents=4)
        >>> response = agent(torch.zeros(4, 2), torch.tensor([1, 2, 3, 4]), torch.zeros(4))
        >>> response.displacement.shape, response.td_error.shape
        (torch.Size([4, 2]), torch.Size([4]))
    """

    hidden_alive: Tensor
    previous_features: Tensor
    started: Tensor
    actor_plasticity: Tensor
    critic_plasticity: Tensor
    hidden_plasticity: Tensor
    may_adapt: Tensor
    previous_inputs: Tensor
    place_cells = _KeptUnderSenses()
    cue_cells = _KeptUnderSenses()
    bump = _KeptUnderSenses()

    @checked
    def __init__(
        self,
        hidden_units: Count = Settings.hidden_units,
        *,
        agents: Count = 1,
        learning_rate: NonNegative = Settings.learning_rate,
        dt: Positive = Settings.dt,
        seed: Index = 0,
        generator: torch.Generator | None = None,
        place_cells: nn.Module | None = None,
        cue_cells: nn.Module | None = None,
        bump: BumpAttractor | None = None,
        hidden: nn.Module | None = None,
        critic: Critic | None = None,
        td_error: TDError | None = None,
        actor: Actor | None = None,
        critic_rule: nn.Module | None = None,
        actor_rule: nn.Module | None = None,
        hidden_rule: nn.Module | None = None,
        has_critic: bool = True,
        third_factor: nn.Module | None = None,
        **further_parts: nn.Module,
    ) -> None:
        run: dict = {"agents": agents, "dt": dt, "seed": seed, "learning_rate": learning_rate}
        build_if_needed(place_cells, 2, **run)
        build_if_needed(cue_cells, 1, **run)
        if place_cells is None:
            place_cells = PlaceCells(agents=agents)
        senses = Senses(place_cells, CueCells() if cue_cells is None else cue_cells, bump, agents)
        if hidden is None:
            hidden = FeedforwardLayer(senses.units, hidden_units, agents=agents, seed=seed)
        if isinstance(hidden, FeedforwardLayer | Reservoir):
            build_if_needed(hidden.activation, hidden.units, **run, hidden_units=hidden.units)
        build_if_needed(hidden, senses.units, **run, hidden_units=hidden_units)
        features = hidden_size(hidden, agents, senses.units)
        super().__init__(hidden_units=features)
        neurons: dict = {"agents": agents, "dt": dt, "seed": seed, "generator": generator}
        if has_critic:
            critic = critic or Critic(features, **neurons)
            td_error = td_error or TDError(agents=agents, dt=dt)
            if critic_rule is None:
                critic_rule = TwoFactorRule(learning_rate, dt)
            self._check("critic.weight", critic.weight, agents, features)
        elif any(part is not None for part in (critic, td_error, critic_rule)):
            raise InputError("Agent: critic, td_error and critic_rule need has_critic = True.")
        self.senses = senses
        self.hidden = hidden
        self.critic = critic
        self.td_error = td_error
        self.actor = actor or Actor(features, **neurons)
        self.critic_rule = critic_rule
        self.actor_rule = ThreeFactorRule(learning_rate, dt) if actor_rule is None else actor_rule
        self.hidden_rule = hidden_rule
        self.third_factor = third_factor
        # An engine chooses a quicker or a more exact way for the rules that allow one.
        self.scaling = dict.fromkeys(("actor_rule", "critic_rule", "hidden_rule"), Scaling.CHANGE)
        inputs_of_rules = {"actor_rule": features, "critic_rule": features, "third_factor": 1}
        for name, size in {**inputs_of_rules, "hidden_rule": senses.units}.items():
            build_if_needed(getattr(self, name), size, **run, actor_units=self.actor.membrane.units)
        for name, part in further_parts.items():
            if hasattr(self, name) or name in Agent.__annotations__:
                raise InputError(
                    f"Agent: a part cannot be named {name}, as an agent has that name."
                )
            build_if_needed(part, senses.units, **run, hidden_units=features)
            self.add_module(name, part)
        self.requires_grad_(False)
        self.use_one_time_step()
        # The hidden layer or its activation may have plastic buffers of its own.
        self.hidden_adapts = bool(buffers_by_role(hidden, "plastic"))
        if self.hidden_adapts:
            self.register_per_agent("may_adapt", torch.ones(agents, dtype=torch.bool), "condition")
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
        self._check("actor.weight", self.actor.weight, agents, features, None)
        for name, rows in buffers_by_role(self, *ROLES).items():
            if rows.shape[:1] != (agents,):
                raise InputError(
                    f"Agent: {name} should have a row for each of {agents} agents, but has the "
                    f"shape {list(rows.shape)}. Pass agents={agents} to a part or, in your build, "
                    "make the buffer's first size len(context.population)."
                )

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
        """Take one step: sense, evaluate, learn, and choose a move.

        Args:
            position: Metres east and north of the arena's centre, [agents, 2].
            cue: The cue's number, [agents]. Cues count from 1, and 0 means that none is shown.
            reward: The reward rate that followed the previous move, [agents], per second.
            learning: Whether weights may change: one truth value, or one for each agent, [agents].
            place_visible: False for an agent whose place cells are silent in this step, [agents].
            noise: Standard normal draws, [agents, sum(agent.noise_sizes)]. By default each part
                draws its own.

        Returns:
            A named tuple of `displacement` [agents, 2] in metres, `value` [agents], and `td_error`
            [agents] per second. Without a critic, the last two are None.
        """
        position, reward = self._checked_arguments(position, cue, reward, learning)
        draws = self.split_noise(noise)

        # 1. Input
        inputs = self.senses(position, place_visible, cue)

        # 2. Features
        with self.adapting(learning):
            features = self.find_features(inputs, draws["reservoir"])

        value = td_error = None
        if self.critic is not None and self.td_error is not None:
            # 3. Critic
            value = self.critic(features, draws["critic"], self.critic_evaluates)
            # 4. TD error
            td_error = self.td_error(value, reward)

        # 5. Plasticity, with the features and the actor's rates of the previous step
        self.learn(self.previous_features, reward, td_error, learning)

        # 6. Actor, with the weights just updated
        keep_rates(self.actor, self.actor(features, draws["actor"]))

        # 7. Bump
        if self.senses.bump is not None:
            keep_rates(self.senses.bump, self.senses.bump(cue, draws["bump"]))

        # 8. Move. The world carries it out, and then gives the reward (9).
        self.remember(inputs, features)
        return Response(self.actor.displacement(), value, td_error)

    def find_features(self, inputs: Tensor, noise: Tensor | None = None) -> Tensor:
        """Step the hidden layer.

        Args:
            inputs: The input rates u, [agents, inputs].
            noise: Standard normal draws for a reservoir, [agents, units].

        Returns:
            The rates h, [agents, units], with any silenced units at 0.
        """
        if isinstance(self.hidden, Reservoir):
            return self.hidden(inputs, noise, self.hidden_alive) * self.hidden_alive
        return self.hidden(inputs) * self.hidden_alive

    def adapting(self, learning: Tensor | bool) -> AbstractContextManager[None]:
        """A context in which the hidden layer's own plastic buffers obey probes and stages.

        Args:
            learning: Whether weights may change: one truth value, or one for each agent, [agents].
        """
        if not self.hidden_adapts:
            return nullcontext()
        changed_by_rule = None if self.hidden_rule is None else self.hidden.get_buffer("weight")
        return learning_only_where(self.may_adapt * learning != 0, self.hidden, changed_by_rule)

    def learn(
        self, features: Tensor, reward: Tensor, td_error: Tensor | None, learning: Tensor | bool
    ) -> None:
        """Apply the rules, as far as `learning` and the stage allow.

        Args:
            features: The presynaptic rates, [agents, units]. The postsynaptic rates are the actor's
                latest.
            reward: The reward rate, [agents], per second.
            td_error: δ, [agents], per second, or None if there is no critic.
            learning: Whether weights may change: one truth value, or one for each agent, [agents].
        """
        if self.third_factor is not None:
            # A third factor learns as long as a rule that it gates does.
            gated = self.actor_plasticity
            if self.hidden_rule is not None:
                gated = gated + self.hidden_plasticity
            learns = gated * learning != 0
            third_factor = find_third_factor(self.third_factor, learns, reward, td_error)
            self._check("the third factor", third_factor, len(reward))
        elif td_error is not None:
            third_factor = td_error
        else:
            third_factor = reward

        if self.critic is not None and self.critic_rule is not None and td_error is not None:
            apply_rule(
                self.critic_rule,
                self.critic_plasticity * learning,
                td_error,
                self.critic.weight,
                features,
                scaling=self.scaling["critic_rule"],
            )
        apply_rule(
            self.actor_rule,
            self.actor_plasticity * learning,
            third_factor,
            self.actor.weight,
            features,
            self.actor.rates,
            scaling=self.scaling["actor_rule"],
        )
        if self.hidden_rule is not None:
            apply_rule(
                self.hidden_rule,
                self.hidden_plasticity * learning,
                third_factor,
                self.hidden.get_buffer("weight"),
                self.previous_inputs,
                self.previous_features,
                scaling=self.scaling["hidden_rule"],
            )

    def remember(self, inputs: Tensor, features: Tensor) -> None:
        """Keep this step's rates for the next step's rules.

        Args:
            inputs: The input rates u, [agents, inputs].
            features: The hidden rates h, [agents, units], which become `previous_features`.
        """
        self.previous_features.copy_(features)
        if self.hidden_rule is not None:
            self.previous_inputs.copy_(inputs)
        if self.uses_backward_scheme:
            self.started.fill_(True)

    def split_noise(self, noise: Tensor | None) -> dict[str, Tensor | None]:
        """Share a step's draws out among the noisy parts.

        Args:
            noise: The draws that `forward` was given, or None.

        Returns:
            The draws for "actor", "critic", "bump" and "reservoir". Each is None if `noise` is.
        """
        if noise is None:
            return dict.fromkeys(self.noise_streams)
        self._check("noise", noise, None, sum(self.noise_sizes))
        return dict(zip(self.noise_streams, noise.split(self.noise_sizes, dim=1), strict=True))

    def after_trial(self) -> None:
        """Override this to act after each trial, as to replay it.

        The "state" buffers still hold the trial that has just ended. A run calls this for one agent
        at a time, so each buffer has one row. It undoes changes to plastic buffers after a probe,
        under `freeze`, and at a learning rate of 0.
        """

    def after_session(self) -> None:
        """Override this to act after each session, as to forget overnight.

        A run calls it like `after_trial`, but undoes its changes only under `freeze`.
        """

    def measures(self) -> dict[str, Tensor]:
        """Override this to follow your own variables. It must change no buffer.

        A run calls it after each session's last `after_trial`, and before `after_session`.

        Returns:
            A tensor [agents] for each name, which becomes a column of the table of trials.
        """
        return {}

    # The rest is for the engines.

    @property
    def noise_streams(self) -> dict[str, Membrane | None]:
        # In the order of their columns in a row of noise.
        return {
            "actor": self.actor.membrane,
            "critic": None if self.critic is None else self.critic.membrane,
            "bump": None if self.senses.bump is None else self.senses.bump.membrane,
            "reservoir": self.hidden.membrane if isinstance(self.hidden, Reservoir) else None,
        }

    @property
    def noise_sizes(self) -> list[int]:
        return [0 if stream is None else stream.units for stream in self.noise_streams.values()]

    def first_noise_column(self, stream: str) -> int:
        return sum(self.noise_sizes[: list(self.noise_streams).index(stream)])

    def set_starting_potentials(self, slots: Tensor, noise: Tensor) -> None:
        for name, draws in self.split_noise(noise).items():
            membrane = self.noise_streams[name]
            if membrane is not None and membrane.start_noise and draws is not None:
                membrane.start(slots, draws[slots])

    @property
    def uses_backward_scheme(self) -> bool:
        return self.td_error is not None and self.td_error.backward

    @property
    def critic_evaluates(self) -> Tensor | None:
        # None stands for all agents.
        return self.started if self.uses_backward_scheme else None

    @property
    def reads_actor_weights(self) -> bool:
        return True

    def use_one_time_step(self) -> None:
        # A part that was given no dt takes the agent's.
        parts = [part for part in self.modules() if isinstance(part, Component) and part.dt]
        parts.remove(self)
        for part in parts:
            if not part.dt_was_given and part.dt != self.dt:
                part.change_dt(self.dt)
        if not self.dt_was_given and len({part.dt for part in parts}) == 1:
            return
        for part in parts:
            if part.dt != self.dt:
                warn_once(
                    f"{type(part).__name__} was given dt = {part.dt:g} s, but is stepped every "
                    f"{self.dt:g} s, so it runs {part.dt / self.dt:.3g} times as fast as its "
                    "numbers say. Leave its dt out, and it takes the agent's."
                )

    def _checked_arguments(
        self, position: Tensor, cue: Tensor, reward: Tensor, learning: Tensor | bool
    ) -> tuple[Tensor, Tensor]:
        """The position and the reward, in the precision of the weights."""
        agents = len(self.started)
        self._check("position", position, agents, 2)
        self._check("cue", cue, agents)
        self._check("reward", reward, agents)
        if not isinstance(learning, bool):
            self._check("learning", learning, agents)
        return position.to(self.actor.weight.dtype), reward.to(self.actor.weight.dtype)


def keep_rates(part: Actor | BumpAttractor, returned: Tensor | None) -> None:
    """The rest of the step reads `rates`, and a subclass may return others than it left there."""
    if type(part) not in (Actor, BumpAttractor) and returned is not None:
        part.rates.copy_(returned)


def hidden_size(hidden: nn.Module, agents: int, inputs: int) -> int:
    if isinstance(hidden, FeedforwardLayer | Reservoir):
        hidden._check("weight", hidden.weight, agents, inputs, None)
        return hidden.units
    return output_size(hidden, torch.zeros(agents, inputs))
