"""The critic."""

import torch
from torch import Tensor

from torchtdhl.circuit.component import Stateful, checked
from torchtdhl.circuit.membrane import Membrane, euler_alpha, noise_source
from torchtdhl.settings.values import Count, Index, NonNegative, Positive


class Critic(Stateful):
    """One neuron that estimates value (Eqs. 13–15): v = ReLU(c), driven by h·w.

    `weight` is [agents, inputs].
    """

    weight: Tensor

    @checked
    def __init__(
        self,
        inputs: Count = 8192,
        *,
        agents: Count = 1,
        dt: Positive = 0.1,
        time_constant: Positive = 0.15,
        noise: NonNegative = 0.0005,
        start_noise: NonNegative = 0.0,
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
        """`features` [agents, inputs] give the value [agents].

        Where `evaluating` is false the potential stays as it is and the value is 0.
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
