"""`fit` from end to end, at small sizes."""

import shutil
import threading
import time
from dataclasses import replace
from itertools import count
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import psutil
import pytest
import tomli_w
import torch
from distributed import KilledWorker, LocalCluster
from helpers import QUIET, cli, start_cli
from shrink import shrink_fits

import torchtdhl
from torchtdhl import InputError
from torchtdhl.animals.fitting import fit_run, folder
from torchtdhl.animals.fitting.inference import Inference
from torchtdhl.animals.fitting.job import SimulationJob
from torchtdhl.animals.fitting.plan import make_plan
from torchtdhl.animals.fitting.simulator import Simulator
from torchtdhl.examples import EligibilityTraceRule
from torchtdhl.training.monitor.events import read_events
from torchtdhl.training.scheduling.processes import ProcessPool

STAGE = {"name": "train", "sessions": 2, "repeats": 2, "goals": [{"cue": 1, "site": 24}]}
TASK = {"model": "classic", "goal_radius": 0.4, "max_time": 10, "stages": [STAGE]}
FIT = TASK | {"free": {"actor_speed": [5, 60]}}
RESULTS = ("estimates.csv", "distances.csv", "gaps.csv", "candidates.csv", "draws.csv", "best.toml")


@pytest.fixture(autouse=True)
def _small(monkeypatch, request):
    if not request.node.get_closest_marker("slow") and "kill" not in request.node.name:
        shrink_fits(monkeypatch.setattr)


@pytest.fixture(scope="module")
def latencies(tmp_path_factory):
    random, path = np.random.default_rng(0), tmp_path_factory.mktemp("animals") / "latencies.csv"
    rows = [
        (f"m{animal}", "=$a$" if animal < 4 else "wt", day + 1, trial + 1, random.uniform(2, 9))
        for animal, day, trial in np.ndindex(8, 2, 2)
    ]
    columns = ["Mouse", "Genotype", "Day", "Trial", "Latency (s)"]
    pd.DataFrame(rows, columns=columns).to_csv(path, index=False)
    return path


def fitted(sources, out, description=FIT, **options):
    return torchtdhl.fit(description, sources, out=out, **QUIET | options)


def assert_same_results(found, expected):
    for name in RESULTS:
        assert (found / name).read_bytes() == (expected / name).read_bytes(), name


def test_by_flag_with_two_groups_two_models_and_recovery(latencies, tmp_path, capsys):
    conditions = [
        {"name": "a/$b$", "free": {"actor_noise": [0.1, 1]}},
        {"model": "control", "actor_speed": 1},
    ]
    (tmp_path / "models.toml").write_text(tomli_w.dumps(FIT | {"conditions": conditions}))
    out = tmp_path / "fit"
    assert cli("fit", tmp_path / "models.toml", latencies, "--recover", 2, "--out", out) == 0
    printed = capsys.readouterr().out
    assert (out / "report.txt").read_text("utf-8") in printed
    assert "MISFIT, fitted (gap in SDs): latency_s" in printed.partition("\ncontrol:\n")[2]
    assert "The groups were not found to differ" in printed
    assert "DO NOT TRUST THESE INTERVALS: they were checked on only 2 data sets" in printed

    estimates = pd.read_csv(out / "estimates.csv")
    assert list(estimates["group"].unique()) == ["all", "'=$a$", "wt", "wt - =$a$"]
    speeds = estimates.query("setting == 'actor_speed'")[:3]
    assert speeds[["estimate", "low", "high"]].stack().between(5, 60).all()
    _, first, second, difference = estimates["estimate"][estimates["setting"] == "actor_speed"]
    assert difference == pytest.approx(second - first)
    distances = pd.read_csv(out / "distances.csv")
    assert list(distances["condition"]) == ["a/$b$", "control"]
    assert distances["held_out"].is_monotonic_increasing
    gaps = pd.read_csv(out / "gaps.csv").query("group == 'wt' and session == 1").iloc[0]
    of_wt = pd.read_csv(latencies).query("Genotype == 'wt' and Day == 1").groupby("Mouse")
    assert gaps.animals_high - gaps.animals == pytest.approx(of_wt["Latency (s)"].mean().sem())
    models = pd.read_csv(out / "model_recovery.csv")
    assert (models.groupby(["true_condition", "data_set"])["wins"].sum() == 1).all()
    assert len(pd.read_csv(out / "recovery.csv")) == 2 * 2
    assert {path.stem for path in out.glob("figures/*.png")} == {
        *("distances", "model_recovery", "2-control-measures", "2-control-groups"),
        *(f"1-a-b-{kind}" for kind in ("measures", "groups", "paths", "settings", "recovery")),
        *("1-a-b-posterior", "1-a-b-calibration"),
        "2-control-paths",
    }
    (events,) = out.glob("events.*")
    tags = {value.tag for event in read_events(events) for value in event.summary.value}
    assert {"a/$b$/median distance/all", "figures/distances"} <= tags

    assert cli("train", "--config", out / "best.toml", "--no-figures", "--out", tmp_path / "r") == 0
    assert torchtdhl.load(tmp_path / "r").settings.actor_speed == estimates["estimate"][0]
    assert cli("fit", tmp_path / "models.toml", latencies, "--out", out) == 2


