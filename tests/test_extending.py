from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import cli, run_engine, stage, train
from torch import nn

import torchtdhl
from torchtdhl import InputError, analysis
from torchtdhl.analysis.maps import whole_path
from torchtdhl.engines.batched.engine import TorchEngine
from torchtdhl.examples import EligibilityTraceRule
from torchtdhl.settings.presets import TASK_FILES
from torchtdhl.settings.resolve import resolve
from torchtdhl.storage.run import probe_trials

BRIEF = {
    "stages": [stage(sessions=2, probes=2)],
    "max_time": 3,
    "probe_time": 1,
    "goal_radius": 0.5,
}


class DecayingRule(nn.Module):
    def forward(self, weight, pre, td_error):
        weight.mul_(0.9).add_(0.001)


class OwnLayer(torchtdhl.PopulationModule):
    def build(self, context):
        weight = context.population.draw("own", lambda rng: rng.normal(size=(context.inputs, 20)))
        self.register_per_agent("weight", weight, "fixed")

    def forward(self, inputs):
        return torch.einsum("ai,aiu->au", inputs, self.weight).sin()


def test_a_trace_without_memory_is_the_papers_rule():
    settings = resolve(BRIEF | {"hidden_units": 50})
    plain, no_memory, memory = (
        run_engine(TorchEngine, settings, parts=parts)[1].weights["train"]["actor.weight"]
        for parts in (
            {},
            {"actor_rule": EligibilityTraceRule(0.1)},
            {"actor_rule": EligibilityTraceRule(1)},
        )
    )
    np.testing.assert_allclose(no_memory, plain, atol=1e-4 * np.abs(plain).max())
    assert np.abs(memory).max() > 2 * np.abs(plain).max() > 0


@pytest.mark.parametrize(
    "modules",
    [{"hidden_layer": OwnLayer()}, {"activation": nn.PReLU()}, {"critic_rule": DecayingRule()}],
    ids=lambda modules: next(iter(modules)),
)
def test_own_modules_train_store_and_reopen(modules, tmp_path):
    run = train(tmp_path / "run", agents=3, tensorboard=True, **BRIEF, **modules)
    assert run.settings.engine == "torch"
    trained, probed = run.trials.groupby("session")["critic_weight_norm"].sum()
    assert trained == probed > 0
    assert analysis.record_probe(run, 2, **modules).activity["hidden"].any()
    assert analysis.rate_maps(run, [0], bins=3, **modules).shape == (1, 3, 3)
    assert torchtdhl.resume(run.path, quiet=True, **modules).finished
    assert cli("resume", run.path) == 2
    assert cli("train", "--config", run.path / "config.toml", "--out", tmp_path / "again") == 2


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"hidden_layer": nn.Linear(5, 5)}, "67 inputs"),
        ({"hidden_layer": nn.Linear}, "instance of torch.nn.Module"),
        ({"activation": nn.GELU(), "engine": "fused"}, "cannot run your own"),
        ({"activation": nn.GELU(), "model": "linear"}, "does not apply"),
    ],
)
def test_faulty_modules_are_refused_first(options, words, tmp_path):
    with pytest.raises(InputError, match=words):
        train(tmp_path / "run", **options)
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize("task", TASK_FILES)
def test_gymnasium_accepts_the_environments(task):
    import gymnasium
    from gymnasium.utils.env_checker import check_env

    environment = gymnasium.make(f"torchtdhl.gym:torchtdhl/{task}-v0")
    check_env(environment.unwrapped)
    assert environment.observation_space.shape == (67,)


def test_walking_to_the_goal_earns_the_reward():
    import gymnasium

    environment = gymnasium.make("torchtdhl.gym:torchtdhl/6pa-v0", reward=4, max_time=10)
    (_, info), earned, ended = environment.reset(seed=0, options={"cue": 2}), 0, [False]
    while not any(ended):
        _, reward, *ended, info = environment.step(((0.6, 0.4) - info["position"]) * 10)
        earned += reward
    assert ended == [True, False]
    assert earned == pytest.approx(4, rel=2e-4)


def test_nwb_validates_and_reads_back(small_run, tmp_path):
    import pynwb

    assert cli("export", small_run.path, "--out", tmp_path) == 0
    assert cli("export", small_run.path, "--out", tmp_path) == 2
    path = tmp_path / "agent-00001.nwb"
    assert pynwb.validate(path=str(path)) == []
    with pynwb.NWBHDF5IO(path) as reader:
        file, steps = reader.read(), small_run.probe_steps(1)
        trials, behaviour = file.trials.to_dataframe(), file.processing["behavior"]
        assert "SIMULATED" in file.session_description
        for column, expected in small_run.trials.query("agent == 1").drop(columns="agent").items():
            np.testing.assert_array_equal(trials[column], expected)
        np.testing.assert_array_equal(behaviour["Position"]["position"].data, steps[["x", "y"]])
        for name in ("value", "td_error"):
            np.testing.assert_array_equal(behaviour[name].data, steps[name])
        first_probe = trials[trials["probe"] == 1].iloc[0]
        assert behaviour["value"].timestamps[29] == pytest.approx(first_probe["stop_time"])


@pytest.mark.parametrize("engine", ["fused", "torch"])
def test_no_path_of_the_example_task_passes_a_barrier(engine, tmp_path):
    task = Path(__file__).parents[1] / "examples" / "lesion.toml"
    run = train(tmp_path, task, engine=engine, agents=12, probes=[2], max_time=1, probe_time=20)
    for trial, steps in probe_trials(run):
        x, y = whole_path(trial, steps).T
        assert np.hypot(x, y).min() >= 0.1
        for step in np.flatnonzero((y[:-1] + 0.4) * (y[1:] + 0.4) < 0):
            share = (-0.4 - y[step]) / (y[step + 1] - y[step])
            assert abs(x[step] + share * (x[step + 1] - x[step])) > 0.3
    assert run.trials["probe"].sum() == 48
