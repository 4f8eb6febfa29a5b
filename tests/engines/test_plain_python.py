"""Whichever engine is chosen, a user's modules learn what a plain loop over them learns."""

import numpy as np
import pytest
import torch
from helpers import AGREEMENT, run_engine, stage
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from plain_loop import weights_from_plain_loop
from written_modules import SHORT, Written, assert_engines_agree, expressions

from torchtdhl.engines.batched.engine import TorchEngine
from torchtdhl.engines.fused.engine import FusedEngine
from torchtdhl.options.resolve import resolve
from torchtdhl.training.scheduling.placement import choose_engine

OUTSIDE = {"total": 0.0, "tensor": torch.zeros(1)}
# Each habit adds a term to a rule's change, or alters the modules. These ones compile.
COMPILING = (
    *("keeps pre", "keeps post", "changes a copy", "asks for training", "clips", "view"),
    *("shared storage", "changes pre", "plastic activation"),
)
FALLING_BACK = ("tolist", "numpy", "global number", "global tensor", "hook")


class WithHabits(Written):
    def __init__(self, habits, change, traced):
        buffers = {"trace": ("state", "ua"), "pre": ("state", "u"), "post": ("state", "a")}
        super().__init__(None, **buffers)
        self.habits, self.change, self.traced = habits, change, traced
        if "hook" in habits:
            self.register_forward_pre_hook(lambda _, given: (*given[:3], 3 * given[3]))

    def build(self, context):
        super().build(context)
        if "shared storage" in self.habits:
            self.register_per_agent("same_trace", self.trace, "state")
        else:
            self.same_trace = self.trace[:] if "view" in self.habits else None

    def forward(self, weight, pre, post, td_error):
        habits = self.habits
        if "changes pre" in habits:
            pre *= 2
        if "changes a copy" in habits:
            pre = pre.clone().mul_(2)
        if "keeps pre" in habits:
            pre, self.pre = pre - self.pre, pre
        if "keeps post" in habits:
            post, self.post = post - self.post, post
        x = [weight, pre[:, :, None], post[:, None], td_error[:, None, None], self.trace]
        self.trace.lerp_((self.traced(x) * x[1]).tanh().expand_as(weight), 0.3)
        trace = self.trace if self.same_trace is None else self.same_trace
        weight += 1e-4 * (self.change(x) * trace).tanh()
        weight += 1e-4 * self.gain(td_error) * x[1] * x[2] * x[3]
        if "clips" in habits:
            weight.clamp_(-2e-4, 2e-4)

    def gain(self, td_error):
        gain = 1.0
        if "tolist" in self.habits and td_error.tolist()[0] > 0.5:
            gain *= 3
        if "numpy" in self.habits and td_error.numpy()[0] > 0.5:
            gain *= -2
        if "asks for training" in self.habits and self.training:
            gain *= 2
        if "global number" in self.habits:
            OUTSIDE["total"] += float(td_error[0])
            gain += OUTSIDE["total"] / 10
        if "global tensor" in self.habits:
            OUTSIDE["tensor"] += td_error[0]
            gain = gain + OUTSIDE["tensor"] / 10
        return gain


def modules_with(habits, activation, change, traced):
    def rates(self, drive):
        if "plastic activation" in habits:
            self.threshold.lerp_(drive, 0.01)
        return activation([drive - self.threshold]).tanh()

    role = "plastic" if "plastic activation" in habits else "fixed"
    return {
        "activation": Written(rates, threshold=(role, "u")),
        "actor_rule": WithHabits(habits, change, traced),
    }


def forget():
    OUTSIDE.update(total=0.0, tensor=torch.zeros(1))


def assert_learns_as_in_a_plain_loop(habits, parts):
    stages = [stage(sessions=3, probes=[2])]
    run = resolve({"stages": stages, **SHORT, "hidden_units": 70, "agents": 1, "device": "cpu"})
    compiles = set(habits) <= set(COMPILING)
    assert choose_engine(run, parts).engine == ("fused" if compiles else "torch")
    for engine in (FusedEngine, TorchEngine) if compiles else (TorchEngine,):
        forget()
        trials, record = run_engine(engine, run, parts=parts)
        forget()
        expected = weights_from_plain_loop(run, parts, trials)
        assert record.weights["train"].keys() == expected.keys()
        for name, values in expected.items():
            allowed = AGREEMENT * np.abs(values).max()
            np.testing.assert_allclose(record.weights["train"][name], values, atol=allowed)
    return expected


@pytest.mark.thorough
@pytest.mark.parametrize("habit", [*COMPILING, *FALLING_BACK])
def test_each_habit_has_its_plain_meaning(habit):
    parts = modules_with([habit], lambda x: x[0].relu(), lambda x: x[3], lambda x: x[2])
    assert assert_learns_as_in_a_plain_loop([habit], parts)["actor.weight"].any()


def random_modules_agree(compiling, falling_back, activation, change, traced):
    # A random activation may always give 0, so these modules need not learn.
    assert_engines_agree(
        modules_with(compiling, activation, change, traced), learns=False, hidden_units=70
    )
    for habits in (compiling, compiling | falling_back):
        assert_learns_as_in_a_plain_loop(habits, modules_with(habits, activation, change, traced))


RANDOM = given(
    st.sets(st.sampled_from(COMPILING)),
    st.sets(st.sampled_from(FALLING_BACK), min_size=1, max_size=3),
    *(expressions(1), expressions(5), expressions(5)),
)


# Each example compiles kernels, so a failure is not shrunk.
@pytest.mark.thorough
@settings(max_examples=3, phases=[Phase.generate])
@RANDOM
def test_random_modules_agree(compiling, falling_back, activation, change, traced):
    random_modules_agree(compiling, falling_back, activation, change, traced)


@pytest.mark.slow
@settings(max_examples=20, phases=[Phase.generate])
@RANDOM
def test_many_random_modules_agree(compiling, falling_back, activation, change, traced):
    random_modules_agree(compiling, falling_back, activation, change, traced)
