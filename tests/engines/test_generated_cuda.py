"""The code that Inductor generates for a GPU, run on a simulated card."""

import numpy as np
import pytest
import simulated_card
import torch
from helpers import stage

from torchtdhl.engines.batched import one_pass
from torchtdhl.engines.batched.engine import TorchEngine
from torchtdhl.engines.batched.one_pass import OnePassSimulation
from torchtdhl.engines.batched.trust import trusted_one_pass
from torchtdhl.engines.learner import Learner
from torchtdhl.engines.noise import numpy_noise
from torchtdhl.engines.records import REACHED, REWARD, AgentRecord
from torchtdhl.models.build import build_agent
from torchtdhl.options.resolve import resolve
from torchtdhl.world.protocol import Schedule

pytestmark = pytest.mark.thorough

ONE_GOAL = {"goals": [{"cue": 1, "site": 24}], "repeats": 1}
# From any start, the goal's edge is a few steps away.
NEAR_GOAL = {"goal_radius": 0.76, "max_time": 3, "learning_rate": 1e-3, "hidden_units": 40}
WALLS = {
    "shape": "circle",
    "walls": [{"from": [-0.3, -0.4], "to": [0.3, -0.4]}],
    "obstacles": [{"centre": [0.3, 0.3], "radius": 0.1}],
}


@pytest.fixture(autouse=True)
def _card(monkeypatch):
    if torch.cuda.is_available():
        pytest.skip("With a GPU, the CUDA tests run the real code")
    if reason := simulated_card.why_unavailable():
        pytest.skip(reason)
    # The interpreter's time goes by the operation, not by the element.
    monkeypatch.setattr(one_pass, "_INPUTS_AT_ONCE", 128)
    torch.compiler.reset()


class SimulatedCardEngine(TorchEngine):
    def _one_pass(self, agent):
        return OnePassSimulation(self.settings, agent, simulated_card.compiler)

    def _overlaps(self):
        return self.overlaps

    overlaps = False


def compare_with_modules(settings, agents=2):
    """Returns the steps of all trials."""
    outcomes, compiled_before = [], len(simulated_card.SOURCES)
    for engine in (SimulatedCardEngine, TorchEngine):
        learners = [Learner(AgentRecord(each), Schedule(settings, each)) for each in range(agents)]
        running = engine(settings, build_agent(settings, range(agents)), learners, numpy_noise(0))
        trials = sorted(running.run(), key=lambda trial: (trial.agent, trial.trial.number))
        outcomes.append((np.concatenate([trial.steps for trial in trials]), learners))
    assert len(simulated_card.SOURCES) == compiled_before + 2
    assert "@triton.jit" in simulated_card.SOURCES[-1]
    (steps, learners), (expected_steps, expected_learners) = outcomes
    np.testing.assert_allclose(steps, expected_steps, rtol=0, atol=2e-5)
    for learner, expected in zip(learners, expected_learners, strict=True):
        for name, weights in expected.record.weights["train"].items():
            learned = learner.record.weights["train"][name]
            np.testing.assert_allclose(learned, weights, rtol=0, atol=1e-4 * abs(weights).max())
    return steps


def test_a_whole_rewarded_trial_follows_the_modules():
    settings = resolve({"stages": [stage(**ONE_GOAL)], **NEAR_GOAL})
    steps = compare_with_modules(settings)
    assert steps[0, REACHED] == 0
    assert steps[:, REWARD].sum() * settings.dt == pytest.approx(2 * settings.reward, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"td_scheme": "backward"},
        {"transient_cue": True, "cue_duration": 0.5, "bump": True, "activation": "phi_a"},
        {"model": "expanded", "hidden_units": 134, "max_speed": 0.05, "goal_radius": 0.799},
        {"cruise_speed": 0.3, "speed_time": 0.3, "arena": WALLS, "wall_push": 0.05},
    ],
    ids=str,
)
def test_other_agents_follow_the_modules(options, monkeypatch):
    monkeypatch.setattr(SimulatedCardEngine, "overlaps", True)
    stages = [stage(sessions=2, probes=[2], **ONE_GOAL)]
    steps = compare_with_modules(resolve({"stages": stages, "probe_time": 1} | NEAR_GOAL | options))
    assert steps[:, REWARD].any()


@pytest.mark.slow
def test_a_guided_trial_among_walls_follows_the_modules():
    options = NEAR_GOAL | {"goal_radius": 0.03, "arena": WALLS}
    steps = compare_with_modules(resolve({"stages": [stage(guide=True, **ONE_GOAL)], **options}))
    assert (steps[:, REACHED] < 0).any()


@pytest.mark.slow
def test_the_generated_code_passes_the_check_on_the_device():
    stages = [stage(guide=True, **ONE_GOAL)]
    settings = resolve({"stages": stages, "hidden_units": 40, "arena": WALLS})
    agent, card = build_agent(settings, range(8)), simulated_card.compiler
    outcome = trusted_one_pass(settings, agent, torch.device("cpu"), card)
    assert isinstance(outcome, OnePassSimulation), outcome


@pytest.mark.slow
@pytest.mark.parametrize(("task", "most"), [("6pa", 15), ("6pa-transient", 23)])
def test_a_step_takes_few_launches(task, most):
    assert 5 < simulated_card.launches_per_step(resolve({"task": task}), agents=32) < most
