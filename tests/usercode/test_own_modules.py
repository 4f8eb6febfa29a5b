import random

import numpy as np
import pytest
import torch
from helpers import cli, run_engine, stage, train, trials_bytes
from torch import nn
from written_modules import Written

import torchtdhl
from torchtdhl import InputError, analysis
from torchtdhl.engines.batched.engine import TorchEngine
from torchtdhl.examples import EligibilityTraceRule
from torchtdhl.options.resolve import resolve
from torchtdhl.storage.agent_files import AgentFiles

BRIEF = {
    "stages": [stage(sessions=2, probes=2)],
    "max_time": 3,
    "probe_time": 1,
    "goal_radius": 0.5,
}


class DecayingRule(nn.Module):
    def forward(self, weight, pre, td_error):
        weight.mul_(0.9).add_(0.001)


class Oja(nn.Module):
    def forward(self, weight, pre, post, td_error):
        weight += 1e-5 * post[:, None] * (pre[:, :, None] - post[:, None] * weight)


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


@pytest.mark.thorough_after(1)
@pytest.mark.parametrize(
    "modules",
    [
        {"hidden_layer": OwnLayer()},
        {"hidden_rule": Oja()},
        {"activation": nn.PReLU()},
        {"critic_rule": DecayingRule()},
    ],
    ids=lambda modules: next(iter(modules)),
)
def test_own_modules_train_store_and_reopen(modules, tmp_path):
    run = train(tmp_path / "run", agents=3, tensorboard=True, **BRIEF, **modules)
    assert run.settings.engine == "fused"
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
        ({"hidden_layer": nn.Linear}, "should be an instance"),
        (
            {"activation": Written(lambda _, x: torch.fft.fft(x).abs()), "engine": "fused"},
            "cannot run this",
        ),
        ({"activation": nn.GELU(), "model": "linear"}, "does not apply"),
    ],
)
def test_faulty_modules_are_refused_first(options, words, tmp_path):
    with pytest.raises(InputError, match=words):
        train(tmp_path / "run", **options)
    assert not (tmp_path / "run").exists()


def test_a_hidden_rules_weights_are_stored_frozen_and_resumed(tmp_path):
    stages = [stage(), stage("frozen", after="train", freeze="hidden"), stage("on", after="frozen")]
    options = BRIEF | {"stages": stages, "hidden_rule": Oja(), "agents": 1}
    run = train(tmp_path / "run", **options)
    trained, frozen, later = (run.weights(0, table["name"])["hidden.weight"] for table in stages)
    naive = train(tmp_path / "fixed", **BRIEF).agent().hidden.weight[0].numpy()
    assert (trained == frozen).all()
    assert 0 < np.abs(trained - naive).max() < 0.1
    assert (later != frozen).any()
    assert (run.agent(hidden_rule=Oja()).hidden.weight[0].numpy() == later).all()

    files = AgentFiles(run.path, run.settings)
    record = files.record(0)
    del record.rows[8:], record.weights["on"]
    files.save(record)
    (run.path / "summary.json").unlink()
    resumed = torchtdhl.resume(run.path, quiet=True, hidden_rule=Oja())
    np.testing.assert_allclose(resumed.weights()["hidden.weight"], later, atol=1e-6)


def test_a_chunk_size_keeps_own_modules_on_the_torch_engine(tmp_path):
    assert train(tmp_path, activation=nn.GELU(), chunk_size=1, **BRIEF).settings.engine == "torch"


class NoisyLayer(torchtdhl.PopulationModule):
    def __init__(self, scale=0.1):
        super().__init__()
        self.scale = scale

    def build(self, context):
        weight = torch.randn(len(context.population), context.inputs, 20)
        self.register_per_agent("weight", weight, "fixed")
        self.register_buffer("bias", torch.rand(20))

    def forward(self, inputs):
        drive = torch.einsum("ai,aiu->au", inputs, self.weight) + self.bias
        return drive.relu() + self.scale * torch.randn_like(drive) * random.random()


def test_an_own_modules_draws_follow_the_seed(tmp_path):
    before = torch.get_rng_state(), random.getstate()
    first, again = (train(tmp_path / n, hidden_layer=NoisyLayer(), **BRIEF) for n in "ab")
    assert trials_bytes(first) == trials_bytes(again)
    weights = [first.agent(index, hidden_layer=NoisyLayer()).hidden.weight for index in (0, 1)]
    assert not torch.equal(*weights)
    assert torch.equal(torch.get_rng_state(), before[0])
    assert random.getstate() == before[1]
    with pytest.raises(InputError, match=r"hidden_layer\.scale was 0\.1, and is 0\.2"):
        torchtdhl.resume(first.path, hidden_layer=NoisyLayer(0.2))
