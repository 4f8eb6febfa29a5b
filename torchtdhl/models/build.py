"""Build the agents of a run, whichever model it has."""

from collections.abc import Sequence
from dataclasses import replace

from torchtdhl._base.torch_state import standard_tensors
from torchtdhl.circuit.agent import Agent
from torchtdhl.errors import InputError
from torchtdhl.models import BUILT_IN_MODELS
from torchtdhl.models.declarations import with_values
from torchtdhl.models.model import Model, Parts
from torchtdhl.models.user_modules import built_with_seeded_draws
from torchtdhl.population import BuildContext, Population
from torchtdhl.settings.schema import Settings
from torchtdhl.settings.validation import shown


def model_of(settings: Settings, parts: Parts | None = None) -> Model:
    """The run's model, with the run's values. A user's model that is not in `parts` is generic."""
    if settings.has_user_model:
        model = (parts or {}).get("model", Model())
    else:
        model = BUILT_IN_MODELS[settings.model]()
    return with_values(model, vars(settings))


@standard_tensors()
def build_agent(settings: Settings, agents: Sequence[int], parts: Parts | None = None) -> Agent:
    """The given agents of a run, naive."""
    parts = parts or {}
    if not settings.learning_rate:
        settings = replace(settings, learning_rate=settings.rule_learning_rate)
    context = BuildContext(Population(settings.seed, tuple(agents)), settings, settings.inputs)
    if not settings.has_user_model:
        return model_of(settings).build(context, **parts)

    def build(context: BuildContext) -> Agent:
        agent = with_values(parts["model"], vars(settings)).build(context)
        if not isinstance(agent, Agent):
            raise InputError(
                f"{settings.model}.build gave {shown(agent)}: it should return a circuit.Agent, "
                "such as the one that super().build(context) gives."
            )
        # The model may have replaced a part of the built agent.
        agent.use_one_time_step()
        return agent.requires_grad_(False)

    return built_with_seeded_draws(build, context, "model")
