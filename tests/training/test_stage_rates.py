"""A stage's learning_rate acts on a rule as the rule's own rate would."""

import numpy as np
import pytest
from helpers import run_engine, stage
from written_modules import SHORT, Written, hebb

from torchtdhl.engines.batched.engine import TorchEngine
from torchtdhl.engines.fused.engine import FusedEngine
from torchtdhl.options.resolve import resolve

ENGINES = pytest.mark.parametrize("engine", [FusedEngine, TorchEngine])
RATE, BOUND = 1e-4, 1e-3


def learned(engine, run_rate, stage_rate=None, parts=None, **options):
    stages = [stage(sessions=2, settings={"learning_rate": stage_rate} if stage_rate else {})]
    options |= {"stages": stages, "hidden_units": 64, "learning_rate": run_rate}
    record = run_engine(engine, resolve(SHORT | options), parts=parts)[1]
    assert not record.diverged
    return record.weights["train"]


def clipping(gain, decay=0.0):
    def rule(_, weight, *factors):
        weight += gain * hebb(*factors) - (decay * weight if decay else 0)
        weight.clamp_(-BOUND, BOUND)

    return {"actor_rule": Written(rule)}


@ENGINES
@pytest.mark.parametrize("share", [0.2, 5])
def test_a_rule_clips_after_the_stages_rate_has_scaled_it(engine, share):
    in_stage = learned(engine, RATE, share * RATE, clipping(5))["actor.weight"]
    in_rule = learned(engine, share * RATE, None, clipping(5 * share))["actor.weight"]
    assert np.abs(in_stage).max() == pytest.approx(BOUND)
    np.testing.assert_allclose(in_stage, in_rule, atol=BOUND / 500)


@ENGINES
@pytest.mark.parametrize("share", [0.2, 5])
def test_a_rule_of_any_form_keeps_its_bounds_at_a_stages_rate(engine, share):
    weight = learned(engine, RATE, share * RATE, clipping(50, decay=0.01))["actor.weight"]
    assert BOUND / 2 < np.abs(weight).max() <= np.float32(BOUND)


@ENGINES
def test_a_rule_that_never_clips_is_scaled_with_its_decay(engine):
    in_stage = learned(engine, RATE, 3 * RATE, clipping(0.01, decay=0.001))["actor.weight"]
    in_rule = learned(engine, 3 * RATE, None, clipping(0.03, decay=0.003))["actor.weight"]
    assert np.abs(in_rule).max() < BOUND
    np.testing.assert_allclose(in_stage, in_rule, atol=0.005 * np.abs(in_rule).max())


@pytest.mark.thorough
@ENGINES
def test_the_one_shot_agent_learns_alike_at_a_stages_rate_and_at_the_runs(engine):
    in_stage = learned(engine, 1e-5, 1e-3, model="one_shot")
    for name, expected in learned(engine, 1e-3, model="one_shot").items():
        np.testing.assert_allclose(in_stage[name], expected, atol=1e-3 * np.abs(expected).max())
