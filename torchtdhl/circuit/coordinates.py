"""Coordinates, learned from self-motion (arXiv:2106.03580)."""

import torch
from torch import Tensor

from torchtdhl.circuit.component import Stateful, checked
from torchtdhl.circuit.membrane import alpha_for_another_dt, euler_alpha
from torchtdhl.settings.values import Count, NonNegative, Positive


class Coordinates(Stateful):
    """Two neurons that learn the position from place cells p: x̂ ← (1 − α)·x̂ + α·p·W.

    With the trace e ← e + Δt/τₑ·(p − e) and the move m, ΔW = η · e ⊗ (x̂ − x̂_prev − m).
    `weight` is [agents, inputs, 2], and stays within ±`limit`.
    """

    weight: Tensor
    estimate: Tensor
    trace: Tensor

    @checked
    def __init__(
        self,
        inputs: Count = 49,
        *,
        agents: Count = 1,
        learning_rate: NonNegative = 0.01,
        dt: Positive = 0.02,
        time_constant: Positive = 0.1,
        trace_time: Positive = 0.2,
        limit: Positive = 1.0,
    ) -> None:
        super().__init__()
        self.alpha, self.trace_share = euler_alpha(dt, time_constant), euler_alpha(dt, trace_time)
        self.learning_rate, self.limit = learning_rate, limit
        self.register_per_agent("weight", torch.zeros(agents, inputs, 2), "plastic")
        self.register_per_agent("estimate", torch.zeros(agents, 2), "state")
        self.register_per_agent("trace", torch.zeros(agents, inputs), "state")

    def change_dt(self, dt: float) -> None:
        self.alpha = alpha_for_another_dt(self.alpha, self.dt, dt)
        self.trace_share = alpha_for_another_dt(self.trace_share, self.dt, dt)
        super().change_dt(dt)

    @torch.no_grad()
    def forward(
        self, place_rates: Tensor, moved: Tensor, plasticity: Tensor | float = 1.0
    ) -> Tensor:
        """Rates [agents, inputs] and the last move [agents, 2] give x̂ [agents, 2], in metres.

        `plasticity`, a number or [agents], scales the change of the weights.
        """
        self._check("place_rates", place_rates, *self.trace.shape)
        self._check("moved", moved, *self.estimate.shape)
        place_rates = place_rates.to(self.weight.dtype)
        share = self._per_agent("plasticity", plasticity, self.estimate)
        estimate = self.estimate.lerp(
            (place_rates[:, :, None] * self.weight).sum(dim=1), self.alpha
        )
        error = (estimate - self.estimate - moved) * share
        self.estimate.copy_(estimate)
        self.trace.lerp_(place_rates, self.trace_share)
        self.weight.addcmul_(self.trace[:, :, None], error[:, None], value=self.learning_rate)
        self.weight.clamp_(-self.limit, self.limit)
        return estimate
