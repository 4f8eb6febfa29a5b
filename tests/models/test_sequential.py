"""The sequential model, beside its equations written out in NumPy."""

import numpy as np
import pytest
import torch
from helpers import ROOT, cli, run_engine, stage, start_cli, train, trials_bytes
from hypothesis import given, settings
from hypothesis import strategies as st

import torchtdhl
from torchtdhl import analysis
from torchtdhl.circuit import RewardOnset, SequentialRule
from torchtdhl.engines.batched.engine import TorchEngine
from torchtdhl.engines.fused.engine import FusedEngine
from torchtdhl.engines.noise import numpy_noise
from torchtdhl.engines.records import POSITION
from torchtdhl.errors import InputError
from torchtdhl.models.build import build_agent
from torchtdhl.options.grid import expand
from torchtdhl.options.resolve import read_options, resolve
from torchtdhl.training.scheduling.placement import why_not_fused

ENGINES = (FusedEngine, TorchEngine)
REVERSAL = ROOT / "examples" / "sequential" / "reversal.toml"
SHORT = {"model": "sequential", "max_time": 4, "goal_radius": 0.35, "arena": {"starts": [[0, 0]]}}


def one_goal(name="train", repeats=6, goal=None, **more):
    goals = [{"cue": 1, "position": [0.4, 0.4], **(goal or {})}]
    return stage(name, repeats=repeats, **more) | {"goals": goals}


def weights_after(engine, *stages, **options):
    _, record = run_engine(engine, resolve({**SHORT, "stages": list(stages), **options}))
    return {name: weights["actor.weight"] for name, weights in record.weights.items()}, record.rows


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("size", [1, 0.3])
def test_whole_trials_follow_the_equations(engine, size):
    run = resolve({**SHORT, "stages": [one_goal(repeats=8)], "reward": size})
    trials, record = run_engine(engine, run)
    assert {row.rewarded for row in record.rows} == {0, 1}

    agent = build_agent(run, [0])
    centres, lateral = agent.senses.place_cells.centres[0].numpy(), agent.actor.lateral.numpy()
    width, alpha = 1.6 / 6, 0.1 / 0.15
    w = np.zeros((49, 40))
    for finished, row in zip(trials, record.rows, strict=True):
        noise = np.empty((len(finished.steps) + 1, 40), np.float32)
        numpy_noise(run.seed)(0, finished.trial)(noise)
        path = np.vstack([finished.trial.start, finished.steps[:, POSITION]])
        w0, trace, q, rho = w.copy(), np.zeros_like(w), np.zeros(40), np.zeros(40)
        # A step's change is made in the next step, so the last of a trial makes none.
        for step in range(len(finished.steps) - 1):
            h = np.exp(-((path[step] - centres) ** 2).sum(axis=1) / (2 * width**2))
            g = h @ w
            q += alpha * (g - g.mean() + rho @ lateral + 0.25 / alpha**0.5 * noise[step + 1] - q)
            rho = np.maximum(q, 0)
            c = 0.1 * np.outer(h, rho)
            trace = (1 - 0.1 / 2) * trace + c
            w = np.maximum(-0.1, w - 0.3 * c)
            if np.hypot(*(path[step + 1] - 0.4)) < 0.35:
                assert row.rewarded
                w = np.minimum(0.1, w0 + 0.857375 * 1.0 * size * trace)
                break
    np.testing.assert_allclose(record.weights["train"]["actor.weight"], w, atol=2e-5)


@settings(max_examples=20)
@given(seed=st.integers(0, 999), arrival=st.integers(0, 9), tau=st.floats(0.11, 10))
def test_the_rule_stays_in_bounds_and_stops_after_dopamine(seed, arrival, tau):
    rule, random = SequentialRule(0.5, 2.0, 0.2, tau), torch.Generator().manual_seed(seed)
    torchtdhl.circuit.Agent(5, has_critic=False, actor_rule=rule)
    weight = 0.4 * torch.rand(1, 5, 40, generator=random) - 0.2
    start, trace = weight.clone(), torch.zeros(1, 5, 40)
    for step in range(12):
        # Rates below 0, as tanh gives, push the weights against the other bound.
        pre, post = torch.randn(1, 5, generator=random), torch.rand(1, 40, generator=random)
        rule(weight, pre, post, torch.tensor([float(step >= arrival)]))
        assert weight.abs().max() <= 0.2
        if step <= arrival:
            trace = (1 - 0.1 / tau) * trace + 0.1 * pre[:, :, None] * post[:, None, :]
    expected = (start + (1 - 0.1 / tau) ** 3 * 2.0 * trace).clamp(-0.2, 0.2)
    torch.testing.assert_close(weight, expected)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_punishment_and_a_guide_release_no_dopamine(engine):
    def learned(**stage_options):
        weights, rows = weights_after(engine, one_goal(**stage_options))
        assert any(row.latency_s < 4 for row in rows)
        return weights["train"]

    unpaid = learned(goal={"reward": 0})
    assert unpaid.min() < 0
    assert unpaid.max() <= 0 < learned().max()
    np.testing.assert_array_equal(learned(goal={"reward": -1}), unpaid)
    guided, rows = weights_after(engine, one_goal(guide=True), goal_radius=1e-6)
    assert all(row.guided for row in rows)
    assert guided["train"].min() < guided["train"].max() <= 0


