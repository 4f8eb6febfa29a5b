import re
import shutil
from typing import Annotated

import numpy as np
import pandas as pd
import pytest
import torch
from distributed import Client
from helpers import AGREEMENT, QUIET, ROOT, SMALL, cli, run_engine, stage, train, trials_bytes
from pydantic import Field
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchtdhl
from torchtdhl import InputError, analysis, circuit, plots
from torchtdhl.engines.batched.engine import TorchEngine
from torchtdhl.engines.fused.engine import FusedEngine
from torchtdhl.options.resolve import resolve

EXAMPLE = re.search(r"```python\n(.*?)```", (ROOT / "docs/own-model.md").read_text("utf-8"), re.S)[
    1
]
exec(EXAMPLE.partition("\nrun = ")[0])
RewardHebbian, RewardLessItsMean = globals()["RewardHebbian"], globals()["RewardLessItsMean"]
REWARDED = {"goal_radius": 0.5, "sessions": 3, "probes": [3]}


class NoCritic(torchtdhl.Model):
    has_critic = False


class Mixture(torchtdhl.PopulationModule):
    def build(self, context):
        self.register_per_agent("earned", torch.zeros(len(context.population)), "plastic")
        self.register_per_agent("recent", torch.zeros(len(context.population)), "state")

    def forward(self, reward, td_error):
        self.earned += 0.1 * reward
        self.recent.lerp_(td_error, 0.3)
        return self.recent + reward / (1 + self.earned)


class Mixed(torchtdhl.Model):
    share: Annotated[float, Field(ge=0, le=1)] = 0.5

    def build(self, context):
        return super().build(context, third_factor=Mixture())


@pytest.fixture(scope="module")
def hebbian(tmp_path_factory):
    folder = tmp_path_factory.mktemp("hebbian")
    return train(
        folder, "1pa", model=RewardHebbian(mean_time=5), tensorboard=True, figures=True, **REWARDED
    )


def test_the_manuals_model_is_short():
    assert len(EXAMPLE.splitlines()) < 60


def test_a_measure_that_the_model_lacks_is_empty(hebbian, tmp_path):
    run = torchtdhl.load(hebbian.path)
    assert (run.settings.model, run.settings.mean_time, run.settings.engine) == (
        "RewardHebbian",
        5,
        "fused",
    )
    assert run.trials[["mean_abs_td_error", "critic_weight_norm"]].isna().all(axis=None)
    assert run.steps()[["value", "td_error"]].isna().all(axis=None)
    assert run.weights().keys() == {"actor.weight", "third_factor.mean"}
    assert np.isnan(analysis.spatial_maps(run)[1].value).all()
    assert len(analysis.latency_curve(run)) == 2
    assert np.isnan(analysis.record_probe(run, model=RewardHebbian()).value).all()
    assert analysis.dimensionality(run, model=RewardHebbian()) > 1
    with pytest.raises(InputError, match="has no critic"):
        plots.plot_maps(run, measure="td_error")
    tags = EventAccumulator(str(run.path)).Reload().Tags()
    assert {"latency/mean_s", "weight_norm/actor"} <= set(tags["scalars"])
    assert not [tag for tag in tags["scalars"] if "td_error" in tag or "critic" in tag]
    assert "images/policy" in tags["images"]
    assert cli("plot", run.path, "--out", tmp_path) == 0
    assert (tmp_path / "session-003-policy.png").exists()
    assert len(torchtdhl.measure(run, quiet=True)) == len(run.trials)


@pytest.mark.thorough
@pytest.mark.parametrize("engine", [FusedEngine, TorchEngine])
def test_the_manuals_model_follows_its_equations(engine):
    model = RewardHebbian(mean_time=2, eligibility_time=0.1, learning_rate=0.01, hidden_units=30)
    stages = [stage(sessions=2, probes=[2])]
    settings = resolve({"model": model, "stages": stages, "goal_radius": 0.6, "max_time": 4})
    trials, record = run_engine(engine, settings, parts={"model": model})
    mean = 0.0
    for finished in trials[:2]:
        # A step sees the reward of the step before.
        for reward in [0, *finished.steps[:-1, 6]]:
            mean += 0.1 / 2 * (reward - mean)
    assert mean > 0
    assert record.weights["train"]["third_factor.mean"] == pytest.approx(mean, rel=1e-5)


