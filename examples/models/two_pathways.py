"""The inputs reach the actor and the critic both directly and through the hidden layer."""

import torch

import torchtdhl
from torchtdhl import circuit


class InputsAndHiddenRates(torchtdhl.PopulationModule):
    """The features [u, g·h]. A lesion sets the hidden layer's gain g to 0."""

    def build(self, context):
        settings, population = context.settings, context.population
        units = (context.inputs, settings.hidden_units, settings.activation)
        self.layer = circuit.FeedforwardLayer(
            *units, threshold=settings.threshold, agents=population.agents, seed=settings.seed
        )
        gains = torch.full((len(population),), settings.hidden_gain)
        self.register_per_agent("stage_hidden_gain", gains, "condition")

    def forward(self, inputs):
        hidden_rates = self.stage_hidden_gain[:, None] * self.layer(inputs)
        return torch.cat([inputs, hidden_rates], dim=1)


class TwoPathwayAgent(circuit.Agent):
    def learn(self, features, reward, td_error, learning):
        # Both rules are proportional to the presynaptic rate, so scaling it scales η.
        super().learn(features * self.relative_rates, reward, td_error, learning)


class TwoPathways(torchtdhl.Model):
    agent_class = TwoPathwayAgent
    hidden_units = 2048
    learning_rate = 4e-5  # η of the pathway through the hidden layer

    direct_rate: float = 4e-3  # η of the direct pathway
    hidden_gain: float = 1.0
    stage_settings = ("hidden_gain",)

    def check(self, settings):
        if settings.learning_rate == 0:
            raise torchtdhl.InputError("learning_rate = 0 would stop the direct pathway too.")
        if any(stage.silence.hidden for stage in settings.stages):
            raise torchtdhl.InputError("silence.hidden would hit both pathways. Use hidden_gain.")

    def build(self, context):
        agent = super().build(context, hidden_layer=InputsAndHiddenRates())
        settings = context.settings
        relative_rates = torch.ones(context.inputs + settings.hidden_units)
        relative_rates[: context.inputs] = self.direct_rate / settings.learning_rate
        agent.register_buffer("relative_rates", relative_rates)
        return agent
