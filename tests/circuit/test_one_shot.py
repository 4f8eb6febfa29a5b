"""The one-shot agent's rules against their equations, and its two engines against each other."""

import numpy as np
import pytest
import torch
from helpers import AGREEMENT, run_engine, stage, train, trials_bytes
from torch import nn
from torch.testing import assert_close

import torchtdhl
from torchtdhl import analysis
from torchtdhl.circuit import Coordinates, GoalMemory, Navigate
from torchtdhl.engines.batched.engine import TorchEngine
from torchtdhl.engines.fused.engine import FusedEngine
from torchtdhl.models.build import build_agent
from torchtdhl.options.resolve import resolve


@pytest.fixture
def draw():
    generator = torch.Generator().manual_seed(0)
    return lambda *shape: torch.randn(*shape, generator=generator)


def test_coordinates_follow_their_equations(draw):
    module, weight = Coordinates(5), 0.9 * draw(5, 2).tanh()
    module.weight[0], estimate, trace = weight, torch.zeros(2), torch.zeros(5)
    for rates, moved in zip(3 * draw(20, 5), 5 * draw(20, 2), strict=True):
        before, estimate = estimate, 0.8 * estimate + 0.2 * rates @ weight
        trace = trace + 0.1 * (rates - trace)
        weight = (weight + 0.01 * torch.outer(trace, estimate - before - moved)).clamp(-1, 1)
        assert_close(module(rates[None], moved[None])[0], estimate)
    assert_close(module.weight[0], weight)


@pytest.mark.parametrize("association", ["hebbian", "lms"])
def test_the_goal_memory_follows_its_equations(association, draw):
    module = GoalMemory(6, association, learning_rate=1.0, forgetting=0.3)
    weight, goal, mean, target = torch.zeros(6, 3), torch.zeros(3), 0, torch.tensor([0.3, -0.2, 1])
    for step, (h, z) in enumerate(zip(draw(40, 6).abs(), draw(40, 3), strict=True)):
        explored, rewarded = h @ weight + 0.05 * z / 0.2**0.5, step < 30
        goal = 0.8 * goal + 0.2 * explored
        performance = -(target - explored).square().sum()
        mean = 0.8 * mean + 0.2 * performance
        change = (
            (explored - goal) * (performance > mean) if association == "hebbian" else target - goal
        )
        weight = weight + 0.02 * torch.outer(h, change if rewarded else -0.3 * goal)
        reward = torch.tensor([float(rewarded)])
        assert_close(module(h[None], target[None, :2], reward, noise=z[None])[0], goal)
    assert weight.abs().min() > 0
    assert_close(module.weight[0], weight)


def test_the_table_stores_recalls_and_erases():
    module, cues, here = GoalMemory(18, "table"), 3 * torch.eye(18), torch.tensor([[0.3, -0.2]])
    nothing, paid = torch.zeros(1), torch.ones(1)
    module(cues[[2]], here, paid)
    module(cues[[4]], -here, paid)
    keys, values = torch.zeros(50, 18), torch.zeros(50, 3)
    keys[[2, 4]], values[[2, 4]] = cues[[2, 4]], torch.tensor([[0.3, -0.2, 1], [-0.3, 0.2, 1]])
    for cue in cues[:5]:
        assert_close(module(cue[None], 2 * here, nothing)[0], (keys @ cue).softmax(0) @ values)
    module(cues[[2]], here, nothing, plasticity=0.0)
    assert module.weight[0, 2].any()
    module(cues[[2]], here, nothing)
    module.forget(cues[[4]])
    assert not module.weight.any()


def test_navigate_points_to_a_recalled_goal():
    goals = torch.tensor([[0.5, 0.1, 0.61], [0.5, 0.1, 0.6]])
    heading = Navigate()(goals, torch.tensor([[0.2, 0.1]] * 2))
    angles = torch.arange(1, 41) * 2 * torch.pi / 40
    assert_close(heading[0], (30 * 0.3 * angles.sin()).softmax(0))
    assert not heading[1].any()


