"""The temporal-difference error."""

import torch
from torch import Tensor

from torchtdhl.circuit.component import Stateful, checked
from torchtdhl.settings.schema import Settings
from torchtdhl.settings.values import (
    Count,
    Positive,
    Scheme,
)


class TDError(Stateful):
    """The TD error δ: how much better things turned out than the critic expected, per second.

    - forward (Eq. 34): δ = r + (v − (1 + Δt/τ_g)·v_prev) / Δt
    - backward (Eq. 32): δ = r + ((1 − Δt/τ_g)·v − v_prev) / Δt

    Args:
        time_constant: τ_g, in seconds. A reward this far ahead counts 1/e as much as one now.
        scheme: "forward" or "backward".
        agents: The number of agents.
        dt: The time step Δt, in seconds.

    Example:
        >>> TDError()(value=torch.zeros(1), reward=torch.tensor([2.0]))  # an unexpected reward
        tensor([2.])
    """

    previous_value: Tensor
    value_gain: Tensor
    previous_gain: Tensor

    @checked
    def __init__(
        self,
        time_constant: Positive = Settings.td_time_constant,
        scheme: Scheme = Settings.td_scheme,
        *,
        agents: Count = 1,
        dt: Positive = Settings.dt,
    ) -> None:
        super().__init__()
        self.dt = dt
        self.time_constant = time_constant
        self.backward = scheme == "backward"
        self.register_per_agent("previous_value", torch.zeros(agents), "state")
        for name in ("value_gain", "previous_gain"):
            self.register_per_agent(name, torch.zeros(agents), "condition")
        self.set_time_constant(slice(None), None)

    def change_dt(self, dt: float) -> None:
        super().change_dt(dt)
        self.set_time_constant(slice(None), None)

    def set_time_constant(self, slot: int | slice, time_constant: float | None) -> None:
        if time_constant is None:
            time_constant = self.time_constant
        discount = self.dt / time_constant
        if self.backward:
            self.value_gain[slot] = (1 - discount) / self.dt
            self.previous_gain[slot] = 1 / self.dt
        else:
            self.value_gain[slot] = 1 / self.dt
            self.previous_gain[slot] = (1 + discount) / self.dt

    @torch.no_grad()
    def forward(self, value: Tensor, reward: Tensor) -> Tensor:
        """Work out δ, and keep the value for the next step.

        Args:
            value: The critic's value v, [agents].
            reward: The reward rate r, [agents], per second.

        Returns:
            δ, [agents], per second.
        """
        self._check("value", value, len(self.previous_value))
        self._check("reward", reward, len(self.previous_value))
        error = reward + self.value_gain * value - self.previous_gain * self.previous_value
        self.previous_value.copy_(value)
        return error
