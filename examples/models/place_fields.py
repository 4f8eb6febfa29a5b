"""Place fields whose centres learn from δ, after Kumar, Bordelon, Zavatone-Veth and Pehlevan."""

import torch

import torchtdhl


class MovableFields(torchtdhl.PopulationModule):
    """The paper's grid of Gaussian fields, with centres μ that may move."""

    def build(self, context):
        agents, side = len(context.population), context.settings.place_cells_per_side
        axis = torch.linspace(-0.5, 0.5, side) * context.settings.arena.size
        self.width = context.settings.place_field_width or float(axis[1] - axis[0])
        grid = torch.cartesian_prod(-axis, axis).flip(1)
        self.register_per_agent("centres", grid.repeat(agents, 1, 1), "plastic")

    def forward(self, position):
        distance_squared = (position[:, None] - self.centres).square().sum(dim=2)
        return torch.exp(-distance_squared / (2 * self.width**2))


class FieldLearningAgent(torchtdhl.circuit.Agent):
    def forward(self, position, cue, reward, *others):
        cells = self.place_cells
        count = cells.centres.shape[1]
        # Δμ = Δt·η_f·δ·w·φ·(x − μ)/σ², with the last step's φ and x, and the critic's weights w.
        feedback = self.critic.weight[:, :count] * self.previous_features[:, :count]
        slope = (self.last_position[:, None] - cells.centres) / cells.width**2
        response = super().forward(position, cue, reward, *others)
        cells.centres += self.step_size * (response.td_error[:, None] * feedback)[..., None] * slope

        self.last_position.copy_(position)
        self.rewarded_at.copy_(torch.where(reward[:, None] > 0, position, self.rewarded_at))
        return response

    def measures(self):
        # The summed rate of all cells, at the last reward's place. That place is learned too, so
        # it stays behind under `freeze = ["all"]`.
        return {"density_at_goal": self.place_cells(self.rewarded_at).sum(dim=1)}


class PlaceFields(torchtdhl.models.Classic):
    agent_class = FieldLearningAgent
    field_rate: float = 0.01  # η_f

    def check(self, settings):
        if any(stage.remap for stage in settings.stages):
            raise torchtdhl.InputError("After a remap, a cell's weight would move another's field.")

    def build(self, context):
        agent = super().build(context, place_cells=MovableFields())
        agent.step_size = context.settings.dt * self.field_rate
        agents = len(context.population)
        agent.register_per_agent("last_position", torch.zeros(agents, 2), "state")
        # Until the first reward there is no goal, and the measure is empty.
        agent.register_per_agent("rewarded_at", torch.full((agents, 2), torch.nan), "plastic")
        return agent
