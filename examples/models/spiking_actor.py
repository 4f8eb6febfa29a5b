"""The actor's units fire Poisson spikes, which move the agent and drive its learning."""

import torch
from pydantic import PositiveFloat

import torchtdhl


class SpikingRing(torchtdhl.circuit.Actor):
    """A unit of rate ρ fires n ~ Poisson(f·ρ·Δt) spikes in a step, and passes on n / (f·Δt).

    What `forward` returns is what the move, the rule and the ring's own synapses get. Its mean is
    ρ, so a high f gives back the paper's actor.
    """

    def build(self, context):
        self.spikes_per_step = context.settings.firing_rate * context.settings.dt

    def forward(self, features, noise=None):
        rates = super().forward(features, noise)
        spikes = torch.poisson(self.spikes_per_step * rates)
        return spikes / self.spikes_per_step


class SpikingActor(torchtdhl.Model):
    firing_rate: PositiveFloat = 100.0  # f, in spikes per second at ρ = 1

    def build(self, context):
        settings = context.settings
        ring = SpikingRing(noise=settings.actor_noise, speed=settings.actor_speed)
        return super().build(context, actor=ring)
