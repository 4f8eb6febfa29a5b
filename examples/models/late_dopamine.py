"""δ reaches the actor's and the critic's synapses late. Each synapse may keep a trace."""

from typing import Annotated

import torch
from pydantic import Field, NonNegativeFloat

import torchtdhl


class DelayLine(torchtdhl.PopulationModule):
    def build(self, context):
        steps = round(context.settings.delay / context.settings.dt)
        self.register_per_agent("recent", torch.zeros(len(context.population), steps + 1), "state")

    def forward(self, td_error):
        self.recent = torch.cat([td_error[:, None], self.recent[:, :-1]], dim=1)
        return self.recent[:, -1]


class TraceRule(torchtdhl.PopulationModule):
    """e ← e + (Δt/τ)·(x − e) and ΔW = Δt·η·δ·e, where x is pre ⊗ post, or pre for the critic."""

    def __init__(self, *postsynaptic_units):
        super().__init__()
        self.postsynaptic_units = postsynaptic_units

    def build(self, context):
        settings = context.settings
        self.share = settings.dt / max(settings.trace_time, settings.dt)
        self.step_size = settings.dt * settings.learning_rate
        shape = (len(context.population), context.inputs, *self.postsynaptic_units)
        self.register_per_agent("trace", torch.zeros(shape), "state")


class ActorTraceRule(TraceRule):
    def forward(self, weight, pre, post, td_error):
        self.trace.lerp_(pre[:, :, None] * post[:, None, :], self.share)
        weight += self.step_size * td_error[:, None, None] * self.trace


class CriticTraceRule(TraceRule):
    def forward(self, weight, pre, td_error):
        self.trace.lerp_(pre, self.share)
        weight += self.step_size * td_error[:, None] * self.trace


class LateAgent(torchtdhl.circuit.Agent):
    def learn(self, features, reward, td_error, learning):
        super().learn(features, reward, self.delay_line(td_error), learning)


class LateDopamine(torchtdhl.models.Classic):
    agent_class = LateAgent
    # A trial then ends 4 s after arrival, and not 2 s, so that the reward's δ has time to arrive.
    reward_consumed = 1 - 1e-8
    delay: Annotated[float, Field(ge=0, le=2)] = 1.0  # in seconds, rounded to whole steps
    trace_time: NonNegativeFloat = 0.0  # τ, in seconds; up to Δt there is no trace

    def build(self, context):
        actor_rule = ActorTraceRule(context.settings.actor_units)
        return super().build(
            context, delay_line=DelayLine(), actor_rule=actor_rule, critic_rule=CriticTraceRule()
        )