@pytest.mark.thorough
def test_the_result_is_the_same_on_any_workers_and_after_a_resume(latencies, tmp_path):
    one = fitted(latencies, tmp_path / "one", workers=1).path
    assert_same_results(fitted(latencies, tmp_path / "three", workers=3).path, one)
    local = {"processes": False, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, protocol="tcp://", **local) as cluster:
        address = cluster.scheduler_address
        assert_same_results(fitted(latencies, tmp_path / "dask", scheduler=address).path, one)
    assert not fitted(latencies, tmp_path / "seed", seed=1).estimates.equals(
        torchtdhl.resume(one, quiet=True).estimates
    )

    cut = shutil.copytree(one, tmp_path / "cut")
    log = (cut / "simulations.jsonl").read_bytes()
    (cut / "simulations.jsonl").write_bytes(log[: len(log) // 2])
    for name in RESULTS:
        (cut / name).unlink()
    assert cli("resume", cut, "--workers", 2) == 0
    assert_same_results(cut, one)
    assert (cut / "simulations.jsonl").read_bytes().count(b"\n") <= log.count(b"\n") + 1


class Gated(torch.nn.Module):
    gain = 1.0

    def forward(self, reward, td_error):
        return self.gain * td_error


@pytest.mark.thorough
def test_processes_give_the_same_result_or_are_not_used(latencies, tmp_path, monkeypatch, caplog):
    # Another process imports the class as it is written.
    monkeypatch.setattr(Gated, "gain", -50.0)
    monkeypatch.syspath_prepend(Path(__file__).parent)
    description = FIT | {"conditions": [{}, {"name": "gated", "third_factor": Gated()}]}
    expected = fitted(latencies, tmp_path / "threads", description, workers=2).path
    submit, names = ProcessPool.submit, []

    def killing_once(pool, job, hooks):
        names.append(type(job).__name__)
        outcome = submit(pool, job, hooks)
        if len(names) == 5:
            psutil.Process(min(pool._executor._processes)).kill()
        return outcome

    monkeypatch.setattr(fit_run, "_FEWEST_AGENTS_FOR_PROCESSES", 0)
    monkeypatch.setattr(ProcessPool, "submit", killing_once)
    assert_same_results(
        fitted(latencies, tmp_path / "other", description, workers=2).path, expected
    )
    assert len(names) > 10
    assert "gated is simulated in threads, which is slower: another process gives" in caplog.text
    assert "classic is simulated in threads" not in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("how", ["kill", "terminate"])
def test_a_killed_fit_resumes(how, latencies, tmp_path):
    description = FIT | {"generations": 1, "agents": 4, "figures": False, "tensorboard": False}
    (tmp_path / "fit.toml").write_text(tomli_w.dumps(description))
    process = start_cli("fit", tmp_path / "fit.toml", latencies, "--out", tmp_path / "killed")
    log = tmp_path / "killed" / "simulations.jsonl"
    while not log.exists() and process.poll() is None:
        time.sleep(0.01)
    getattr(process, how)()
    _, errors = process.communicate()
    assert how == "kill" or "To go on: torchtdhl resume" in errors
    assert not (tmp_path / "killed" / "best.toml").exists()
    resumed = torchtdhl.resume(tmp_path / "killed", quiet=True)
    assert_same_results(resumed.path, fitted(latencies, tmp_path / "whole", description).path)


@pytest.mark.thorough
def test_held_out_animals_and_fresh_agents_have_no_say_in_their_fit(tmp_path, monkeypatch):
    run = torchtdhl.train(out=tmp_path / "animals", agents=6, **QUIET, **TASK)
    seen, fitted_lives = [], {}
    simulate, posterior = Simulator.simulate, Inference.posterior

    def spy(simulator, condition, requests, **options):
        seen.extend((request, simulator._job(condition, request).settings) for request in requests)
        return simulate(simulator, condition, requests, **options)

    def spy_on_posterior(inference, samples, purpose, **options):
        fitted_lives[purpose] = set(samples[0].lives)
        return posterior(inference, samples, purpose, **options)

    monkeypatch.setattr(Simulator, "simulate", spy)
    monkeypatch.setattr(Inference, "posterior", spy_on_posterior)
    fitted(run, tmp_path / "a")
    seeds = [run.settings.seed, *(settings.seed for _, settings in seen)]
    assert len(set(seeds)) == len(seeds)
    assert {settings.stages[0].freeze for request, settings in seen if not request.learns} == {
        ("all",)
    }
    held_out = [request for request, _ in seen if request.purpose[0] == "held out"]
    assert held_out
    for request in held_out:
        assert len(fitted_lives[request.purpose[:2]]) == 3
        assert fitted_lives[request.purpose[:2]].isdisjoint(request.lives)


def test_a_resume_notices_changed_inputs_and_a_full_disk_strands_nothing(
    latencies, tmp_path, monkeypatch, caplog
):
    def full_disk(*_):
        raise torchtdhl.StorageError("No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(folder, "write_manifest", full_disk)
        with pytest.raises(torchtdhl.StorageError):
            fitted(latencies, tmp_path / "fit")
    result = fitted(latencies, tmp_path / "fit")
    assert "Do not trust the intervals of classic" in caplog.text
    changes = {
        "fit.toml": lambda text: text.replace("log_measures = []", 'log_measures = ["latency_s"]'),
        "animals.csv": lambda text: "".join(text.splitlines(True)[:-4]),
        "animal_paths.csv": lambda text: text[:-3],
    }
    for name, change in changes.items():
        path, text = result.path / name, (result.path / name).read_text("utf-8")
        path.write_text(change(text), "utf-8")
        with pytest.raises(InputError, match=f"{name} has been changed or cut"):
            torchtdhl.resume(result.path)
        path.write_text(text, "utf-8", newline="\r\n")
    pd.testing.assert_frame_equal(torchtdhl.resume(result.path, quiet=True).draws, result.draws)


def test_a_job_that_is_lost_with_its_workers_is_run_again(latencies, tmp_path, monkeypatch):
    expected, run, calls = fitted(latencies, tmp_path / "whole"), SimulationJob.run, count()

    def dying(job, *arguments):
        if next(calls) in (3, 4, 20):
            raise KilledWorker("job", None, 3)
        return run(job, *arguments)

    monkeypatch.setattr(SimulationJob, "run", dying)
    assert_same_results(fitted(latencies, tmp_path / "lost").path, expected.path)


@pytest.mark.slow
def test_a_fit_on_dask_goes_on_while_its_workers_are_killed(latencies, tmp_path):
    description = FIT | {"generations": 1, "agents": 4, "figures": False, "tensorboard": False}
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    log, kills = tmp_path / "dask" / "simulations.jsonl", []

    def kill_workers():
        while len(kills) < 3:
            time.sleep(0.05)
            if log.exists() and log.read_bytes().count(b"\n") > 10 * (1 + len(kills)):
                kills.append(cluster.workers[0].pid)
                psutil.Process(kills[-1]).kill()

    # Dask then gives a job up as soon as one worker has died under it.
    impatient = dask.config.set({"distributed.scheduler.allowed-failures": 0})
    with impatient, LocalCluster(n_workers=1, **local) as cluster:
        threading.Thread(target=kill_workers, daemon=True).start()
        fitted(latencies, log.parent, description, scheduler=cluster.scheduler_address)
    assert len(kills) == 3
    assert_same_results(log.parent, fitted(latencies, tmp_path / "local", description).path)


class Scaled(torchtdhl.Model):
    gain: float = 1.0
    distance: int = 1

    def defaults(self, settings):
        return super().defaults(settings) | {"learning_rate": 1e-4 / settings.gain}


def test_defaults_follow_free_settings_also_after_a_resume(latencies, tmp_path):
    free = {"gain": [0.1, 10], "place_cells_per_side": [3, 9], "distance": [1000, 2000]}
    description = TASK | {"model": Scaled(), "expansion_ratio": 2, "free": free}
    result = fitted(latencies, tmp_path, description)
    stored = replace(folder.read_plan(tmp_path).conditions[0], parts={"model": Scaled()})
    settings, _ = stored.model_at({"gain": 4.0, "place_cells_per_side": 3, "distance": 1000})
    assert (settings.learning_rate, settings.hidden_units) == (1e-4 / 4, 2 * (9 + 18))
    candidates = pd.read_csv(tmp_path / "candidates.csv")
    assert candidates["distance"].max() < 1000 <= candidates["distance (setting)"].min()
    assert type(result.modules["model"].distance) is int


def test_a_setting_can_be_free_beside_the_one_that_it_needs():
    plan = make_plan(TASK | {"free": {"wall_push": [-1, 2], "cruise_speed": [0.1, 0.4]}})
    assert (plan.task.wall_push, plan.task.cruise_speed) == (0.5, 0.2)


def test_a_modules_whole_number_stays_whole():
    rule = EligibilityTraceRule()
    rule.times = 2
    for ends, kind in (([1, 6], int), ([1.0, 6.0], float)):
        plan = make_plan(TASK | {"actor_rule": rule, "free": {"actor_rule.times": ends}})
        assert type(plan.conditions[0].values_at([0.3])["actor_rule.times"]) is kind


@pytest.mark.thorough
def test_a_candidate_that_diverges_scores_badly_and_quietly(latencies, tmp_path, capfd, recwarn):
    description = TASK | {"free": {"learning_rate": [1e-4, 1e5]}}
    fitted(latencies, tmp_path / "a", description, generations=3)
    candidates = pd.read_csv(tmp_path / "a" / "candidates.csv")
    assert candidates["distance"][candidates["learning_rate"] > 1e3].isna().all()
    assert candidates["distance"].isna().any()
    assert "diverge" not in "".join(capfd.readouterr())
    assert not [warning for warning in recwarn if warning.category is RuntimeWarning]
    with pytest.raises(InputError, match="Narrow the ranges"):
        fitted(latencies, tmp_path / "b", TASK | {"free": {"learning_rate": [1e6, 1e7]}})


class Slower(torchtdhl.Model):
    hidden_units = 16
    actor_speed = 1.0
    memory: float = 1.0

    def build(self, context):
        return super().build(context, actor_rule=EligibilityTraceRule(self.memory))


class OnlyInInit(torch.nn.Module):
    def __init__(self, rate=1.0):
        super().__init__()
        self.rate, self._step = rate, 0.01 * rate

    def forward(self, weight, pre, post, td_error):
        weight += self._step * td_error[:, None, None] * pre[:, :, None] * post[:, None, :]


@pytest.mark.thorough
def test_numbers_in_a_users_module_and_model_are_free(latencies, tmp_path):
    # Without groups there is less to simulate.
    pd.read_csv(latencies).drop(columns="Genotype").to_csv(tmp_path / "one.csv", index=False)
    latencies, rule = tmp_path / "one.csv", EligibilityTraceRule()
    conditions = [
        {"name": "trace", "actor_rule": rule, "free": {"actor_rule": {"time_constant": [0.2, 5]}}},
        {"model": Slower(), "free": {"memory": [2, 5]}},
    ]
    description = TASK | {"conditions": conditions}
    result = fitted(latencies, tmp_path / "fit", description)
    estimates = result.estimates.query("group == 'all'").set_index("setting")["estimate"]
    assert list(result.distances["condition"]) == ["trace", "Slower"]
    assert result.modules["actor_rule"].time_constant == estimates["actor_rule.time_constant"]
    assert rule.time_constant == 0.3
    torchtdhl.train(config=result.best, out=tmp_path / "a", **QUIET, **result.modules)
    with pytest.raises(InputError, match="other modules"):
        torchtdhl.train(config=result.best, out=tmp_path / "b", actor_rule=rule, **QUIET)
    slower = result.path / "fitted" / "2-Slower.toml"
    run = torchtdhl.train(config=slower, model=Slower(), out=tmp_path / "c", **QUIET)
    assert run.settings.memory == estimates["memory"]

    with pytest.raises(InputError, match="Pass actor_rule="):
        torchtdhl.resume(result.path, model=Slower())
    again = torchtdhl.resume(result.path, actor_rule=rule, model=Slower(), quiet=True)
    assert again.estimates.equals(result.estimates)
    description = TASK | {"actor_rule": OnlyInInit(), "free": {"actor_rule.rate": [0.1, 10]}}
    with pytest.raises(InputError, match="rate changes nothing"):
        fitted(latencies, tmp_path / "d", description)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"free": {}}, "Nothing is free"),
        ({"free": {"actor_noise": [1, 1]}}, "is empty"),
        ({"free": {"actor_noise": [1, 0.5]}}, "is empty"),
        ({"free": {"actor_noise": 0.5}}, "two numbers"),
        ({"free": {"actor_noise": [0, float("inf")]}}, "two numbers"),
        ({"free": {"actor_noise": [-1, 1]}}, "actor_noise = -1"),
        ({"free": {"actor_nose": [0, 1]}}, "Did you mean 'actor_noise'"),
        ({"free": {"hidden_units": [10, 99]}}, "does not apply"),
        ({"free": {"bump": [0, 1]}}, "bump"),
        ({"free": {"seed": [0, 9]}}, "how the fit runs"),
        ({"free": {"arena": {"size": [1, 2]}}}, "describes the task"),
        ({"free": {"actor_rule.decay": [0, 1]}}, "no module of your own"),
        ({"free": {"membrane_time_constant": [0.01, 1]}}, "at least one step"),
        ({"free": {"reward_rise": [0.11, 0.24], "reward_decay": [0.2, 1]}}, "clash"),
        (
            {"stages": [STAGE | {"settings": {"reward": 2}}], "free": {"reward": [1, 3]}},
            "every stage",
        ),
        ({"max_time": 4}, "took longer than the agents' max_time"),
        ({"actor_speed": 3}, "both set and free"),
        ({"measures": ["latency"]}, "Did you mean 'latency_s'"),
        ({"measures": ["near_wall_s"]}, "which the animals lack"),
        ({"measures": []}, "at least one"),
        ({"measure": ["latency_s"]}, "Did you mean 'measures'"),
        ({"generations": 0}, "generations = 0"),
        ({"recover": 2.5}, "recover = 2.5"),
        ({"agents": 1}, "agents = 1"),
        (
            {"conditions": [{}, {"model": "control", "free": {"learning_rate": [0, 1]}}]},
            "Condition 2",
        ),
        ({"conditions": [{"name": "a"}, {"name": "a"}]}, "is taken"),
        ({"conditions": [{"sessions": 1}]}, "same for all conditions"),
        ({"stages": [STAGE | {"sessions": 3}]}, "run from 1 to 2, and the task's from 1 to 3"),
        ({"stages": [STAGE | {"sessions": 1}]}, "run from 1 to 2"),
        ({"stages": [STAGE | {"repeats": 1}]}, "has 2 trials, and the task has 1"),
        ({"stages": [STAGE | {"repeats": 6}]}, "no animal has more than 2"),
    ],
)
def test_bad_input_is_refused_before_any_work(change, words, latencies, tmp_path):
    with pytest.raises(InputError, match=words):
        fitted(latencies, tmp_path / "fit", FIT | change)
    assert not (tmp_path / "fit").exists()