def test_the_rules_take_the_current_rates_and_clip():
    options = {"task": "6pa", "model": "one_shot", "navigation_share": 0.5, "learning_rate": 5e-4}
    agent = build_agent(resolve(options), [0])
    agent.actor.rates.fill_(0.5)
    position, cue = torch.zeros(1, 2), torch.ones(1, dtype=torch.int64)
    td_error = agent(position, cue, torch.tensor([150.0])).td_error
    change = 0.02 * td_error * agent.previous_features
    assert_close(agent.critic.weight, (2e-3 * change).clamp(max=0.025))
    assert_close(agent.actor.weight[..., 0], (5e-4 * 0.5 * change).clamp(max=0.001))
    assert agent.critic.weight.max() == 0.025


BRIEF = {
    "model": "one_shot",
    "hidden_units": 100,
    "max_time": 1.2,
    "probe_time": 0.6,
    "goal_radius": 0.58,
    "reward_consumed": 0.9,
    "stages": [
        stage(sessions=2),
        stage("lesion", after="train", remap=True, silence={"hidden": 0.3}, freeze="coordinates"),
        stage("guided", after="train", guide=True, settings={"goal_radius": 0.03, "max_time": 0.3}),
        stage("failing", after="guided", settings={"goal_radius": 0.03, "max_time": 0.3}),
        stage("probe", after="guided", probes=1),
    ],
}


@pytest.mark.thorough
@pytest.mark.agreement
@pytest.mark.parametrize(
    ("options", "parts"),
    [
        ({"goal_rate": 0.1}, {}),
        ({"association": "lms", "navigation_share": 0.5, "goal_rate": 0.05}, {}),
        ({"association": "table", "td_scheme": "backward", "navigation_share": 0.8}, {}),
        (
            {
                "association": "table",
                "transient_cue": True,
                "cue_duration": 0.1,
                "goal_radius": 0.7,
            },
            {},
        ),
        ({"one_shot_layer": "reservoir", "association": "lms", "goal_rate": 0.05}, {}),
        ({"eligibility_time": 0.2, "navigation_share": 0.3}, {"activation": nn.GELU()}),
    ],
)
def test_engines_agree_step_for_step(options, parts):
    settings = resolve(BRIEF | options)
    (fused, ours), (batched, theirs) = (
        run_engine(engine, settings, parts=parts) for engine in (FusedEngine, TorchEngine)
    )
    assert len(fused) == len(batched) == settings.trials_per_agent
    for one, other in zip(fused, batched, strict=True):
        np.testing.assert_allclose(one.steps, other.steps, atol=AGREEMENT)
    assert any(weights["goal_memory.weight"].any() for weights in theirs.weights.values())
    for name, weights in theirs.weights.items():
        for key, expected in weights.items():
            allowed = AGREEMENT * np.abs(expected).max()
            np.testing.assert_allclose(ours.weights[name][key], expected, atol=allowed, err_msg=key)
    for key, values in ours.weights["guided"].items():
        np.testing.assert_array_equal(ours.weights["probe"][key], values)
    frozen = (ours.weights[name]["coordinates.weight"] for name in ("train", "lesion"))
    np.testing.assert_array_equal(*frozen)


@pytest.mark.thorough
def test_a_run_resumes_and_draws_what_it_learned(tmp_path):
    options = {"model": "one_shot", "association": "table", "max_time": 60, "hidden_units": 64}
    run = train(tmp_path, "1pa", **options, figures=True, tensorboard=True, probes=[], sessions=3)
    assert (run.path / "figures" / "navigation.png").exists()
    (goal,) = analysis.recalled_goals(run).itertuples()
    place = run.stage().goals[0].location(run.settings.arena)
    assert goal.recall > 0.9
    assert np.hypot(goal.x - place[0], goal.y - place[1]) < 0.3
    whole = trials_bytes(run)
    for path in (run.path / "summary.json", *run.path.glob("agents/*1.safetensors")):
        path.unlink()
    assert trials_bytes(torchtdhl.resume(run.path, quiet=True)) == whole


@pytest.mark.slow
def test_new_pairs_are_learned_in_one_trial(tmp_path):
    run = train(tmp_path, "schema", small=False, model="one_shot", agents=4)
    scores = analysis.probe_summary(run).set_index("stage")["mean"]
    assert scores["six-new-pairs"] > 0.35
