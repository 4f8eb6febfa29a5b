"""The agent that learns a new pair in one trial (arXiv:2106.03580)."""

import math
from typing import TYPE_CHECKING, Annotated, Any, Literal

from torchtdhl.models.model import Model
from torchtdhl.settings.anatomy import Anatomy
from torchtdhl.settings.description import Scope, setting
from torchtdhl.settings.model_defaults import OneShotDefaults
from torchtdhl.settings.schema import Settings
from torchtdhl.settings.values import Association, NonNegative, Share, any_spelling

if TYPE_CHECKING:
    from torch import nn

    from torchtdhl.circuit.agent import Agent
    from torchtdhl.population import BuildContext

LayerKind = Literal["feedforward", "reservoir"]
ACTOR_LIMIT, CRITIC_LIMIT = 0.001, 0.025
NAVIGATION_GAIN_WITH_A_TABLE = 18.0
RESERVOIR_START_NOISE = 0.1
NEURAL_MEMORY = Scope(
    "association hebbian or lms", lambda settings: settings.association != "table"
)


class OneShot(Model):
    """The agent that stores each cue's goal, and steers to it: see docs/one-shot.md."""

    # The follow-up's values, where they differ from the paper's.
    dt = OneShotDefaults.dt
    membrane_time_constant = OneShotDefaults.membrane_time_constant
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
        OneShotDefaults.association, "how goals are stored: hebbian, lms or table"
    )
    navigation_share: Share = setting(1.0, "β, the share of Navigate in the actor's drive")
    one_shot_layer: Annotated[LayerKind, any_spelling(LayerKind)] = setting(
        "feedforward", "the hidden layer: feedforward or reservoir"
    )
    critic_rate_ratio: NonNegative = setting(4.0, "the critic's η over the actor's")
    coordinate_rate: NonNegative = setting(
        OneShotDefaults.coordinate_rate, "η of the coordinates, per step"
    )
    goal_rate: NonNegative = setting(
        OneShotDefaults.goal_rate, "η_g of the goal memory (1/s)", NEURAL_MEMORY
    )
    goal_noise: NonNegative = setting(
        OneShotDefaults.goal_noise, "σ of the goal memory's noise", NEURAL_MEMORY
    )
    forgetting: NonNegative = setting(
        OneShotDefaults.forgetting,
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
        return super().defaults(settings) | {
            "forgetting": 5e-4 if goals_move else OneShotDefaults.forgetting
        }

    def build(self, context: "BuildContext", **modules: "nn.Module") -> "Agent":
        from torchtdhl import circuit
        from torchtdhl.circuit.one_shot import OneShotAgent
        from torchtdhl.circuit.rules import Clipped
        from torchtdhl.circuit.senses import Senses
        from torchtdhl.models.parts import build_parts, membrane_numbers

        settings, agents = context.settings, len(context.population)
        alpha = settings.dt / settings.membrane_time_constant
        modules = modules | self._given_parts
        parts = build_parts(context, modules, RESERVOIR_START_NOISE / math.sqrt(alpha))
        if settings.recurrent:
            parts["hidden"].remove_self_connections()
        if "actor_rule" not in modules:
            parts["actor_rule"] = Clipped(parts["actor_rule"], ACTOR_LIMIT)
        if "critic_rule" not in modules:
            rate = settings.learning_rate * self.critic_rate_ratio
            parts["critic_rule"] = Clipped(circuit.TwoFactorRule(rate, settings.dt), CRITIC_LIMIT)
        senses = Senses(parts["place_cells"], parts["cue_cells"], parts["bump"], agents)
        coordinates = circuit.Coordinates(
            senses.place_units,
            agents=agents,
            learning_rate=self.coordinate_rate,
            dt=settings.dt,
            time_constant=settings.membrane_time_constant,
        )
        features = parts["actor"].weight.shape[1]
        goal_memory = circuit.GoalMemory(
            senses.cue_units if self.association == "table" else features,
            self.association,
            agents=agents,
            learning_rate=self.goal_rate,
            forgetting=self.forgetting,
            noise=self.goal_noise,
            **membrane_numbers(settings),
        )
        navigate = circuit.Navigate(parts["actor"].membrane.units)
        if self.association == "table":
            navigate = circuit.Navigate(parts["actor"].membrane.units, NAVIGATION_GAIN_WITH_A_TABLE)
        agent_class: Any = self.agent_class or OneShotAgent
        if not issubclass(agent_class, OneShotAgent):
            # The user's class extends circuit.Agent, and should extend this model's step.
            agent_class = type(agent_class.__name__, (agent_class, OneShotAgent), {})
        return agent_class(coordinates, goal_memory, navigate, self.navigation_share, **parts)

    def stored_shapes(self, settings: Settings) -> dict[str, tuple[int, ...]]:
        place_cells = settings.inputs - settings.cue_cells - settings.bump_units
        keys = settings.cue_cells if self.association == "table" else settings.features
        return super().stored_shapes(settings) | {
            "coordinates.weight": (place_cells, 2),
            "goal_memory.weight": (keys, 3),
        }
