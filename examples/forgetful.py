"""The classic agent, with an actor that forgets a little after each session."""

import torchtdhl


class Sleeper(torchtdhl.circuit.Agent):
    def after_session(self):
        self.actor.weight *= self.kept_overnight

    def measures(self):
        return {"strongest_synapse": self.actor.weight.amax(dim=(1, 2))}


class Forgetful(torchtdhl.models.Classic):
    agent_class = Sleeper
    kept_overnight: float = 0.9

    def build(self, context):
        agent = super().build(context)
        agent.kept_overnight = self.kept_overnight
        return agent
