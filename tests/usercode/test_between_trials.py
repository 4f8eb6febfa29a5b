"""`after_trial`, `after_session` and `measures`, in both engines."""

from collections import defaultdict

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import AGREEMENT, QUIET, run_engine, stage, trials_bytes

import torchtdhl
from torchtdhl import InputError, analysis, circuit, plots
from torchtdhl.engines.batched.engine import TorchEngine
from torchtdhl.engines.fused.engine import FusedEngine
from torchtdhl.engines.records import AgentRecord, TrialRow
from torchtdhl.options.resolve import resolve
from torchtdhl.population import buffers_by_role
from torchtdhl.storage.agent_files import AgentFiles
from torchtdhl.training.monitor.events import read_events
from torchtdhl.training.scheduling.jobs import Hooks, Job
from torchtdhl.usercode.between_trials import OTHER_COLUMNS

SHORT = {"max_time": 3, "probe_time": 1, "goal_radius": 0.6}
ENGINES = pytest.mark.parametrize("engine", ["fused", "torch"])


class Sleeper(circuit.Agent):
    def after_trial(self):
        self.trials += 1

    def after_session(self):
        self.nights = self.nights + 1
        self.luck += torch.rand(len(self.luck))
        self.actor.weight.data = self.actor.weight * 0.5

    def measures(self):
        return {"trials": self.trials, "nights": self.nights, "luck": self.luck}


class Sleeping(torchtdhl.models.Classic):
    agent_class = Sleeper

    def build(self, context):
        agent = super().build(context)
        for name in ("trials", "nights", "luck"):
            agent.register_per_agent(name, torch.zeros(len(context.population)), "plastic")
        return agent


STAGES = [
    stage(sessions=3, probes=[2]),
    stage("drug", after="train", settings={"learning_rate": 0}),
    stage("frozen", after="train", freeze=["nights", "trials", "actor"]),
]


def train(out, model=None, **options):
    defaults = {"stages": STAGES, "agents": 3, "model": model or Sleeping()}
    return torchtdhl.train(out=out, **QUIET | SHORT | defaults | options)


@ENGINES
def test_each_method_runs_once_and_obeys_what_it_should(engine, tmp_path):
    run = train(tmp_path, engine=engine)
    assert (run.trials["nights"].isna() == (run.trials["trial"] == 1)).all()
    for _, ends in run.trials.dropna(subset="nights").groupby("agent"):
        # The sessions are: train, probe, train, drug and frozen.
        assert list(ends["trials"]) == [2, 2, 4, 4, 4]
        assert list(ends["nights"]) == [0, 1, 2, 3, 3]
    trained, drug, frozen = (run.weights(1, each["name"]) for each in STAGES)
    assert [weights["nights"] for weights in (trained, drug, frozen)] == [3, 4, 3]
    assert trained["actor.weight"].any()
    np.testing.assert_array_equal(drug["actor.weight"], 0.5 * trained["actor.weight"])
    np.testing.assert_array_equal(frozen["actor.weight"], trained["actor.weight"])


def test_such_an_agent_keeps_the_kernels_and_its_own_draws(tmp_path):
    runs = [train(tmp_path / "a"), train(tmp_path / "b", engine="torch", agents=2)]
    assert runs[0].settings.engine == "fused"
    luck = [[run.weights(agent)["luck"] for agent in range(2)] for run in runs]
    assert luck[0] == luck[1]
    assert luck[0][0] != luck[0][1]


@ENGINES
def test_a_run_that_stops_after_every_trial_is_the_same(engine, tmp_path):
    whole = train(tmp_path, engine=engine, agents=1)
    files, record = AgentFiles(tmp_path, whole.settings), AgentRecord(0)
    expected = trials_bytes(whole)
    while len(record.rows) < whole.settings.trials_per_agent:
        job = Job(whole.settings, [record], seconds=0, parts={"model": Sleeping()})
        files.save(*job.run("cpu", Hooks()))
        record = files.record(0)
    assert trials_bytes(torchtdhl.resume(tmp_path, model=Sleeping(), quiet=True)) == expected


@pytest.mark.thorough_after(2)
@pytest.mark.parametrize(
    ("base", "options"),
    [
        ("Classic", {}),
        ("Nonlinear", {"td_scheme": "backward"}),
        ("Linear", {"bump": True}),
        ("Reservoir", {"activation": "tanh"}),
    ],
)
def test_after_trial_finds_the_same_state_in_both_engines(base, options):
    seen = defaultdict(list)

    class Watcher(circuit.Agent):
        def after_trial(self):
            for name, values in buffers_by_role(self, "state").items():
                seen[name].append(values.float().clone())

    model = type("Watching", (getattr(torchtdhl.models, base),), {"agent_class": Watcher})()
    size = {} if base == "Classic" else {"hidden_units": 80}
    stages = [stage(silence={"place_cells": 0.2})]
    settings = resolve({"model": model, "stages": stages, **SHORT, **size, **options})
    for engine in (FusedEngine, TorchEngine):
        run_engine(engine, settings, parts={"model": model})
    assert seen["previous_features"][0].any()
    for name, states in seen.items():
        torch.testing.assert_close(states[:2], states[2:], atol=AGREEMENT, rtol=1e-4, msg=name)


