"""The step for a GPU: one kernel passes over the weights, and the light rest is compiled.

Each update is put off by a step, so that it shares the readout's pass. With c = Δt·η,
hₜ·Wₜ = hₜ·Wₜ₋₁ + c·δₜ·(hₜ·hₜ₋₁)·ρₜ₋₁ still gives the actor the drive of the updated weights.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchtdhl.circuit.activation import Activation
from torchtdhl.circuit.actor import Actor
from torchtdhl.circuit.agent import Agent, Response
from torchtdhl.circuit.critic import Critic
from torchtdhl.circuit.hidden import WEIGHT_GRID, CopyLayer, FeedforwardLayer
from torchtdhl.circuit.one_shot import OneShotAgent
from torchtdhl.circuit.rules import ThreeFactorRule, TwoFactorRule
from torchtdhl.engines.batched.numbers import NumbersAsTensors
from torchtdhl.engines.batched.simulation import BLOCK_STEPS, Simulation
from torchtdhl.engines.known_activation import known_activation
from torchtdhl.settings.schema import Settings
from torchtdhl.usercode.edits.link import StandIns, first_change
from torchtdhl.world.world import World

# A tile of more units or more columns no longer fits a thread's registers.
TILE, MOST_COLUMNS = 64, 64
_INPUTS_AT_ONCE = 16
# The reward's course is padded to a multiple of this, so that its length needs no new compilation.
_REWARD_STEPS = 4096

Compiler = Callable[[Callable[..., None]], Callable[..., None]]
# Without the option, each piece of a concatenation takes a launch of its own.
inductor: Compiler = partial(
    torch.compile, fullgraph=True, dynamic=False, options={"force_pointwise_cat": True}
)


stands_in_for = StandIns()


def supports_one_pass(agent: Agent) -> bool:
    """Whether the agent is of the kind that the step is written for."""
    return (
        isinstance(agent.hidden, FeedforwardLayer | CopyLayer)
        and not isinstance(agent, OneShotAgent)
        and isinstance(agent.actor_rule, ThreeFactorRule)
        and isinstance(agent.critic_rule, TwoFactorRule)
        and agent.hidden_rule is None
        and agent.third_factor is None
        and agent.actor.membrane.units <= MOST_COLUMNS
    )


def why_not_one_pass(settings: Settings, agent: Agent) -> str | None:
    """The other modules are compiled from their source, but not called as `Agent` calls them."""
    rules = (agent.actor_rule, agent.critic_rule)
    for module in (agent, *agent.hidden.modules(), agent.actor, agent.critic, *rules):
        if module is not None and (reason := stands_in_for.why_not_for(module)):
            return reason
    return first_change(agent) or first_change(World(1, settings))


class OnePassSimulation(Simulation):
    """Between blocks its modules are as `Simulation` would leave them."""

    # The kernel skips finished agents, and a smaller batch would be compiled anew.
    shrinks = False
    working: Tensor
    step: Tensor
    inputs: Tensor
    input_weight: Tensor
    older_features: Tensor
    actor_factors: Tensor
    critic_factor: Tensor
    partials: Tensor

    def __init__(self, settings: Settings, agent: Agent, compiler: Compiler = inductor) -> None:
        super().__init__(settings, agent)
        size, units, outputs = agent.actor.weight.shape
        for name, values in {
            "working": torch.zeros(size, dtype=torch.int32),
            "step": torch.zeros(size, dtype=torch.int64),
            "inputs": torch.zeros(size, agent.senses.units),
            "older_features": torch.zeros(size, units),
            "actor_factors": torch.zeros(size, outputs),
            "critic_factor": torch.zeros(size),
            "partials": torch.zeros(size, -(-units // TILE), outputs + 2),
        }.items():
            self.register_per_agent(name, values, "condition")
        self.register_per_agent("input_weight", _narrowest(agent.hidden), "fixed")
        course = self.world.reward_course
        self.world.reward_course = nn.functional.pad(course, (0, -len(course) % _REWARD_STEPS))
        self._sense, self._finish_step = compiler(_sense), compiler(finish_step)

    def lay_out(self) -> None:
        """The kernel skips a silent unit's row, which has to lie together."""
        self.agent.actor.weight = self.agent.actor.weight.contiguous()
        self._numbers_as_tensors = NumbersAsTensors(self, self.noise.device)

    @torch.no_grad()
    def run_block(self, steps: int = BLOCK_STEPS) -> None:
        self.step.fill_(-1)
        with self._numbers_as_tensors:
            self._sense(self)
            for _ in range(steps):
                self.pass_over_weights(flush=False)
                self._finish_step(self)
        self.pass_over_weights(flush=True)
        self.actor_factors.zero_()
        self.critic_factor.zero_()

    @stands_in_for(FeedforwardLayer, CopyLayer, Activation, ThreeFactorRule, TwoFactorRule)
    def pass_over_weights(self, flush: bool) -> None:
        from torchtdhl.engines.batched.kernel import one_pass

        size, tiles, _ = self.partials.shape
        one_pass[tiles, size](**self.kernel_arguments(flush))

    def kernel_arguments(self, flush: bool) -> dict[str, Any]:
        agent, hidden = self.agent, self.agent.hidden
        assert agent.critic is not None
        activation = known_activation(hidden)
        assert activation is not None
        _, units, outputs = agent.actor.weight.shape
        return {
            "working": self.working,
            "step": self.step,
            "inputs": self.inputs,
            "input_weight": self.input_weight,
            "alive": agent.hidden_alive,
            "older": self.older_features,
            "previous": agent.previous_features,
            "actor": agent.actor.weight,
            "critic": agent.critic.weight,
            "actor_factors": self.actor_factors,
            "critic_factor": self.critic_factor,
            "partials": self.partials,
            "weight_scale": WEIGHT_GRID if self.input_weight.dtype == torch.int16 else 1.0,
            "gain": float(getattr(hidden, "gain", 1)),
            "threshold": float(activation.threshold),
            "leak": float(activation.leak),
            "INPUTS": agent.senses.units,
            "UNITS": units,
            "OUTPUTS": outputs,
            "ACTIVATION": activation.name,
            "COPIES": isinstance(hidden, CopyLayer),
            "FLUSH": flush,
            "TILE": TILE,
            "COLUMNS": 1 << (outputs - 1).bit_length(),
            "CHUNK": _INPUTS_AT_ONCE,
        }

    @stands_in_for(Agent, Actor, Critic)
    def respond(self, learning: Tensor, noise: Tensor) -> Response:
        """`Agent.forward`, from the sums of the kernel's pass."""
        agent: Any = self.agent
        draws = agent.split_noise(noise)
        sums = self.partials.sum(dim=1)
        actor_drive, critic_drive, overlap = sums[:, :-2], sums[:, -2], sums[:, -1:]
        value = agent.critic.respond(critic_drive, draws["critic"], agent.critic_evaluates)
        td_error = agent.td_error(value, self.world.reward)
        taught = td_error.masked_fill(~learning, 0.0)
        critic = agent.critic_rule.step_size * agent.critic_plasticity * taught
        actor = (agent.actor_rule.step_size * agent.actor_plasticity * taught)[:, None]
        gated = actor * agent.actor.rates
        # An agent whose trial is over keeps its last update for the flush.
        working = self.working != 0
        self.actor_factors.copy_(torch.where(working[:, None], gated, self.actor_factors))
        self.critic_factor.copy_(torch.where(working, critic, self.critic_factor))
        agent.actor.respond(actor_drive + overlap * gated, draws["actor"])
        if agent.senses.bump is not None:
            _, _, cue = self.world.observe()
            agent.senses.bump(cue, draws["bump"])
        if agent.uses_backward_scheme:
            agent.started.fill_(True)
        return Response(agent.actor.displacement(), value, td_error)


def _sense(simulation: OnePassSimulation) -> None:
    world = simulation.world
    simulation.inputs.copy_(simulation.agent.senses(*world.observe()))
    simulation.working.copy_(world.running | simulation.closing)


def finish_step(simulation: OnePassSimulation) -> None:
    """All that lies between two passes. The step's number is a tensor, so one graph serves all."""
    rows = torch.arange(len(simulation.step), device=simulation.step.device)
    simulation.ticks[rows, simulation.step] = simulation(simulation.noise[rows, simulation.step])
    _sense(simulation)


def _narrowest(hidden: nn.Module) -> Tensor:
    """W_in as int16 where that loses nothing. A layer of copies has none to read."""
    if not isinstance(hidden, FeedforwardLayer):
        return torch.zeros(1)
    levels = torch.empty_like(hidden.weight, dtype=torch.int16)
    for agent_levels, weight in zip(levels, hidden.weight, strict=True):
        if not torch.equal(agent_levels.copy_(weight / WEIGHT_GRID) * WEIGHT_GRID, weight):
            return hidden.weight
    return levels
