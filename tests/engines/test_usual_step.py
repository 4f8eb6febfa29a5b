"""Rules that act on every synapse in a rare step, and skip silent rows in the others."""

import pytest
import torch
from written_modules import Written, assert_engines_agree, hebb

from torchtdhl.circuit import SequentialRule
from torchtdhl.engines.fused.generated.graph import Shortcuts
from torchtdhl.engines.fused.generated.trace import trace
from torchtdhl.engines.fused.generated.usual_step import shortcuts_of, usual_step
from torchtdhl.models.build import build_agent
from torchtdhl.options.resolve import resolve

# Most units are silent, and some fire only late in a trial.
SPARSE = {"activation": "phi_a", "threshold": 2}


def every_seventh(self):
    self.age.copy_(torch.where(self.age < 7, self.age + 1, 1.0))
    return (self.age == 7)[:, None, None]


def jumps_out_of_bounds(self, weight, *factors):
    usual = (weight + hebb(*factors)).clamp(-1e-4, 1e-4)
    weight.copy_(torch.where(every_seventh(self), weight + 3e-4, usual))


def consolidates(self, weight, *factors):
    is_rare = every_seventh(self)
    self.slow.copy_(torch.where(is_rare, 0.5 * self.slow + weight, self.slow))
    weight.copy_(torch.where(is_rare, 1e-4 * self.slow, weight + hebb(*factors)))


def moves_its_bounds(self, weight, *factors):
    self.bound.copy_(torch.where(every_seventh(self), weight.abs() / 2 - 1e-4, self.bound))
    weight.copy_(torch.minimum(weight + hebb(*factors), self.bound))


def sets_silent_traces(self, weight, pre, post, td_error):
    self.trace.copy_(torch.where(every_seventh(self)[:, 0], 1.0, 0.8 * self.trace + pre))
    weight += hebb(self.trace, post, td_error)


def decays_in_both_branches(self, weight, *factors):
    weight.copy_(torch.where(every_seventh(self), 0.5 * weight, 0.99 * weight) + hebb(*factors))


AGE = {"age": ("state", "")}
RULES = [
    (Written(jumps_out_of_bounds, **AGE), Shortcuts.CLIPPED_ROWS),
    (Written(consolidates, slow=("plastic", "ua"), **AGE), Shortcuts.CLIPPED_ROWS),
    (Written(moves_its_bounds, bound=("state", "ua"), **AGE), Shortcuts.CLIPPED_ROWS),
    (Written(sets_silent_traces, trace=("state", "u"), **AGE), Shortcuts.NONE),
    (Written(decays_in_both_branches, **AGE), Shortcuts.NONE),
]


def graph_of(rule):
    agent = build_agent(resolve({"task": "1pa", "hidden_units": 8}), [0], {"actor_rule": rule})
    return trace("actor_rule", agent.actor_rule, 1, 8, 40)


@pytest.mark.thorough_after(1)
@pytest.mark.parametrize(("rule", "shortcuts"), RULES, ids=[r.function.__name__ for r, _ in RULES])
def test_rows_are_skipped_only_where_that_is_exact(rule, shortcuts):
    assert shortcuts_of(graph_of(rule)) == shortcuts
    assert_engines_agree({"actor_rule": rule}, actor_units=50, **SPARSE)


def test_the_sequential_rules_usual_step_leaves_its_starting_weights_alone():
    usual = usual_step(graph_of(SequentialRule()))
    assert [node.name for node in usual.graph.row_buffers] == ["trace"]
    assert list(usual.conditions.values()).count(True) == 1
