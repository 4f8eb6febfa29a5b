"""The critic."""

import torch
from torch import Tensor

from torchtdhl.circuit.membrane import Membrane
from torchtdhl.population import PopulationModule
from torchtdhl.settings.schema import Settings


class Critic(PopulationModule):
    """One neuron that estimates value (Eqs. 13–15): v = ReLU(c), driven by h·w."""

    weight: Tensor

    def __init__(self, agents: int, features: int, settings: Settings) -> None:
        super().__init__()
        alpha = settings.dt / settings.membrane_time_constant
        self.membrane = Membrane(agents, 1, alpha, settings.critic_noise, settings.start_noise)
        self.register_per_agent("weight", torch.zeros(agents, features), "plastic")

    def forward(self, features: Tensor, noise: Tensor, evaluating: Tensor) -> Tensor:
        """Where `evaluating` is false the potential stays as it is and the value is 0."""
        before = self.membrane.potential.clone()
        after = self.membrane((features * self.weight).sum(dim=1, keepdim=True), noise)
        after.copy_(torch.where(evaluating[:, None], after, before))
        return after[:, 0].relu() * evaluating
