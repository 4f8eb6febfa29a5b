"""A compiled step skips the rows of silent units, but only where that changes nothing."""

import pytest
import torch
from written_modules import Written, assert_engines_agree, hebb

from torchtdhl.circuit import SequentialRule
from torchtdhl.engines.batched.simulation import Simulation
from torchtdhl.engines.fused.whole_step.loops import loops_of
from torchtdhl.engines.fused.whole_step.silent_rows import silent_rows, writers_in
from torchtdhl.engines.fused.whole_step.step import CompiledStep
from torchtdhl.examples import EligibilityTraceRule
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
ALWAYS, ONCE_SETTLED, NEVER = "always", "once settled", "never"
RULES = [
    (Written(jumps_out_of_bounds, **AGE), ONCE_SETTLED),
    (Written(sets_silent_traces, trace=("state", "u"), **AGE), ALWAYS),
    (Written(consolidates, slow=("plastic", "ua"), **AGE), ONCE_SETTLED),
    (Written(moves_its_bounds, bound=("state", "ua"), **AGE), ONCE_SETTLED),
    (Written(decays_in_both_branches, **AGE), ONCE_SETTLED),
    (Written(lambda _, w, *rates: w.add_(hebb(*rates))), ALWAYS),
    (Written(lambda _, w, *rates: w.add_(hebb(*rates) * (1 - w.abs()))), ALWAYS),
    (Written(lambda _, w, *rates: w.add_(hebb(*rates)).clamp_(1e-5, 1e-4)), ONCE_SETTLED),
    (
        Written(lambda _, w, *r: w.add_(hebb(*r)).clamp_(max=1e-4 * r[2][:, None, None])),
        ONCE_SETTLED,
    ),
    (Written(lambda _, w, *rates: w.add_(hebb(*rates) - 1e-6 * rates[1][:, None])), NEVER),
    (EligibilityTraceRule(), ONCE_SETTLED),
    (SequentialRule(0.01, 0.01), ONCE_SETTLED),
]


def when_rows_are_skipped(rule):
    settings = resolve({"task": "1pa", "hidden_units": 100})
    simulation = Simulation(settings, build_agent(settings, [0], {"actor_rule": rule}))
    recorder = CompiledStep(simulation).recorder
    loops, weight = loops_of(recorder.program), recorder.number_of(simulation.agent.actor.weight)
    (loop,) = (loop for loop in loops if weight in [s.target.memory for s in loop.statements])
    assert any(statement.combine for statement in loop.statements), "the readout is apart"
    silent = silent_rows(loop, recorder.program, writers_in(loops))
    if silent is None:
        return NEVER
    return ONCE_SETTLED if silent.settles else ALWAYS


@pytest.mark.thorough_after(2)
@pytest.mark.parametrize(("rule", "when"), RULES)
def test_rows_are_skipped_only_where_that_is_exact(rule, when):
    assert when_rows_are_skipped(rule) == when
    # A large matrix has a version of its loop for each condition.
    options = {"actor_units": 50, "hidden_units": 450, "learning_rate": 3e-4}
    assert_engines_agree({"actor_rule": rule}, **options, **SPARSE)
