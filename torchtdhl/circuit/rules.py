"""The local plasticity rules."""

import torch
from torch import Tensor, nn

from torchtdhl.circuit.component import Component, checked
from torchtdhl.population import buffers_by_role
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

    @torch.no_grad()
    def forward(self, weight: Tensor, pre: Tensor, post: Tensor, td_error: Tensor) -> None:
        """Update `weight` [agents, pre, post] in place."""
        self._check("weight", weight, None, None, None)
        self._check("pre", pre, *weight.shape[:2])
        self._check("post", post, len(weight), weight.shape[2])
        self._check("td_error", td_error, len(weight))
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


def is_built_in(rule: nn.Module) -> bool:
    return type(rule) in (TwoFactorRule, ThreeFactorRule)


def apply_rule(
    rule: nn.Module, plasticity: Tensor, td_error: Tensor, weight: Tensor, *rates: Tensor
) -> None:
    """Make `plasticity` [agents] times the change that the rule asks for."""
    gated = td_error.masked_fill(plasticity == 0, 0.0)
    if is_built_in(rule):
        rule(weight, *rates, gated * plasticity)
        return
    # Another rule need not be proportional to δ, and may change weights even at δ = 0.
    weights = {"": weight, **buffers_by_role(rule, "plastic")}
    before = [values.clone() for values in weights.values()]
    rule(weight, *rates, gated)
    weights |= buffers_by_role(rule, "plastic")
    for values, old in zip(weights.values(), before, strict=True):
        share = plasticity.view(-1, *[1] * (values.dim() - 1))
        scaled = old.lerp(values, share.to(old.dtype)) if old.is_floating_point() else values
        values.copy_(torch.where(share == 0, old, scaled))
