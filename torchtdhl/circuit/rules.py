"""The local plasticity rules."""

import torch
from torch import Tensor, nn


class TwoFactorRule(nn.Module):
    """Presynaptic plasticity gated by the TD error (Eq. 36): Δw = Δt · η · δ · pre."""

    def __init__(self, learning_rate: float, dt: float) -> None:
        super().__init__()
        self.step_size = learning_rate * dt

    @torch.no_grad()
    def forward(self, weight: Tensor, pre: Tensor, td_error: Tensor) -> None:
        """Update `weight` [agents, pre] in place."""
        weight.addcmul_(pre, td_error[:, None], value=self.step_size)


class ThreeFactorRule(nn.Module):
    """Hebbian plasticity gated by the TD error (Eq. 38): ΔW = Δt · η · δ · pre ⊗ post."""

    def __init__(self, learning_rate: float, dt: float) -> None:
        super().__init__()
        self.step_size = learning_rate * dt

    @torch.no_grad()
    def forward(self, weight: Tensor, pre: Tensor, post: Tensor, td_error: Tensor) -> None:
        """Update `weight` [agents, pre, post] in place."""
        gated = td_error[:, None] * post
        weight.mT.baddbmm_(gated[:, :, None], pre[:, None, :], alpha=self.step_size)
