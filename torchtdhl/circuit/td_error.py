"""The temporal-difference error."""

import torch
from torch import Tensor

from torchtdhl.population import PopulationModule


class TDError(PopulationModule):
    """The continuous TD error, per second.

    forward (Eq. 34):  δ = r + (v − (1 + Δt/τ_g)·v_prev) / Δt
    backward (Eq. 32): δ = r + ((1 − Δt/τ_g)·v − v_prev) / Δt
    """

    previous_value: Tensor

    def __init__(self, agents: int, dt: float, time_constant: float, scheme: str) -> None:
        super().__init__()
        self.backward = scheme == "backward"
        self.value_gain = (1 - self.backward * dt / time_constant) / dt
        self.previous_gain = (1 + (not self.backward) * dt / time_constant) / dt
        self.register_per_agent("previous_value", torch.zeros(agents), "state")

    def forward(self, value: Tensor, reward: Tensor) -> Tensor:
        error = reward + self.value_gain * value - self.previous_gain * self.previous_value
        self.previous_value.copy_(value)
        return error
