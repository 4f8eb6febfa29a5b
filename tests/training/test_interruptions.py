import itertools
import os
import random
import signal
import sys
import time
from collections import Counter
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest
from helpers import EVERY_KEY, start_cli, train, trials_bytes

import torchtdhl
from torchtdhl import analysis, plots
from torchtdhl.models.stages import enter_stage
from torchtdhl.storage.agent_files import AgentFiles
from torchtdhl.training.monitor.events import read_events
from torchtdhl.training.scheduling import active_run, interrupts, jobs

TRIAL = ["agent", "stage", "session", "trial"]


def logged_points(folder):
    events = (event for path in folder.glob("events.out.*") for event in read_events(path))
    return Counter(
        (value.tag, e.step, value.simple_value) for e in events for value in e.summary.value
    )


def saved_state(folder):
    return (
        {
            (entry.name, entry.inode())
            for entry in os.scandir(folder)
            if entry.name.endswith("tensors")
        }
        if folder.exists()
        else set()
    )


def wait_for_checkpoint(process, folder):
    before, deadline = saved_state(folder / "agents"), time.monotonic() + 200
    while saved_state(folder / "agents") == before:
        assert process.poll() is None, process.communicate()
        assert time.monotonic() < deadline
        time.sleep(0.02)


def interrupt_after_saves(monkeypatch, saves):
    store, count = active_run.ActiveRun.store, iter(range(saves))

    def store_then_interrupt(*arguments, **options):
        store(*arguments, **options)
        if next(count, None) == saves - 1:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(active_run.ActiveRun, "store", store_then_interrupt)


@pytest.mark.thorough_after(1)
@pytest.mark.parametrize("model", ["nonlinear", "linear", "a2c"])
def test_a_run_stopped_again_and_again_is_the_same(model, tmp_path, monkeypatch):
    stages = [
        {"name": "a", "sessions": 2, "probes": 2, "goals": [{"cue": 1, "site": 16}], "repeats": 2},
        {"name": "b", "sessions": 2, "remap": True, "repeats": 2},
        {"name": "c", "sessions": 2, "after": "a", "repeats": 2},
    ]
    options = {"model": model, "stages": stages, "tensorboard": True, "workers": 1}
    whole = train(tmp_path / "whole", **options)
    monkeypatch.setattr(active_run, "_LONGEST_TURN_S", 0)
    with monkeypatch.context() as patch:
        interrupt_after_saves(patch, 3)
        with pytest.raises(torchtdhl.Interrupted, match=r"torchtdhl resume .*stopped"):
            train(tmp_path / "stopped", **options)
    partial = torchtdhl.load(tmp_path / "stopped")
    assert not partial.finished
    assert "unfinished" in plots.plot_latency(partial).legends[0].get_texts()[0].get_text()
    with monkeypatch.context() as patch:
        interrupt_after_saves(patch, 3)
        with pytest.raises(torchtdhl.Interrupted):
            torchtdhl.resume(partial.path, quiet=True)

    latest = partial.path / "agents" / "agent-00000.safetensors"
    latest.write_bytes(latest.read_bytes()[:100])
    assert (torchtdhl.load(partial.path).trials["agent"] == 0).any()
    resumed = torchtdhl.resume(partial.path, quiet=True, workers=2)
    assert trials_bytes(resumed) == trials_bytes(whole)
    assert logged_points(resumed.path) == logged_points(whole.path)
    assert set(logged_points(resumed.path).values()) == {1}


@pytest.mark.parametrize(
    ("task", "kills"), [(EVERY_KEY, 1), pytest.param("6pa", 10, marks=pytest.mark.slow)]
)
def test_a_killed_fused_run_resumes_byte_for_byte(task, kills, tmp_path):
    options = {"agents": 3, "sessions": 150, "model": "linear", "hidden_units": 256}
    if kills > 1:
        options = {"agents": 6, "sessions": 750, "hidden_units": 768}
    whole = train(tmp_path / "whole", task, small=False, tensorboard=True, **options)
    folder, rng = tmp_path / "killed", random.Random(0)
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]
    command = [
        "train",
        task,
        *flags,
        "--device=cpu",
        "--workers=1",
        "--no-figures",
        "--out",
        folder,
    ]
    for _ in range(kills):
        process = start_cli(*command)
        wait_for_checkpoint(process, folder)
        time.sleep(rng.uniform(0, 1.5) * (kills > 1))
        process.kill()
        process.communicate()
        assert not torchtdhl.load(folder).finished
        command = ["resume", folder]
    assert trials_bytes(torchtdhl.resume(folder, quiet=True)) == trials_bytes(whole)
    assert logged_points(folder) == logged_points(whole.path)


@pytest.mark.slow
@pytest.mark.parametrize("how", ["SIGTERM", "SIGKILL", "SIGHUP", "SIGUSR1"])
def test_a_torch_run_resumes_with_every_trial_once(how, tmp_path):
    if sys.platform == "win32":
        pytest.skip("Windows has no such signals")
    flags = ["--engine=torch", "--device=cpu", "--agents=3", "--hidden-units=32", "--sessions=16"]
    process = start_cli(
        "train",
        "6pa",
        *flags,
        "--max-time=4.8",
        "--workers=1",
        "--no-figures",
        "--out",
        tmp_path / "a run",
        preexec_fn=lambda: signal.signal(signal.SIGHUP, signal.SIG_DFL),
    )
    wait_for_checkpoint(process, tmp_path / "a run")
    for _ in range(200):
        process.send_signal(getattr(signal, how))
        time.sleep(0.003)
    message = process.communicate(timeout=60)[1]
    if how != "SIGKILL":
        assert process.returncode == 130
        assert f"torchtdhl resume '{tmp_path / 'a run'}'" in message
    before = torchtdhl.load(tmp_path / "a run").trials
    trials = torchtdhl.resume(tmp_path / "a run", quiet=True).trials
    assert 0 < len(before) < len(trials) == 3 * 96
    assert not trials.duplicated(TRIAL).any()
    assert len(trials.merge(before[[*TRIAL, "steps"]])) == len(before)


