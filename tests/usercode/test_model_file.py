"""`--model FILE.py:CLASS`, and edits to a user's model."""

import sys

import pandas as pd
import pytest
from distributed import LocalCluster
from helpers import QUIET, cli, trials_bytes

import torchtdhl
from torchtdhl import InputError
from torchtdhl.usercode.model_file import load_model

MODEL = """
from __future__ import annotations
from typing import Literal
import torchtdhl
import {helper}

class Forgetful(torchtdhl.circuit.Agent):
    def after_session(self):
        self.actor.weight *= {helper}.share(self.kept)

    def measures(self):
        return {{"share": self.started * 0 + self.kept}}

class Mine(torchtdhl.models.Classic):
    agent_class = Forgetful
    kept: float = 0.5
    label: Literal["1", "a"] = "a"
    loud: bool = False

    def build(self, context):
        agent = super().build(context)
        agent.kept = self.kept
        return agent
"""
TASK = """
max_time = 3
goal_radius = 0.6
stages = [{name = "a", sessions = 2, repeats = 2, goals = [{cue = 1, site = 24}]}]
"""
SMALL = ("--agents", 2, "--no-figures", "--no-tensorboard", "--quiet")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    helper = f"helper_{abs(hash(tmp_path))}"
    (tmp_path / "random.py").write_text(MODEL.format(helper=helper))
    (tmp_path / f"{helper}.py").write_text("def share(kept):\n    return kept\n")
    (tmp_path / "task.toml").write_text(TASK)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    return tmp_path


def test_a_file_trains_resumes_and_plots_with_its_settings_as_flags(folder, capsys):
    model = ("--model", "random.py:Mine")
    flags = ("--kept", 0.25, "--label", 1, "--loud", *SMALL)
    assert cli("train", "task.toml", *model, *flags, "--out", "run") == 0
    run = torchtdhl.load("run")
    assert (run.settings.kept, run.settings.label, run.settings.loud) == (0.25, "1", True)
    expected = trials_bytes(run)
    (folder / "run/agents/agent-00001.safetensors").unlink()
    assert cli("resume", "run") == 2
    assert "--model FILE.py:Mine" in capsys.readouterr().err
    assert cli("resume", "run", "--model=random.py:Mine") == 0
    assert trials_bytes(run) == expected
    assert cli("plot", "run", *model) == 0
    assert (folder / "run/figures/measure-share.png").exists()
    assert cli("train", *model, "--help") == 0
    assert "--kept" in capsys.readouterr().out


def test_a_sweep_file_compares_the_flags_model_with_a_built_in_one(folder):
    (folder / "sweep.toml").write_text(TASK + '[grid]\nmodel = ["classic", "Mine"]\n')
    assert (
        cli("sweep", "sweep.toml", "--model", "random.py:Mine", "--loud", *SMALL, "--out", "out")
        == 0
    )
    results = pd.read_csv("out/results.csv").fillna(0)
    assert results[["model", "share"]].values.tolist() == [["classic", 0]] * 2 + [["Mine", 0.5]] * 2


@pytest.mark.thorough
def test_a_file_reaches_workers_that_cannot_import_it(folder):
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    (folder / "elsewhere").mkdir()
    for path in folder.glob("*.py"):
        path.rename(folder / "elsewhere" / path.name)
    common = ("train", "task.toml", "--model", "elsewhere/random.py:Mine", *SMALL)
    with LocalCluster(n_workers=1, **local) as cluster:
        assert cli(*common, "--scheduler", cluster.scheduler_address, "--out", "far") == 0
    assert cli(*common, "--out", "near") == 0
    assert trials_bytes(torchtdhl.load("far")) == trials_bytes(torchtdhl.load("near"))


@pytest.mark.thorough
def test_fit_and_replay_take_the_flag(folder, monkeypatch):
    from shrink import shrink_fits

    shrink_fits(monkeypatch.setattr)
    model = ("--model", "random.py:Mine")
    (folder / "swim.csv").write_text("time,x,y\n0,0.8,0\n1,0.7,0\n2,0.2,0\n")
    assert cli("replay", "swim.csv", "--task", "task.toml", *model, "--kept", 1) == 0
    assert cli("train", "task.toml", *model, *SMALL, "--agents", 6, "--out", "run") == 0
    free = ("--free", "{kept = [0.1, 1]}", "--measures", "latency_s")
    assert cli("fit", "task.toml", "run", *model, *free, *SMALL, "--out", "fit") == 0
    assert cli("resume", "fit", *model) == 0


@pytest.mark.parametrize(
    ("flag", "source", "words"),
    [
        ("gone.py:Mine", "", "there is no Python file"),
        ("random.py:Mien", "", "Choose from 'Mine'"),
        ("random.py", "", "Choose from 'Mine'"),
        ("random.py:Forgetful", "", "subclass of torchtdhl.Model"),
        ("bad.py:Mine", "x = 1\n1 / 0\n", "ZeroDivisionError: division by zero (line 2)"),
        ("bad.py:Mine", "def (\n", "SyntaxError"),
        ("bad.py:Mine", "raise SystemExit(0)\n", "SystemExit"),
    ],
)
def test_a_bad_file_gets_one_message(flag, source, words, folder, capsys):
    (folder / "bad.py").write_text(source)
    assert cli("train", "task.toml", "--model", flag, "--out", "run") == 2
    assert words in capsys.readouterr().err
    assert not (folder / "run").exists()


def test_no_file_but_the_flags_is_ever_run(folder):
    (folder / "trap.py").write_text("open('sprung', 'w')\n")
    (folder / "a.toml").write_text(f'model = "trap.py:Mine"\n{TASK}')
    (folder / "b.toml").write_text(f'{TASK}[grid]\nmodel = ["trap.py:Mine"]\n')
    assert cli("train", "a.toml") == cli("train", "--config", "a.toml") == 2
    assert cli("sweep", "b.toml") == 2
    with pytest.raises(InputError, match="No file can load code"):
        torchtdhl.train("1pa", model="trap.py:Mine")
    assert not (folder / "sprung").exists()


@pytest.mark.parametrize(
    ("pattern", "before", "after"),
    [("random.py", "= self.kept", "= -self.kept"), ("helper_*.py", "return kept", "return -kept")],
)
def test_an_edit_to_build_or_to_a_helper_is_noticed(pattern, before, after, folder, caplog):
    torchtdhl.train("task.toml", model=load_model("random.py:Mine"), agents=1, out="run", **QUIET)
    torchtdhl.resume("run", model=load_model("random.py:Mine"), quiet=True)
    assert not caplog.text
    (path,) = folder.glob(pattern)
    path.write_text(path.read_text().replace(before, after))
    sys.modules.pop(path.stem if path.stem != "random" else "", None)
    (folder / "random.py").write_text((folder / "random.py").read_text() + "# Saved again.\n")
    torchtdhl.resume("run", model=load_model("random.py:Mine"), quiet=True)
    assert "has changed since" in caplog.text
