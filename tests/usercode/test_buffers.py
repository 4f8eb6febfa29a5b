"""A module's buffers work as they were declared, or the run says so before it starts."""

import numpy as np
import pytest
import torch
from helpers import stage, train
from torch import nn
from written_modules import Written, hebb

import torchtdhl
from torchtdhl import InputError, analysis, circuit

BRIEF = {"stages": [stage(sessions=2)], "max_time": 2, "probe_time": 1, "goal_radius": 0.6}


def homeostasis(self, drive):
    self.threshold.lerp_(drive, 0.1)
    return (drive - self.threshold).relu()


class AdaptingLayer(torchtdhl.PopulationModule):
    def build(self, context):
        means = torch.zeros(len(context.population), context.inputs)
        self.register_per_agent("threshold", means, "plastic")

    forward = homeostasis


ADAPTING = pytest.mark.parametrize(
    ("parts", "name"),
    [
        ({"activation": Written(homeostasis, threshold=("plastic", "u"))}, "activation.threshold"),
        ({"hidden_layer": AdaptingLayer(), "hidden_units": None}, "threshold"),
    ],
)


@ADAPTING
def test_a_plastic_buffer_stands_still_in_probes_at_rate_0_and_when_frozen(parts, name, tmp_path):
    stages = [
        stage(),
        stage("probe", after="train", probes=[1]),
        stage("rate 0", after="train", settings={"learning_rate": 0}),
        stage("frozen", after="train", freeze="hidden"),
        stage("more", after="train"),
    ]
    run = train(tmp_path, **BRIEF | {"stages": stages, "sessions": None}, **parts)
    trained, *still, more = (run.weights(1, table["name"])[f"hidden.{name}"] for table in stages)
    assert all(np.array_equal(values, trained) for values in still)
    assert not np.array_equal(more, trained)


def test_analyses_use_what_an_activation_has_learned(tmp_path):
    def tiring(self, drive):
        self.tiredness += 1
        return drive.relu() * (self.tiredness < 5)

    parts = {"activation": Written(tiring, tiredness=("plastic", "u"))}
    run = train(tmp_path, **BRIEF, **parts)
    assert not analysis.rate_maps(run, range(96), bins=3, **parts).any()
    assert analysis.dimensionality(run, **parts) == 0
    assert not analysis.record_probe(run, **parts).activity["hidden"].any()


class Undeclared(nn.Module):
    def __init__(self, how):
        super().__init__()
        if how == "parameter":
            self.mean = nn.Parameter(torch.zeros(96))
        else:
            self.register_buffer("mean", torch.zeros(96))
        self.how = how

    def forward(self, drive):
        if self.how == "replaced":
            self.mean = self.mean.lerp(drive.mean(0), 0.1)
        else:
            self.mean.lerp_(drive.mean(0), 0.1)
        return (drive - self.mean).relu()


class UndeclaredRows(nn.Module):
    def build(self, context):
        self.register_buffer("bias", torch.ones(len(context.population), context.inputs))

    def forward(self, drive):
        return drive + self.bias


class WithoutRows(torchtdhl.PopulationModule):
    def build(self, context):
        self.register_per_agent("mean", torch.zeros(context.inputs), "plastic")

    def forward(self, drive):
        return drive - self.mean


def growing(self, drive):
    self.mean = drive
    return drive


MEND = r'register_per_agent\("mean", torch.zeros\(len\(context.population\), 96\), "plastic"\)'


@pytest.mark.parametrize("engine", ["auto", "torch"])
@pytest.mark.parametrize(
    ("activation", "words"),
    [
        (Undeclared("in place"), MEND),
        (Undeclared("replaced"), MEND),
        (Undeclared("parameter"), MEND),
        (Written(homeostasis, threshold=("fixed", "u")), 'register_per_agent."threshold"'),
        (UndeclaredRows(), r'register_per_agent\("bias", bias, "fixed"\)'),
        (WithoutRows(), r"first size len\(context.population\)"),
        (Written(growing, mean=("plastic", "")), "another shape"),
    ],
)
def test_a_buffer_that_cannot_work_is_refused_with_its_remedy(activation, words, engine, tmp_path):
    with pytest.raises(InputError, match=words):
        train(tmp_path / "run", activation=activation, engine=engine, **BRIEF)
    assert not (tmp_path / "run").exists()


class Expanded(torchtdhl.PopulationModule):
    def build(self, context):
        zeros = torch.zeros(context.inputs).expand(len(context.population), -1)
        self.register_per_agent("threshold", zeros, "plastic")

    forward = homeostasis


def test_agents_do_not_share_an_expanded_buffer(tmp_path):
    run = train(tmp_path, activation=Expanded(), **BRIEF)
    first, second = (run.weights(agent)["hidden.activation.threshold"] for agent in (0, 1))
    assert not np.array_equal(first, second)


class Aliased(Written):
    def build(self, context):
        super().build(context)
        self.register_per_agent("same", self.threshold, "state")


def test_buffers_that_share_memory_are_named_and_kept_off_a_gpu(tmp_path, caplog, monkeypatch):
    activation = Aliased(homeostasis, threshold=("state", "u"))
    assert train(tmp_path / "cpu", activation=activation, **BRIEF).settings.engine == "fused"
    assert "share their memory" in caplog.text
    monkeypatch.setattr("torchtdhl.training.scheduling.placement.check_gpu", lambda _: None)
    with pytest.raises(InputError, match=r"Add \.clone\(\)"):
        train(tmp_path / "gpu", activation=activation, device="cuda", **BRIEF)


def test_a_rule_that_returns_its_result_is_refused(tmp_path, caplog):
    rule = Written(lambda _, weight, *factors: weight + hebb(*factors))
    with pytest.raises(InputError, match="returns its result"):
        train(tmp_path / "run", actor_rule=rule, **BRIEF)
    assert not caplog.messages


def test_a_rule_that_changes_nothing_is_named(tmp_path, caplog):
    def rebinding(_, weight, *factors):
        weight = weight + hebb(*factors)

    train(tmp_path, actor_rule=Written(rebinding), **BRIEF)
    assert "changed no weight" in caplog.text


def test_a_module_keeps_the_mode_that_it_was_given(tmp_path):
    def hidden_rates(name, activation):
        run = train(tmp_path / name, activation=activation, **BRIEF)
        return analysis.record_probe(run, activation=activation).activity["hidden"]

    assert (hidden_rates("training", nn.Dropout(0.5)) == 0).mean() == pytest.approx(0.5, abs=0.1)
    assert hidden_rates("eval", nn.Dropout(0.5).eval()).all()


@pytest.mark.thorough
@pytest.mark.parametrize("engine", ["fused", "torch"])
def test_a_rule_that_was_given_no_dt_takes_the_runs(engine, tmp_path, caplog):
    options = BRIEF | {"dt": 0.02, "learning_rate": 1e-5, "engine": engine, "agents": 1}
    rules = {
        "actor_rule": circuit.ThreeFactorRule(1e-5),
        "critic_rule": circuit.TwoFactorRule(1e-5),
    }
    built_in, passed = train(tmp_path / "a", **options), train(tmp_path / "b", **options, **rules)
    for name, expected in built_in.weights().items():
        assert expected.any()
        np.testing.assert_allclose(passed.weights()[name], expected, atol=1e-4 * expected.max())
    assert not caplog.messages
    train(tmp_path / "c", **options, actor_rule=circuit.ThreeFactorRule(1e-5, dt=0.1))
    assert "5 times as fast" in caplog.text
