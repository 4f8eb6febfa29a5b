"""The agent with no critic, which learns by acetylcholine and then dopamine."""

from typing import TYPE_CHECKING, Any

from torchtdhl.errors import InputError
from torchtdhl.models.model import Model
from torchtdhl.settings.description import setting
from torchtdhl.settings.model_defaults import SequentialDefaults
from torchtdhl.settings.schema import Settings
from torchtdhl.settings.values import NonNegative, Positive

if TYPE_CHECKING:
    from torch import nn

    from torchtdhl.circuit.agent import Agent
    from torchtdhl.population import BuildContext


class Sequential(Model):
    """Our rate-based reduction of the model of Brzosko et al. (2017): see docs/sequential.md."""

    has_critic = False
    # The rule has rates of its own.
    learning_rate = None
    # There is no hidden layer unless the run gives its size.
    hidden_units = None
    # Depression lowers the drive in every direction, which would quiet the ring.
    actor_subtracts_mean = True

    acetylcholine_rate: NonNegative = setting(
        SequentialDefaults.acetylcholine_rate, "η_ACh, of depression during the search"
    )
    dopamine_rate: NonNegative = setting(
        SequentialDefaults.dopamine_rate, "η_DA, of potentiation on reward"
    )
    weight_limit: Positive = setting(
        SequentialDefaults.weight_limit, "b: the actor's weights stay within ±b"
    )
    trace_time_constant: Positive = setting(
        SequentialDefaults.trace_time_constant, "τ of the trace that dopamine acts on (s)"
    )
    stage_settings = ("acetylcholine_rate", "dopamine_rate")

    def defaults(self, settings: Settings) -> dict[str, Any]:
        defaults = super().defaults(settings)
        cues = {goal.cue for stage in settings.stages for goal in stage.goals}
        # A single cue tells the agent nothing, but a bump needs its cells.
        if len(cues) <= 1 and not (settings.bump or settings.transient_cue):
            defaults["cue_cells"] = 0
        return defaults

    def check(self, settings: Settings) -> None:
        if self.trace_time_constant <= settings.dt:
            raise InputError(
                f"trace_time_constant = {self.trace_time_constant:g}: "
                f"should be longer than dt, {settings.dt:g} s."
            )

    def build(self, context: "BuildContext", **modules: "nn.Module") -> "Agent":
        from torchtdhl.circuit import RewardOnset, SequentialRule

        rule = SequentialRule(
            self.acetylcholine_rate, self.dopamine_rate, self.weight_limit, self.trace_time_constant
        )
        modules = {"actor_rule": rule, "third_factor": RewardOnset()} | modules
        return super().build(context, **modules)

    def working_copies(self, settings: Settings) -> int:
        # The trace, the starting weights, and the temporary results of one step.
        return 8
