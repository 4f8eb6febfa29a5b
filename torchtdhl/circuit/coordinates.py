"""Coordinates, learned from self-motion (arXiv:2106.03580)."""

import torch
from torch import Tensor

from torchtdhl.circuit.component import Stateful, checked
from torchtdhl.circuit.membrane import alpha_for_another_dt, euler_alpha
from torchtdhl.settings.model_defaults import OneShotDefaults
from torchtdhl.settings.values import Count, NonNegative, Positive


class Coordinates(Stateful):
    """Two neurons that learn the agent's position from its place cells and its own moves.

    The estimate follows the place cells' rates p: x̂ ← (1 − α)·x̂ + α·p·W, with α = Δt/τ. The
    weights learn until x̂ changes as the move m does: ΔW = η · e ⊗ (x̂ − x̂_prev − m). Here e is a
    trace of the rates, e ← e + Δt/τₑ·(p − e).

    Args:
        inputs: The number of place cells.
        agents: The number of agents.
        learning_rate: η, per step.
        dt: The time step Δt, in seconds.
        time_constant: τ of the estimate, in seconds.
        trace_time: τₑ, in seconds.
        limit: The weights stay within ± this value.

    Attributes:
        weight: The plastic weights W, [agents, inputs, 2].

    Example:
        >>> place_rates = PlaceCells()(torch.zeros(1, 2))
        >>> Coordinates()(place_rates, moved=torch.zeros(1, 2))
        tensor([[0., 0.]])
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
        learning_rate: NonNegative = OneShotDefaults.coordinate_rate,
        dt: Positive = OneShotDefaults.dt,
        time_constant: Positive = OneShotDefaults.membrane_time_constant,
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
        """Update the estimate, and learn.

        Args:
            place_rates: The rates p, [agents, inputs].
            moved: The last move m, [agents, 2], in metres.
            plasticity: A factor on the change of the weights: a number, or [agents]. 0 stops
                learning.

        Returns:
            The estimate x̂, [agents, 2], in metres from an origin of the agent's own.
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