@pytest.mark.thorough_after(1)
@pytest.mark.agreement
@pytest.mark.parametrize(
    "model", [RewardHebbian(mean_time=3), NoCritic(), Mixed(), Mixed(td_scheme="backward")]
)
def test_engines_agree_on_a_users_model(model):
    stages = [
        stage(sessions=3, probes=[2]),
        stage("guided", after="train", guide=True, settings={"goal_radius": 0.01}),
    ]
    options = {"max_time": 3, "probe_time": 1, "goal_radius": 0.55, "hidden_units": 70}
    settings = resolve({"model": model, "stages": stages, "learning_rate": 1e-4, **options})
    (fused, ours), (batched, theirs) = (
        run_engine(engine, settings, parts={"model": model})
        for engine in (FusedEngine, TorchEngine)
    )
    for one, other in zip(fused, batched, strict=True):
        np.testing.assert_allclose(one.steps, other.steps, atol=AGREEMENT)
    for name, expected in theirs.weights["guided"].items():
        assert np.any(expected)
        allowed = AGREEMENT * np.abs(expected).max()
        np.testing.assert_allclose(ours.weights["guided"][name], expected, atol=allowed)


def test_a_stopped_run_resumes_with_the_same_model_only(hebbian, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        store = torchtdhl.training.scheduling.active_run.ActiveRun.store

        def store_and_stop(*arguments, **keywords):
            store(*arguments, **keywords)
            raise KeyboardInterrupt

        patch.setattr("torchtdhl.training.scheduling.active_run._FIRST_TURN_S", 0)
        patch.setattr("torchtdhl.training.scheduling.active_run.ActiveRun.store", store_and_stop)
        # With one worker the agents take turns, and the first turn ends at once.
        options = {"mean_time": 5, "workers": 1, **REWARDED}
        with pytest.raises(KeyboardInterrupt):
            train(tmp_path / "run", "1pa", model=RewardHebbian(), **options)
    assert 0 < len(torchtdhl.load(tmp_path / "run").trials) < len(hebbian.trials) / 2
    for given, words in [
        ({}, r"Pass model=RewardHebbian\(\) again"),
        ({"model": NoCritic()}, r"Pass model=RewardHebbian\(\) again"),
        ({"model": RewardHebbian(mean_time=6)}, "mean_time was 5.0, and is 6"),
        ({"model": "classic"}, "cannot change on resuming"),
    ]:
        with pytest.raises(InputError, match=words):
            torchtdhl.resume(tmp_path / "run", **given)
    resumed = torchtdhl.resume(tmp_path / "run", model=RewardHebbian(), quiet=True)
    assert trials_bytes(resumed) == trials_bytes(hebbian)


def test_a_runs_config_repeats_it(hebbian, tmp_path):
    config = hebbian.path / "config.toml"
    again = torchtdhl.train(config=config, model=RewardHebbian(), out=tmp_path / "run", **QUIET)
    assert trials_bytes(again) == trials_bytes(hebbian)
    with pytest.raises(InputError, match=r"Pass model=RewardHebbian\(\) again"):
        torchtdhl.train(config=config, out=tmp_path / "other", **QUIET)


@pytest.mark.thorough
def test_a_sweep_varies_a_models_setting_on_a_cluster_and_resumes(hebbian, tmp_path):
    file = tmp_path / "sweep.toml"
    file.write_text('task = "1pa"\n[grid]\nmean_time = [5, 0.2]\n')
    options = QUIET | SMALL | REWARDED | {"hidden_units": 96, "model": RewardHebbian()}
    cluster = {"processes": False, "n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1"}
    with Client(
        **cluster, protocol="tcp://", dashboard_address="127.0.0.1:0", set_as_default=False
    ) as client:
        sweep = torchtdhl.sweep(file, out=tmp_path / "sweep", scheduler=client, **options)
    assert list(sweep.results["mean_time"].unique()) == [5, 0.2]
    first, second = (torchtdhl.load(path) for path in sorted(sweep.path.glob("00*")))
    assert trials_bytes(first) == trials_bytes(hebbian) != trials_bytes(second)
    shutil.rmtree(second.path)
    assert cli("resume", sweep.path) == 2
    resumed = torchtdhl.resume(sweep.path, model=RewardHebbian(), quiet=True)
    pd.testing.assert_frame_equal(resumed.results, sweep.results)


@pytest.mark.thorough
def test_a_sweep_compares_users_models_with_built_in_ones(tmp_path):
    models = [NoCritic(), Mixed(share=0.1), Mixed(share=0.9)]
    grid = {"task": "1pa", "hidden_units": 20, "grid": {"model": ["linear", *models]}}
    sweep = torchtdhl.sweep(grid, out=tmp_path / "sweep", **QUIET | SMALL | {"agents": 1})
    assert list(sweep.results["model"]) == ["linear", "NoCritic", "Mixed", "Mixed"]
    assert list(sweep.results["share"].dropna()) == [0.1, 0.9]
    assert not torchtdhl.resume(sweep.path, model=[NoCritic(), Mixed()], quiet=True).failures


class Reckless(circuit.Agent):
    def learn(self, features, reward, td_error, learning):
        self.actor.weight += reward[:, None, None]


def model_with(**attributes):
    return type("Mine", (torchtdhl.Model,), attributes)()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"model": Mixed}, r"write model=Mixed\(\)"),
        ({"model": Mixed(), "share": 2}, "share = 2: should be less than or equal to 1"),
        ({"model": Mixed(share="much")}, "share = 'much'"),
        ({"model": Mixed(), "shares": 0}, "Did you mean 'share'"),
        (
            {
                "model": model_with(build=lambda _, context: torchtdhl.Model().build(context)),
                "actor_rule": circuit.ThreeFactorRule(),
            },
            "does not use the actor_rule",
        ),
        ({"model": NoCritic(), "td_time_constant": 1}, "needs a critic, in a model other than a2c"),
        ({"model": NoCritic(), "stages": [stage(freeze="critic")]}, "which has no critic"),
        (
            {
                "model": model_with(agent_class=Reckless),
                "stages": [stage(settings={"learning_rate": 0.5})],
            },
            "would ignore a stage's learning_rate",
        ),
        (
            {"model": model_with(build=lambda self, context: None)},
            r"should return a circuit\.Agent",
        ),
        ({"model": model_with(build=lambda self, context: 1 / 0)}, "ZeroDivisionError"),
        ({"model": model_with(learning_rate=-1)}, "learning_rate = -1"),
    ],
)
def test_a_faulty_model_is_refused_before_anything_is_written(options, words, tmp_path):
    with pytest.raises(InputError, match=words):
        train(tmp_path / "run", None if "stages" in options else "1pa", **options)
    assert not list(tmp_path.iterdir())


def test_a_faulty_declaration_is_refused():
    with pytest.raises(InputError, match="needs a default"):
        model_with(__annotations__={"gain": float})
    with pytest.raises(InputError, match="Rename it"):
        model_with(__annotations__={"out": int}, out=1)
    with pytest.raises(InputError, match="Did you mean 'share'"):
        Mixed(shore=1)


@pytest.mark.slow
def test_the_manuals_model_learns(tmp_path):
    def final_latency(**options):
        folder = tmp_path / str(len(options))
        run = train(folder, "1pa", small=False, model=RewardHebbian(), agents=8, **options)
        return analysis.latency_curve(run)["mean"].tail(20).mean()

    assert final_latency() < 0.7 * final_latency(learning_rate=0)


def test_a_model_is_checked_for_the_run_and_for_each_stage_that_changes_it():
    seen = []

    class Checked(torchtdhl.Model):
        def check(self, settings):
            seen.append(settings.actor_noise)

    stages = [stage(), stage("same", after="train"), stage("drug", settings={"actor_noise": 0.5})]
    resolve({"stages": stages, "model": Checked()})
    assert seen == [0.25, 0.5]