def test_measures_reach_tensorboard_figures_and_a_sweep(tmp_path):
    grid = {"stages": STAGES[:1], "grid": {"actor_noise": [0.1, 0.3]}, "tensorboard": True}
    options = {"agents": 2, "quiet": True, "figures": False, **SHORT}
    result = torchtdhl.sweep(grid, model=Sleeping(), out=tmp_path, **options)
    assert list(result.results["trials"]) == [4] * 4
    run = torchtdhl.load(tmp_path / result.results["condition"][0])
    assert list(analysis.latency_curve(run, "nights")["mean"]) == [0, 1, 2]
    assert list(plots.plot_latency(run, measure="nights").axes[0].lines[0].get_ydata()) == [0, 1, 2]
    points = defaultdict(list)
    for event in read_events(next(run.path.glob("events.*"))):
        for value in event.summary.value:
            points[value.tag].append(value.simple_value)
    assert points["measures/nights"] == [0, 1, 2]
    assert points["weight_norm/nights"] == [1, 2, 3]
    (run.path / "trials.csv").unlink()
    pd.testing.assert_frame_equal(torchtdhl.load(run.path).trials, run.trials, rtol=1e-7)


def test_a_replay_has_a_night_after_each_of_the_animals_sessions(tmp_path):
    calls = []

    class Noting(circuit.Agent):
        def after_trial(self):
            calls.append("trial")

        def after_session(self):
            calls.append("night")
            self.critic.weight.zero_()

    x, y = np.linspace((0.95, 0.0), (-0.35, -0.35), 11).T
    for name in "abc":
        pd.DataFrame({"time": range(11), "x": x, "y": y}).to_csv(
            tmp_path / f"{name}.csv", index=False
        )
    sheet = tmp_path / "sheet.txt"
    sheet.write_text("file,animal,session,trial\na.csv,r,1,1\nb.csv,r,1,2\nc.csv,r,2,1\n")
    model = type("Model", (torchtdhl.models.Classic,), {"agent_class": Noting})()
    files = sorted(tmp_path.glob("*.csv"))
    table = torchtdhl.replay(
        files, "water-maze", sheet=sheet, model=model, critic_noise=0, quiet=True
    )
    assert calls[-5:] == ["trial", "trial", "night", "trial", "night"]
    first, second, after_night = (
        list(rows["value"]) for _, rows in table.groupby(["session", "trial"])
    )
    assert first == after_night != second


def anneal(agent):
    agent.actor_rule.step_size *= 0.5


@pytest.mark.parametrize(
    ("method", "body", "words"),
    [
        ("measures", lambda self: {"x": self.actor.weight.add_(1).sum((1, 2))}, "changes actor.w"),
        ("measures", lambda self: {"x": self.actor.weight.sum(1)}, r"shape \[agents\]"),
        ("measures", lambda self: {"latency_s": self.started}, "cannot be named"),
        ("measures", lambda self: {"=a/b": self.started}, "letters, digits"),
        ("measures", lambda self: None, "should return a dict"),
        ("after_session", anneal, "step_size changes between trials"),
        ("after_trial", lambda self: self.place_cells.centres.add_(1), "centres changes between"),
        ("after_trial", lambda self: self.actor.lateral.numpy().fill(0), "lateral changes between"),
        ("after_trial", lambda self: 1 / 0, "ZeroDivisionError"),
    ],
)
def test_a_method_that_cannot_work_is_refused_before_any_work(method, body, words, tmp_path):
    agent_class = type("Faulty", (circuit.Agent,), {method: body})
    model = type("Model", (torchtdhl.models.Classic,), {"agent_class": agent_class})()
    with pytest.raises(InputError, match=words):
        train(tmp_path / "run", model, stages=[stage()])
    assert not (tmp_path / "run").exists()


def test_a_rare_change_to_a_plain_attribute_stops_the_run(tmp_path):
    class Late(Sleeper):
        def after_trial(self):
            if self.nights.item() == 2:
                anneal(self)

    with pytest.raises(InputError, match="step_size changes between trials"):
        train(tmp_path, type("Model", (Sleeping,), {"agent_class": Late})())


def test_no_measure_can_take_a_columns_name():
    assert set(TrialRow._fields) <= OTHER_COLUMNS
