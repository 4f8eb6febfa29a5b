"""The actor and the critic read which place cells will fire, and not which fire now."""

import torch
from pydantic import NonNegativeFloat, PositiveFloat

import torchtdhl


class SuccessorFeatures(torchtdhl.PopulationModule):
    """ψ = φ·M predicts the place cells' rates φ, averaged over a fading horizon.

    M starts as the identity, and learns by TD from each move, with or without a reward:
    ΔM = Δt·η_M·φ′ ⊗ ((1 − γ)·φ′ + γ·φ·M − φ′·M), where φ′ is the last step's φ.
    """

    def build(self, context):
        settings, agents = context.settings, len(context.population)
        self.cells = context.inputs - settings.cue_cells
        self.discount = settings.horizon / (settings.horizon + settings.dt)
        self.step_size = settings.dt * settings.successor_rate
        self.register_per_agent("matrix", torch.eye(self.cells).repeat(agents, 1, 1), "plastic")
        self.register_per_agent("last_rates", torch.zeros(agents, self.cells), "state")

    def predict(self, rates):
        return torch.einsum("ai,aij->aj", rates, self.matrix)

    def forward(self, inputs):
        rates, cue = inputs[:, : self.cells], inputs[:, self.cells :]
        prediction = self.predict(rates)
        target = (1 - self.discount) * self.last_rates + self.discount * prediction
        error = target - self.predict(self.last_rates)
        self.matrix += self.step_size * self.last_rates[:, :, None] * error[:, None, :]
        self.last_rates.copy_(rates)
        return torch.cat([prediction, cue], dim=1)


class PredictingAgent(torchtdhl.circuit.Agent):
    def find_features(self, inputs, noise=None):
        return super().find_features(self.successor(inputs), noise)


class Successor(torchtdhl.models.Classic):
    agent_class = PredictingAgent
    horizon: PositiveFloat = 2.0  # in seconds
    successor_rate: NonNegativeFloat = 0.02  # η_M

    def check(self, settings):
        if settings.bump:
            raise torchtdhl.InputError("Successor would take the bump's units for place cells.")

    def build(self, context):
        return super().build(context, successor=SuccessorFeatures())
