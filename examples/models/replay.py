"""The agent replays its last rewarded path after each trial, and forgets after each session."""

import torch
from pydantic import NonNegativeFloat, NonNegativeInt

import torchtdhl

REMEMBERED_SECONDS = 10


class ReplayingAgent(torchtdhl.circuit.Agent):
    def forward(self, position, cue, reward, *others):
        response = super().forward(position, cue, reward, *others)
        # Each step of `path` holds the inputs u, the actor's rates ρ and the reward rate r.
        self.path[:, -1, -1] = reward
        return response

    def remember(self, inputs, features):
        super().remember(inputs, features)
        self.path = self.path.roll(-1, dims=1)
        self.path[:, -1, :-1] = torch.cat([inputs, self.actor.rates], dim=1)

    def after_trial(self):
        if self.path[0, :, -1].sum() > 0:
            self.rewarded_path.copy_(self.path)
        # A run calls this for one agent at a time.
        actor, critic, settings = self.actor.weight[0], self.critic.weight[0], self.settings
        sizes = [self.hidden.weight.shape[1], actor.shape[1], 1]
        inputs, actions, reward = self.rewarded_path[0].split(sizes, dim=1)
        rates = self.hidden.activation(inputs @ self.hidden.weight[0]) * self.hidden_alive
        dt, step_size = settings.dt, settings.dt * self.stage_learning_rate.item()
        for _ in range(settings.replays):
            value = (rates @ critic).relu()
            expected = (1 + dt / self.stage_td_time_constant.item()) * value[:-1]
            td_error = reward[1:, 0] + (value[1:] - expected) / dt
            critic += step_size * td_error @ rates[:-1]
            actor += step_size * rates[:-1].T @ (td_error[:, None] * actions[:-1])

    def after_session(self):
        self.actor.weight *= self.settings.kept_overnight
        self.critic.weight *= self.settings.kept_overnight


class Replay(torchtdhl.Model):
    agent_class = ReplayingAgent
    hidden_units, learning_rate = 2048, 2e-5
    replays: NonNegativeInt = 3
    kept_overnight: NonNegativeFloat = 0.98

    def build(self, context):
        agent, settings = super().build(context), context.settings
        agent.settings = settings
        steps = round(REMEMBERED_SECONDS / settings.dt)
        shape = (len(context.population), steps, context.inputs + settings.actor_units + 1)
        agent.register_per_agent("path", torch.zeros(shape), "state")
        agent.register_per_agent("rewarded_path", torch.zeros(shape), "plastic")
        for name in ("learning_rate", "td_time_constant"):
            values = torch.full(shape[:1], getattr(settings, name), dtype=torch.float64)
            agent.register_per_agent(f"stage_{name}", values, "condition")
        return agent