@pytest.mark.thorough_after(1)
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"cue_cells": 4, "actor_units": 50},
        {"hidden_units": 1},
        {"hidden_units": 40, "weight_limit": 0.01},
        {"hidden_units": 300, "activation": "phi_a", "threshold": 1, "weight_limit": 0.01},
        {"hidden_units": 100, "activation": "tanh", "weight_limit": 0.01},
        {"transient_cue": True, "cue_duration": 0.3, "dt": 0.05, "weight_limit": 0.02},
    ],
    ids=lambda options: "-".join(options),
)
def test_the_engines_agree(options):
    stages = [
        one_goal(repeats=4),
        one_goal("light", 3, settings={"acetylcholine_rate": 0.02}, guide=True),
        one_goal("probe", 1, probes=1),
        one_goal("drug", 3, settings={"dopamine_rate": 0.1}, silence={"place_cells": 0.3}),
    ]
    run = resolve({**SHORT, "stages": stages, "probe_time": 1, **options})
    assert why_not_fused(run, {}) is None
    (fused, ours), (batched, theirs) = (run_engine(engine, run) for engine in ENGINES)
    assert any(row.rewarded for row in ours.rows)
    for one, other in zip(fused, batched, strict=True):
        np.testing.assert_allclose(one.steps, other.steps, atol=1e-3)
    for name, weights in theirs.weights.items():
        found = ours.weights[name]["actor.weight"]
        np.testing.assert_allclose(found, weights["actor.weight"], atol=2e-3 * run.weight_limit)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_stage_sets_acetylcholine_for_itself_alone(engine):
    light = one_goal("light", settings={"acetylcholine_rate": 0})
    weights, _ = weights_after(engine, light, one_goal("after"), goal_radius=1e-6)
    assert not weights["light"].any()
    assert weights["after"].min() < 0


def test_a_stages_rate_survives_a_resume_and_reaches_the_analyses(tmp_path):
    stages = [one_goal(), one_goal("light", settings={"acetylcholine_rate": 0.01}, probes=[2])]
    stages[1]["sessions"] = 2
    whole = train(tmp_path / "whole", None, **SHORT, stages=stages)
    for path in (whole.path / "agents").iterdir():
        path.unlink()
    expected = trials_bytes(whole)
    resumed = torchtdhl.resume(whole.path, quiet=True)
    assert resumed.settings == whole.settings
    assert resumed.settings.stages[1].settings.given == {"acetylcholine_rate": 0.01}
    assert trials_bytes(resumed) == expected
    assert resumed.agent(0, "light").actor_rule.stage_acetylcholine_rate.item() == pytest.approx(
        0.01
    )
    assert len(analysis.record_probe(resumed).position) == 30
    assert analysis.rate_maps(resumed, [0], bins=3).shape == (1, 3, 3)
    assert analysis.dimensionality(resumed) > 1