@pytest.mark.thorough_after(4)
@pytest.mark.parametrize(
    "options",
    [
        {"engine": "fused"},
        {"engine": "torch"},
        {"model": "linear"},
        {"model": "a2c"},
        {"model": "reservoir", "engine": "fused"},
    ],
    ids=str,
)
def test_divergence_is_announced(options, tmp_path, capsys, caplog):
    run = train(tmp_path, learning_rate=1e25, quiet=False, probes=[2], **options)
    assert run.finished
    assert run.diverged == [0, 1]
    (line,) = caplog.messages
    assert "2 of 2 agents diverged" in line
    assert "2 of 2" not in capsys.readouterr().out
    assert "NaN" not in (run.path / "summary.json").read_text()
    assert "2 diverged" in plots.plot_latency(run).legends[0].get_texts()[0].get_text()


def test_one_diverged_agent_leaves_the_others_means_whole(tmp_path, monkeypatch):
    def poisoned(module, slot, settings, agent, stage):
        enter_stage(module, slot, settings, agent, stage)
        if agent == 1:
            module.actor.weight[slot] = float("inf")

    monkeypatch.setattr("torchtdhl.engines.learner.enter_stage", poisoned)
    run = train(tmp_path, engine="torch", agents=3, max_time=2, tensorboard=True)
    curve = analysis.latency_curve(run)
    assert run.diverged == [1]
    assert curve[["n", "diverged"]].values.tolist() == [[2, 1]] * 2
    assert curve["mean"].notna().all()
    assert ("trials/agents_not_diverged", 2, 2) in logged_points(run.path)


def test_only_a_deliberate_second_ctrl_c_stops_at_once(monkeypatch):
    now, before = [0.0], signal.getsignal(signal.SIGINT)
    monkeypatch.setattr(interrupts, "time", SimpleNamespace(monotonic=lambda: now[0]))
    with interrupts.stop_requests() as stop:
        signal.raise_signal(signal.SIGINT)
        signal.raise_signal(signal.SIGINT)
        assert stop.is_set()
        now[0] = 0.3
        with pytest.raises(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
    assert signal.getsignal(signal.SIGINT) is before


def test_commands_are_quoted_for_windows(monkeypatch):
    monkeypatch.setattr(interrupts, "sys", SimpleNamespace(platform="win32"))
    assert interrupts.resume_command(Path("my runs"), None, []) == 'torchtdhl resume "my runs"'
    assert interrupts.quoted(Path(r"runs\6pa")) == r"runs\6pa"


@pytest.mark.thorough
@pytest.mark.parametrize("engine", ["fused", "torch"])
def test_a_run_with_every_key_resumes_with_its_recordings(engine, tmp_path, monkeypatch):
    options = {"small": False, "agents": 2, "hidden_units": 64, "workers": 1, "engine": engine}
    whole = train(tmp_path / "whole", EVERY_KEY, **options)
    monkeypatch.setattr(active_run, "_LONGEST_TURN_S", 0)
    with monkeypatch.context() as patch:
        patch.setattr(active_run.Job, "seconds", property(lambda _: 0, lambda *_: None))
        interrupt_after_saves(patch, 5)
        with pytest.raises(torchtdhl.Interrupted):
            train(tmp_path / "stopped", EVERY_KEY, **options)
    assert 0 < len(torchtdhl.load(tmp_path / "stopped").trials) < len(whole.trials)
    resumed = torchtdhl.resume(tmp_path / "stopped", quiet=True)
    if engine == "fused":
        assert trials_bytes(resumed) == trials_bytes(whole)
    pd.testing.assert_frame_equal(resumed.steps(), whole.steps(), atol=1e-3)


def test_an_agent_with_a_core_to_itself_is_saved_while_its_one_job_runs(tmp_path, monkeypatch):
    options = {"agents": 1, "workers": 1, "sessions": 4}
    whole = train(tmp_path / "whole", **options)
    # A clock on which every trial takes seconds.
    ticks = itertools.count(step=2)
    clock = SimpleNamespace(monotonic=lambda: next(ticks), thread_time=time.thread_time)
    monkeypatch.setattr(jobs, "time", clock)
    saves, store = [], active_run.ActiveRun.store

    def note_and_store(run, records, job_ended):
        saves.append((records[0].snapshot(), job_ended))
        store(run, records, job_ended)

    monkeypatch.setattr(active_run.ActiveRun, "store", note_and_store)
    run = train(tmp_path / "run", **options)
    assert trials_bytes(run) == trials_bytes(whole)
    assert [job_ended for _, job_ended in saves].count(True) == 1
    assert len(saves) > 3

    (run.path / "summary.json").unlink()
    AgentFiles(run.path, run.settings).save(saves[2][0])
    assert len(torchtdhl.load(run.path).trials) < len(whole.trials)
    assert trials_bytes(torchtdhl.resume(run.path, quiet=True)) == trials_bytes(whole)
