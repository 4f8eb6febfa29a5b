"""The local plasticity rules."""

import torch
from torch import Tensor, nn

from torchtdhl.circuit.component import Component, checked
from torchtdhl.settings.schema import Settings
from torchtdhl.settings.values import (
    NonNegative,
    Positive,
)


class TwoFactorRule(Component):
    """The critic's rule (Eq. 36), presynaptic and gated by the TD error: Δw = Δt · η · δ · pre.

    Args:
        learning_rate: η.
        dt: The time step Δt, in seconds.

    Example:
        >>> weight = torch.zeros(1, 3)  # [agents, pre]
        >>> TwoFactorRule(1.0, dt=0.5)(weight, torch.ones(1, 3), td_error=torch.ones(1))
        >>> weight
        tensor([[0.5000, 0.5000, 0.5000]])
    """

    @checked
    def __init__(
        self, learning_rate: NonNegative = Settings.learning_rate, dt: Positive = Settings.dt
    ) -> None:
        super().__init__()
        self.step_size = learning_rate * dt

    def change_dt(self, dt: float) -> None:
        self.step_size *= dt / self.dt
        super().change_dt(dt)

    @torch.no_grad()
    def forward(self, weight: Tensor, pre: Tensor, td_error: Tensor) -> None:
        """Change `weight` in place.

        Args:
            weight: The weights w, [agents, pre].
            pre: The presynaptic rates, [agents, pre].
            td_error: δ, [agents], per second.
        """
        self._check("weight", weight, None, None)
        self._check("pre", pre, *weight.shape)
        self._check("td_error", td_error, len(weight))
        weight.addcmul_(pre, td_error[:, None], value=self.step_size)


class ThreeFactorRule(Component):
    """The actor's rule (Eq. 38), Hebbian and gated by the TD error: ΔW = Δt · η · δ · pre ⊗ post.

    Args:
        learning_rate: η.
        dt: The time step Δt, in seconds.

    Example:
        >>> weight = torch.zeros(1, 1, 2)  # [agents, pre, post]
        >>> pre, post = torch.ones(1, 1), torch.tensor([[0.0, 2.0]])
        >>> ThreeFactorRule(1.0, dt=0.5)(weight, pre, post, td_error=torch.ones(1))
        >>> weight  # Only the synapse onto the active cell has changed.
        tensor([[[0., 1.]]])
    """

    @checked
    def __init__(
        self, learning_rate: NonNegative = Settings.learning_rate, dt: Positive = Settings.dt
    ) -> None:
        super().__init__()
        self.step_size = learning_rate * dt

    def change_dt(self, dt: float) -> None:
        self.step_size *= dt / self.dt
        super().change_dt(dt)

    @torch.no_grad()
    def forward(self, weight: Tensor, pre: Tensor, post: Tensor, td_error: Tensor) -> None:
        """Change `weight` in place.

        Args:
            weight: The weights W, [agents, pre, post].
            pre: The presynaptic rates, [agents, pre].
            post: The postsynaptic rates, [agents, post].
            td_error: δ, [agents], per second.
        """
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
