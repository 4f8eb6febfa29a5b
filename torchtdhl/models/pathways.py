"""Whatever learns is a pathway: a part with its plastic buffers, or one of the agent's own."""

from torch import Tensor

from torchtdhl.circuit.agent import Agent
from torchtdhl.population import buffers_by_role
from torchtdhl.settings.parts import ALL_PATHWAYS, pathway_of, stored_name
from torchtdhl.settings.schema import Settings
from torchtdhl.settings.task import Stage


def plastic_buffers(agent: Agent) -> dict[str, Tensor]:
    """By their stored names."""
    plastic = buffers_by_role(agent, "plastic")
    return {stored_name(path): values for path, values in plastic.items()}


def is_frozen(stage: Stage, pathway: str) -> bool:
    return any(name == ALL_PATHWAYS or pathway_of(name) == pathway for name in stage.freeze)


def share_of_change(settings: Settings, stage: Stage) -> float:
    """How much of the change that a rule asks for is made in this stage."""
    if settings.rule_learning_rate:
        return settings.in_stage(stage).learning_rate / settings.rule_learning_rate
    # With no η anywhere, a user's rule may still have a rate of its own.
    return 1.0 if stage.settings.learning_rate is None else 0.0


def rate_is_zero(settings: Settings, stage: Stage) -> bool:
    return settings.anatomy.has_learning_rate and settings.in_stage(stage).learning_rate == 0


def learns_in_stage(agent: Agent, settings: Settings, stage: Stage, pathway: str) -> bool:
    """Whether the pathway may change in the stage's training trials."""
    if is_frozen(stage, pathway) or share_of_change(settings, stage) == 0:
        return False
    if pathway == "third_factor":
        gated = ["actor"] if agent.hidden_rule is None else ["actor", "hidden"]
        return any(learns_in_stage(agent, settings, stage, other) for other in gated)
    return not rate_is_zero(settings, stage) or _has_a_rate_of_its_own(agent, pathway)


def _has_a_rate_of_its_own(agent: Agent, pathway: str) -> bool:
    """A run whose own learning_rate is 0 leaves such a pathway to learn."""
    if not hasattr(agent, f"{pathway}_plasticity"):
        return False
    return getattr(getattr(agent, f"{pathway}_rule", None), "step_size", None) != 0
