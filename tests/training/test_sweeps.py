import json
import subprocess
import sys
import threading
import time

import pandas as pd
import pytest
import tomli_w
from helpers import QUIET, SMALL, cli, stage, train, trials_bytes

import torchtdhl
from torchtdhl import InputError
from torchtdhl.engines.records import AgentRecord
from torchtdhl.options.grid import expand
from torchtdhl.training.scheduling.jobs import Job

COMMON = {"task": "6pa", **SMALL, "probes": [2]}


def test_a_grid_gives_runs_a_table_and_plots(tmp_path):
    grid = {"hidden_units": [32, 64.0], "activation": ["ReLU", "tanh"]}
    (tmp_path / "s.toml").write_text(tomli_w.dumps(COMMON | {"grid": grid}))
    assert cli("sweep", tmp_path / "s.toml", "--out", tmp_path / "out", "--no-figures") == 0
    assert cli("plot", tmp_path / "out") == 0
    table = pd.read_csv(tmp_path / "out" / "results.csv")
    assert table[["hidden_units", "activation", "agent"]].values.tolist()[:3] == [
        [32, "relu", 0],
        [32, "relu", 1],
        [32, "tanh", 0],
    ]
    assert table["visit_ratio"].notna().sum() == 8
    assert {path.name for path in (tmp_path / "out").glob("figures/*.png")} == {
        "activation.png",
        "hidden_units.png",
    }
    alone = train(tmp_path / "alone", hidden_units=64, activation="tanh", probes=[2])
    assert trials_bytes(alone) == trials_bytes(
        torchtdhl.load(tmp_path / "out" / table["condition"].iloc[-1])
    )


def test_conditions_cross_with_the_grid():
    listed = [{"model": "classic"}, {"name": "../wide", "hidden_units": 9}]
    conditions = expand({"task": "6pa", "conditions": listed, "grid": {"arena": {"size": [1, 2]}}})
    assert conditions[3].name == "004-wide-arena.size=2.0"
    assert conditions[0].swept == {"model": "classic", "arena.size": 1.0}
    assert conditions[3].settings.arena.size == 2


@pytest.mark.parametrize(
    ("description", "words"),
    [
        ({}, "needs a"),
        ({"gird": {"seed": [1]}}, "Did you mean 'grid'"),
        ({"grid": {"seed": 1}}, "should be a list"),
        ({"grid": {"sede": [1]}}, "Did you mean 'seed'"),
        ({"grid": {"dt": [0.1, 0.2]}}, "Condition 2.*dt = 0.2"),
        ({"grid": {"activation": ["relu", "ReLU"]}}, "the same as"),
        ({"grid": {"seed": [1]}, "conditions": [{"seed": 2}]}, "both in the grid"),
        (
            {"grid": {name: list(range(1, 101)) for name in ("seed", "agents", "reward")}},
            "1,000,000 conditions",
        ),
    ],
)
def test_every_condition_is_checked_first(description, words, tmp_path):
    with pytest.raises(InputError, match=words):
        torchtdhl.sweep({"task": "6pa", **description}, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_failed_condition_does_not_stop_the_rest(tmp_path, monkeypatch, caplog):
    run = Job.run

    def failing(self, *arguments):
        if self.settings.seed == 1:
            raise MemoryError("no room")
        return run(self, *arguments)

    with monkeypatch.context() as patch:
        patch.setattr(Job, "run", failing)
        result = torchtdhl.sweep(
            COMMON | {"hidden_units": 32, "grid": {"seed": range(3)}}, out=tmp_path, **QUIET
        )
    assert result.failures == {"002-seed=1": "MemoryError: no room"}
    assert "002-seed=1 failed" in caplog.text
    assert list(result.results["status"][::2]) == ["finished", "failed", "finished"]
    assert set(torchtdhl.resume(tmp_path, quiet=True).results["status"]) == {"finished"}


def test_a_bad_checkpoint_fails_only_its_own_condition(tmp_path, monkeypatch):
    run = Job.run

    def with_bad_checkpoint(self, device, hooks):
        if self.settings.seed == 0:
            hooks.on_checkpoint([AgentRecord(agent=99)])
        return run(self, device, hooks)

    monkeypatch.setattr(Job, "run", with_bad_checkpoint)
    options = {"model": "reservoir", "engine": "fused", "hidden_units": 32, "max_time": 1}
    result = torchtdhl.sweep(COMMON | options | {"grid": {"seed": [0, 1]}}, out=tmp_path, **QUIET)
    assert list(result.results["status"][::2]) == ["failed", "finished"]


@pytest.fixture
def cluster(tmp_path):
    """A scheduler and two workers, each a process, on loopback."""
    from distributed import Client

    def dask(*arguments):
        command = [
            sys.executable,
            "-m",
            "dask",
            *arguments,
            "--host",
            "127.0.0.1",
            "--no-dashboard",
        ]
        command += ["--dashboard-address", "127.0.0.1:0"]
        processes.append(subprocess.Popen(command, stderr=subprocess.DEVNULL, cwd=tmp_path))

    processes, file = [], tmp_path / "scheduler.json"
    try:
        dask("scheduler", "--port", "0", "--scheduler-file", file)
        for _ in range(2):
            dask("worker", "--scheduler-file", file, "--nthreads", "1", "--no-nanny")
        with Client(scheduler_file=file, timeout=120, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
            yield client, json.loads(file.read_text())["address"], processes[1]
    finally:
        for process in processes:
            process.kill()
            process.wait()


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_the_local_table(cluster, tmp_path):
    client, address, worker = cluster
    description = {
        "task": "6pa",
        "agents": 4,
        "sessions": 10,
        "hidden_units": 128,
        "grid": {"seed": [0, 1]},
    }
    local = torchtdhl.sweep(description, out=tmp_path / "local", **QUIET)
    killed_while_busy = []

    def kill_mid_run():
        deadline = time.monotonic() + 200
        while time.monotonic() < deadline and not killed_while_busy:
            if all(client.processing().values()):
                worker.kill()
                killed_while_busy.append(True)
            time.sleep(0.05)

    threading.Thread(target=kill_mid_run, daemon=True).start()
    remote = torchtdhl.sweep(description, out=tmp_path / "remote", scheduler=address, **QUIET)
    assert killed_while_busy
    assert len(client.nthreads()) == 1
    for name in ("results.csv", "002-seed=1/trials.csv"):
        assert (remote.path / name).read_bytes() == (local.path / name).read_bytes()
    assert train(
        tmp_path / "torch", engine="torch", sessions=1, max_time=1, scheduler=client
    ).finished


def test_a_task_file_is_found_beside_the_sweep_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    folder = tmp_path / "mes tâches"
    folder.mkdir()
    (folder / "maze.toml").write_text(tomli_w.dumps({"max_time": 1, "stages": [stage()]}))
    (folder / "s.toml").write_text('task = "maze.toml"\ngrid = { seed = [1] }')
    result = torchtdhl.sweep("mes tâches/s.toml", model="classic", **QUIET)
    assert set(result.results["duration_s"]) == {1}
