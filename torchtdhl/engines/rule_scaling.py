"""Find the rules whose third factor can carry a stage's learning rate."""

from contextlib import suppress

from torchtdhl.circuit.agent import Agent
from torchtdhl.circuit.gating import Scaling
from torchtdhl.models.pathways import share_of_change
from torchtdhl.settings.schema import Settings
from torchtdhl.usercode.edits.link import is_papers_rule


def choose_scaling(settings: Settings, agent: Agent) -> None:
    """Both engines go by the rule's trace, so they scale a rule in the same way."""
    has_other_rates = any(
        share_of_change(settings, stage) not in (0, 1) for stage in settings.stages
    )
    for name in agent.scaling:
        rule = getattr(agent, name)
        if is_papers_rule(rule):
            agent.scaling[name] = Scaling.PAPERS_RULE
        elif rule is not None and name != "hidden_rule" and has_other_rates:
            from torchtdhl.engines.fused.whole_step.proportional import is_proportional

            weight = agent.get_buffer(f"{name.removesuffix('_rule')}.weight")
            # A rule that cannot be traced has its change scaled, which serves for any rule.
            with suppress(Exception):
                if is_proportional(rule, weight):
                    agent.scaling[name] = Scaling.THIRD_FACTOR
