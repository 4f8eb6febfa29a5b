"""The critic."""

import torch
from torch import Tensor

from torchtdhl.circuit.component import Stateful, checked
from torchtdhl.circuit.membrane import Membrane, euler_alpha, noise_source
from torchtdhl.settings.schema import Settings
from torchtdhl.settings.values import Count, Index, NonNegative, Positive


class Critic(Stateful):
    """One neuron that estimates the reward to come (Eqs. 13–15).

    Its rate is the value v = ReLU(c), where the potential c is driven by h·w and by noise. The
    weights w start at 0, and a rule changes them.

    Args:
        inputs: The number of presynaptic rates h.
        agents: The number of agents.
        dt: The time step Δt, in seconds.
        time_constant: τ of the membrane potential, in seconds. It must be at least `dt`.
        noise: σ, the size of the noise.
        start_noise: The SD of the potential after `reset`.
        seed: The seed of the noise.
        generator: A generator to draw the noise from, in place of `seed`.

    Attributes:
        weight: The plastic weights w, [agents, inputs].

    Example:
        >>> critic = Critic(inputs=3, noise=0)
        >>> critic.weight += 0.1
        >>> critic(torch.ones(1, 3))  # In one step, the value goes Δt/τ of the way to 0.3.
        tensor([0.2000])
    """

    weight: Tensor

    @checked
    def __init__(
        self,
        inputs: Count = 8192,
        *,
        agents: Count = 1,
        dt: Positive = Settings.dt,
        time_constant: Positive = Settings.membrane_time_constant,
        noise: NonNegative = Settings.critic_noise,
        start_noise: NonNegative = Settings.start_noise,
        seed: Index = 0,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__()
        alpha, source = euler_alpha(dt, time_constant), noise_source(seed, generator, "critic")
        self.membrane = Membrane(agents, 1, alpha, noise, start_noise, source)
        self.register_per_agent("weight", torch.zeros(agents, inputs), "plastic")

    @torch.no_grad()
    def forward(
        self, features: Tensor, noise: Tensor | None = None, evaluating: Tensor | None = None
    ) -> Tensor:
        """Advance the neuron by one step.

        Args:
            features: The presynaptic rates h, [agents, inputs].
            noise: Standard normal draws [agents, 1]. By default the module draws its own.
            evaluating: False for an agent that skips this step, [agents]. Its potential stays as it
                is, and its value is 0.

        Returns:
            The value v, [agents].
        """
        self._check("features", features, *self.weight.shape)
        return self.respond((features * self.weight).sum(dim=1), noise, evaluating)

    def respond(self, drive: Tensor, noise: Tensor | None, evaluating: Tensor | None) -> Tensor:
        if evaluating is None:
            return self.membrane(drive[:, None], noise)[:, 0].relu()
        self._check("evaluating", evaluating, len(drive))
        before = self.membrane.potential.clone()
        after = self.membrane(drive[:, None], noise)
        after.copy_(torch.where(evaluating[:, None], after, before))
        return after[:, 0].relu() * evaluating