@pytest.mark.parametrize(
    ("options", "features"),
    [
        ({"task": "1pa"}, 49),
        ({"task": "t-maze"}, 49),
        ({"task": "displaced"}, 67),
        ({"task": "6pa"}, 67),
        ({"task": "1pa", "cue_cells": 18}, 67),
        ({"task": "6pa", "hidden_units": 200}, 200),
        ({"task": "1pa", "expansion_ratio": 2}, 98),
    ],
)
def test_cue_cells_and_a_hidden_layer_are_there_only_if_needed(options, features):
    run = resolve({"model": "sequential", **options})
    assert build_agent(run, [0]).actor.weight.shape == (1, features, 40)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"learning_rate": 0.1}, "learning_rate = 0.1 does not apply"),
        ({"eligibility_time": 1}, "eligibility_time = 1 does not apply"),
        ({"activation": "tanh"}, "needs a nonlinear hidden layer"),
        ({"cue_gain": 1}, "needs cue cells"),
        ({"trace_time_constant": 0.1}, "should be longer than dt"),
        ({"acetylcholine_rate": -1}, "acetylcholine_rate = -1"),
        ({"cue_cells": 0, "bump": True}, "needs a cell for each cue"),
        ({"actor_rule": SequentialRule()}, "cannot take yours"),
        ({"model": "classic", "dopamine_rate": 1}, "needs model sequential"),
    ],
)
def test_bad_settings_are_refused_before_any_work(options, message, tmp_path):
    with pytest.raises(InputError, match=message):
        torchtdhl.train("1pa", out=tmp_path / "run", **{"model": "sequential"} | options)
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("model", "in_stage", "message"),
    [
        ("sequential", {"acetylcholine_rate": -1}, "Stage 'train': acetylcholine_rate = -1"),
        ("sequential", {"acetylcholine_rate": "off"}, r"settings\.acetylcholine_rate = 'off'"),
        ("sequential", {"acetylcholin_rate": 0}, "Did you mean 'acetylcholine_rate'"),
        ("sequential", {"weight_limit": 1}, "cannot change between stages.*dopamine_rate can"),
        ("sequential", {"learning_rate": 0}, "learning_rate does not apply"),
        ("sequential", {"of_model": {"other": 1}}, "Unknown setting"),
        ("classic", {"acetylcholine_rate": 0}, "needs model sequential"),
    ],
)
def test_bad_settings_in_a_stage_are_refused(model, in_stage, message):
    with pytest.raises(InputError, match=message):
        resolve({"model": model, "stages": [one_goal(settings=in_stage)]})


class WrittenByAUser(torchtdhl.Model):
    has_critic = False
    learning_rate = None
    hidden_units = None
    cue_cells = 0
    actor_subtracts_mean = True
    acetylcholine_rate: float = 0.3
    stage_settings = ("acetylcholine_rate",)

    def build(self, context):
        rule = SequentialRule(self.acetylcholine_rate)
        return super().build(context, actor_rule=rule, third_factor=RewardOnset())


@pytest.mark.thorough
@pytest.mark.parametrize("hidden_units", [None, 30])
def test_a_user_can_write_the_same_model(hidden_units, tmp_path):
    stages = [one_goal(), one_goal("light", settings={"acetylcholine_rate": 0.01})]
    options = {**SHORT, "stages": stages, "hidden_units": hidden_units, "engine": "fused"}
    built_in = train(tmp_path / "built in", None, **options)
    users = train(tmp_path / "user", None, **options | {"model": WrittenByAUser()})
    assert trials_bytes(users) == trials_bytes(built_in)
    resumed = torchtdhl.resume(users.path, model=WrittenByAUser(), quiet=True)
    assert resumed.settings == users.settings


def test_a_users_model_that_would_ignore_a_setting_is_refused(tmp_path):
    class NoBuffer(torchtdhl.Model):
        gain: float = 1.0
        stage_settings = ("gain",)

    class NoRule(torchtdhl.Model):
        learning_rate = None

    class Misspelt(NoBuffer):
        stage_settings = ("gian",)

    stages = [one_goal(settings={"gain": 2})]
    with pytest.raises(InputError, match="would ignore a stage's gain"):
        train(tmp_path / "run", None, model=NoBuffer(), stages=stages)
    with pytest.raises(InputError, match="actor_rule would learn nothing"):
        train(tmp_path / "run", model=NoRule())
    with pytest.raises(InputError, match="stage_settings has 'gian'"):
        train(tmp_path / "run", model=Misspelt())


@pytest.mark.thorough
def test_acetylcholine_brings_about_the_reversal(tmp_path):
    def rewarded(*flags):
        out = tmp_path / str(len(flags))
        assert cli("train", REVERSAL, "--agents", 24, "--no-figures", "--out", out, *flags) == 0
        trials = torchtdhl.load(out).trials
        return trials[trials["session"] == 4].groupby("stage")["rewarded"].mean()

    usual, without = rewarded(), rewarded("--acetylcholine-rate", 0)
    assert min(usual["first goal"], without["first goal"], usual["reversal"]) > 0.6
    assert without["reversal"] < 0.2


@pytest.mark.thorough
def test_a_quiet_run_prints_nothing_as_it_exits(tmp_path):
    """Tracing a rule loads Triton, if that is installed."""
    flags = ("--agents", 1, "--sessions", 1, "--no-figures", "--no-tensorboard", "--quiet")
    process = start_cli("train", REVERSAL, *flags, "--device", "cpu", "--out", tmp_path / "run")
    assert process.communicate() == ("", "")
    assert process.returncode == 0


def test_the_manuals_grids_are_valid():
    grids = [expand(read_options(path)) for path in REVERSAL.parent.glob("grid-*.toml")]
    assert [len(conditions) for conditions in grids] == [27, 27]
