"""The local plasticity rules."""

import torch
from torch import Tensor, nn

from torchtdhl.circuit.component import Component, checked
from torchtdhl.settings.values import (
    NonNegative,
    Positive,
)


class TwoFactorRule(Component):
    """Presynaptic plasticity gated by the TD error (Eq. 36): Δw = Δt · η · δ · pre."""

    @checked
    def __init__(self, learning_rate: NonNegative = 1e-5, dt: Positive = 0.1) -> None:
        super().__init__()
        self.step_size = learning_rate * dt

    def change_dt(self, dt: float) -> None:
        self.step_size *= dt / self.dt
        super().change_dt(dt)

    @torch.no_grad()
    def forward(self, weight: Tensor, pre: Tensor, td_error: Tensor) -> None:
        """Update `weight` [agents, pre] in place."""
        self._check("weight", weight, None, None)
        self._check("pre", pre, *weight.shape)
        self._check("td_error", td_error, len(weight))
        weight.addcmul_(pre, td_error[:, None], value=self.step_size)


class ThreeFactorRule(Component):
    """Hebbian plasticity gated by the TD error (Eq. 38): ΔW = Δt · η · δ · pre ⊗ post."""

    @checked
    def __init__(self, learning_rate: NonNegative = 1e-5, dt: Positive = 0.1) -> None:
        super().__init__()
        self.step_size = learning_rate * dt

    def change_dt(self, dt: float) -> None:
        self.step_size *= dt / self.dt
        super().change_dt(dt)

    @torch.no_grad()
    def forward(self, weight: Tensor, pre: Tensor, post: Tensor, td_error: Tensor) -> None:
        """Update `weight` [agents, pre, post] in place."""
        self._check("weight", weight, None, None, None)
        self._check("pre", pre, *weight.shape[:2])
        self._check("post", post, len(weight), weight.shape[2])
        self._check("td_error", td_error, len(weight))
        pre, post, td_error = (factor.to(weight.dtype) for factor in (pre, post, td_error))
        gated = td_error[:, None] * post
        weight.mT.baddbmm_(gated[:, :, None], pre[:, None, :], alpha=self.step_size)


class Clipped(nn.Module):
    """A rule whose weights stay within ±`limit`."""

    def __init__(self, rule: nn.Module, limit: float) -> None:
        super().__init__()
        self.rule, self.limit = rule, limit

    def extra_repr(self) -> str:
        return f"limit={self.limit}"

    @torch.no_grad()
    def forward(self, weight: Tensor, *factors: Tensor) -> None:
        self.rule(weight, *factors)
        weight.clamp_(-self.limit, self.limit)
