"""Sequentially neuromodulated plasticity, written and compiled as a rule of one's own is."""

import torch
from torch import Tensor

from torchtdhl.circuit.component import Component, checked
from torchtdhl.errors import InputError
from torchtdhl.population import BuildContext
from torchtdhl.settings.model_defaults import SequentialDefaults
from torchtdhl.settings.values import NonNegative, Positive

# Dopamine acts this many seconds after arrival, and the trace decays until then.
DOPAMINE_DELAY = 0.3


class SequentialRule(Component):
    """Acetylcholine weakens synapses during the search, and dopamine strengthens them on reward.

    This is a rate-based reduction of the spiking model of Brzosko et al. (2017). In each step,

        c = Δt · pre ⊗ post,    E ← (1 − Δt/τ)·E + c,    W ← W − η_ACh·c.

    In the first step with dopamine R > 0, W ← W⁰ + k·η_DA·R·E, where W⁰ is W at the trial's start
    and k is the trace's decay over 0.3 s. Nothing more is learned in that trial. W stays within ±b.

    The rule serves as `actor_rule`, with `RewardOnset` as the `third_factor`.

    Args:
        acetylcholine_rate: η_ACh, the rate of weakening, per second.
        dopamine_rate: η_DA, the rate of strengthening, per second and unit of reward.
        weight_limit: b, the largest size of a weight.
        trace_time_constant: τ, in seconds.

    Example:
        >>> rule = SequentialRule(acetylcholine_rate=0.5)
        >>> agent = Agent(3, has_critic=False, actor_rule=rule)  # builds the rule
        >>> weight = torch.zeros(1, 3, 40)  # [agents, pre, post]
        >>> rule(weight, torch.ones(1, 3), torch.ones(1, 40), dopamine=torch.zeros(1))
        >>> weight.mean()
        tensor(-0.0500)
    """

    trace: Tensor
    starting_weight: Tensor
    has_begun: Tensor
    was_rewarded: Tensor
    stage_acetylcholine_rate: Tensor
    stage_dopamine_rate: Tensor

    @checked
    def __init__(
        self,
        acetylcholine_rate: NonNegative = SequentialDefaults.acetylcholine_rate,
        dopamine_rate: NonNegative = SequentialDefaults.dopamine_rate,
        weight_limit: Positive = SequentialDefaults.weight_limit,
        trace_time_constant: Positive = SequentialDefaults.trace_time_constant,
    ) -> None:
        super().__init__()
        self.acetylcholine_rate = acetylcholine_rate
        self.dopamine_rate = dopamine_rate
        self.weight_limit = weight_limit
        self.trace_time_constant = trace_time_constant

    def build(self, context: BuildContext) -> None:
        self.dt, agents = context.settings.dt, len(context.population)
        if not self.trace_time_constant > self.dt:
            raise InputError(f"trace_time_constant should be longer than dt, {self.dt:g} s.")
        self.decay = 1 - self.dt / self.trace_time_constant
        self.decay_until_dopamine = self.decay ** (DOPAMINE_DELAY / self.dt)

        shape = (agents, context.inputs, context.settings.actor_units)
        self.register_per_agent("trace", torch.zeros(shape), "state")
        self.register_per_agent("starting_weight", torch.zeros(shape), "state")
        self.register_per_agent("has_begun", torch.zeros(agents, dtype=torch.bool), "state")
        self.register_per_agent("was_rewarded", torch.zeros(agents, dtype=torch.bool), "state")
        # Each agent has its own copy of the rates, as its stage may set them.
        ones = torch.ones(agents)
        self.register_per_agent(
            "stage_acetylcholine_rate", self.acetylcholine_rate * ones, "condition"
        )
        self.register_per_agent("stage_dopamine_rate", self.dopamine_rate * ones, "condition")

    @torch.no_grad()
    def forward(self, weight: Tensor, pre: Tensor, post: Tensor, dopamine: Tensor) -> None:
        """Update the trace, and change `weight` in place.

        Args:
            weight: The weights W, [agents, pre, post].
            pre: The presynaptic rates, [agents, pre].
            post: The postsynaptic rates, [agents, post].
            dopamine: The reward R in the step of arrival, and 0 in other steps, [agents].
        """
        if not hasattr(self, "trace"):
            raise InputError(
                "SequentialRule has no trace until it is built. Pass it as the actor_rule of "
                "circuit.Agent or of torchtdhl.train."
            )
        agents, inputs, units = self.trace.shape
        self._check("weight", weight, agents, inputs, units)
        self._check("pre", pre, agents, inputs)
        self._check("post", post, agents, units)
        self._check("dopamine", dopamine, agents)

        self.starting_weight.copy_(
            torch.where(_at_each_synapse(self.has_begun), self.starting_weight, weight)
        )
        self.has_begun.fill_(True)

        coincidence = self.dt * pre[:, :, None] * post[:, None, :]
        self.trace.mul_(self.decay).add_(coincidence)

        depression = torch.where(self.was_rewarded, 0.0, self.stage_acetylcholine_rate)
        weakened = weight - _at_each_synapse(depression) * coincidence

        potentiation = self.decay_until_dopamine * self.stage_dopamine_rate * dopamine
        strengthened = self.starting_weight + _at_each_synapse(potentiation) * self.trace

        is_rewarded_now = (dopamine > 0) & ~self.was_rewarded
        self.was_rewarded.logical_or_(is_rewarded_now)
        weight.copy_(torch.where(_at_each_synapse(is_rewarded_now), strengthened, weakened))
        weight.clamp_(-self.weight_limit, self.weight_limit)


def _at_each_synapse(of_each_agent: Tensor) -> Tensor:
    return of_each_agent[:, None, None]
