"""Find the rules whose third factor can carry a stage's learning rate."""

from contextlib import suppress

from torchtdhl.circuit.agent import Agent
from torchtdhl.circuit.gating import Scaling
from torchtdhl.engines.fused.generated.stage_rate import is_proportional
from torchtdhl.engines.fused.generated.trace import complete_trace
from torchtdhl.models.pathways import share_of_change
from torchtdhl.settings.schema import Settings
from torchtdhl.usercode.edits.link import is_papers_rule


def choose_scaling(settings: Settings, agent: Agent) -> None:
    """Both engines go by the rule's graph, so they scale a rule in the same way."""
    has_other_rates = any(
        share_of_change(settings, stage) not in (0, 1) for stage in settings.stages
    )
    for name in agent.scaling:
        rule = getattr(agent, name)
        if is_papers_rule(rule):
            agent.scaling[name] = Scaling.PAPERS_RULE
        elif rule is not None and name != "hidden_rule" and has_other_rates:
            # A rule that cannot be traced has its change scaled, which serves for any rule.
            with suppress(Exception):
                if is_proportional(complete_trace(name, rule, agent)):
                    agent.scaling[name] = Scaling.THIRD_FACTOR
