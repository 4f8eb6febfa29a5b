"""The agent that learns a new pair in one trial (arXiv:2106.03580)."""

import math
from typing import TYPE_CHECKING, Annotated, Any, Literal

from torchtdhl.models.model import Model
from torchtdhl.settings.anatomy import Anatomy
from torchtdhl.settings.description import Scope, setting
from torchtdhl.settings.schema import Settings
from torchtdhl.settings.values import Association, NonNegative, Share, any_spelling

if TYPE_CHECKING:
    from torch import nn

    from torchtdhl.circuit.agent import Agent
    from torchtdhl.population import BuildContext

LayerKind = Literal["feedforward", "reservoir"]
ACTOR_LIMIT, CRITIC_LIMIT = 0.001, 0.025
NAVIGATION_GAIN = {"hebbian": 30.0, "lms": 30.0, "table": 18.0}
RESERVOIR_START_NOISE = 0.1
NEURAL_MEMORY = Scope(
    "association hebbian or lms", lambda settings: settings.association != "table"
)


class OneShot(Model):
    # The follow-up's values, where they differ from the paper's.
    dt = 0.02
    membrane_time_constant = 0.1
    critic_noise = 1e-8
    td_time_constant = 3.0
    reward = 5.0
    reward_rise = 0.1
    reward_consumed = 0.99999999
    hidden_units = 1000
    activation = "phi_a"
    connection_probability = 0.1
    learning_rate = 5e-5

    association: Annotated[Association, any_spelling(Association)] = setting(
        "hebbian", "how goals are stored: hebbian, lms or table"
    )
    navigation_share: Share = setting(1.0, "β, the share of Navigate in the actor's drive")
    one_shot_layer: Annotated[LayerKind, any_spelling(LayerKind)] = setting(
        "feedforward", "the hidden layer: feedforward or reservoir"
    )
    critic_rate_ratio: NonNegative = setting(4.0, "the critic's η over the actor's")
    coordinate_rate: NonNegative = setting(0.01, "η of the coordinates, per step")
    goal_rate: NonNegative = setting(0.0075, "η_g of the goal memory (1/s)", NEURAL_MEMORY)
    goal_noise: NonNegative = setting(0.05, "σ of the goal memory's noise", NEURAL_MEMORY)
    forgetting: NonNegative = setting(
        5e-5,
        "A, the goal memory's forgetting while there is no reward",
        NEURAL_MEMORY,
        usually="5e-4 if a goal is drawn each session, else 5e-5",
    )

    def anatomy(self) -> Anatomy:
        if self.one_shot_layer == "reservoir":
            return Anatomy(hidden_layer="reservoir", has_goal_memory=True)
        return Anatomy(hidden_layer="nonlinear", has_goal_memory=True)

    def defaults(self, settings: Settings) -> dict[str, Any]:
        goals = [goal for stage in settings.stages for goal in stage.goals]
        goals_move = any(goal.draw == "session" for goal in goals)
        return super().defaults(settings) | {"forgetting": 5e-4 if goals_move else 5e-5}

    def build(self, context: "BuildContext", **modules: "nn.Module") -> "Agent":
        from torchtdhl import circuit
        from torchtdhl.circuit.one_shot import OneShotAgent
        from torchtdhl.circuit.rules import Clipped
        from torchtdhl.models.parts import build_parts, membrane_numbers

        settings, agents = context.settings, len(context.population)
        alpha = settings.dt / settings.membrane_time_constant
        parts = build_parts(context, modules, RESERVOIR_START_NOISE / math.sqrt(alpha))
        if settings.recurrent:
            parts["hidden"].remove_self_connections()
        if "actor_rule" not in modules:
            parts["actor_rule"] = Clipped(parts["actor_rule"], ACTOR_LIMIT)
        if "critic_rule" not in modules:
            rate = settings.learning_rate * self.critic_rate_ratio
            parts["critic_rule"] = Clipped(circuit.TwoFactorRule(rate, settings.dt), CRITIC_LIMIT)
        coordinates = circuit.Coordinates(
            parts["place_cells"].units,
            agents=agents,
            learning_rate=self.coordinate_rate,
            dt=settings.dt,
            time_constant=settings.membrane_time_constant,
        )
        features = parts["actor"].weight.shape[1]
        goal_memory = circuit.GoalMemory(
            settings.cue_cells if self.association == "table" else features,
            self.association,
            agents=agents,
            learning_rate=self.goal_rate,
            forgetting=self.forgetting,
            noise=self.goal_noise,
            **membrane_numbers(settings),
        )
        navigate = circuit.Navigate(settings.actor_units, NAVIGATION_GAIN[self.association])
        return OneShotAgent(coordinates, goal_memory, navigate, self.navigation_share, **parts)

    def stored_shapes(self, settings: Settings) -> dict[str, tuple[int, ...]]:
        place_cells = settings.inputs - settings.cue_cells - settings.bump_units
        keys = settings.cue_cells if self.association == "table" else settings.features
        return super().stored_shapes(settings) | {
            "coordinates.weight": (place_cells, 2),
            "goal_memory.weight": (keys, 3),
        }
