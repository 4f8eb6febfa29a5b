import numpy as np
import pytest
import torch
from helpers import called, train
from scipy import stats

from torchtdhl import analysis
from torchtdhl.engines.a2c.network import Network, discounted_returns
from torchtdhl.engines.a2c.rollout import sample_softmax
from torchtdhl.options.resolve import resolve


def test_returns():
    assert discounted_returns(np.array([0, 0, -1.0]), 0.5).tolist() == [-0.25, -0.5, -1]


def test_sampling_follows_the_softmax():
    draws = stats.norm.ppf((np.arange(1000) + 0.5) / 1000)
    actions = [
        called(sample_softmax)(np.log(np.float32([0.2, 0.5, 0.3])) + 9, draw) for draw in draws
    ]
    assert np.bincount(actions).tolist() == [200, 500, 300]


def test_the_loss_and_its_gradient_at_the_start():
    network = Network(
        resolve({"task": "1pa", "model": "a2c", "hidden_units": 8, "activation": "linear"}), 0
    )
    inputs = torch.ones(1, 67)
    loss = network.summed_loss(inputs, torch.tensor([3]), torch.tensor([2.0]), torch.arange(8))
    assert loss.item() == pytest.approx(0.5 * 4 + 2 * np.log(40) - 0.001 * np.log(40))
    loss.backward()
    torch.testing.assert_close(network.critic.weight.grad, -2 * (inputs @ network.hidden.weight)[0])


def test_a2c_learns_one_goal(tmp_path):
    run = train(tmp_path, "1pa", small=False, model="a2c", agents=2)
    at_goal = analysis.probe_summary(run, "time_at_goal_share")["mean"]
    assert at_goal.iloc[-1] > 0.04
    assert (
        run.trials["latency_s"].dropna() == run.trials["duration_s"][run.trials["probe"] == 0]
    ).all()
    assert np.hypot(*run.probe_steps()[["move_x", "move_y"]].T.values).max() <= 0.0701
