"""What earlier releases stored opens and resumes. The samples are never regenerated."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from shrink import shrink_fits

import torchtdhl
from torchtdhl import analysis
from torchtdhl.storage.config import read_config

DATA = Path(__file__).parents[1] / "data"


def test_a_run_of_format_1_opens_whole():
    run = torchtdhl.load(DATA / "format-1" / "run")
    assert run.finished
    assert (run.settings.hidden_units, len(run.trials)) == (16, 12)
    assert list(run.trials["steps"]) == list(pd.read_csv(run.path / "trials.csv")["steps"])
    norm = np.linalg.norm(run.weights(1, "train")["actor.weight"])
    assert norm == pytest.approx(
        run.trials.query("agent == 1 and stage == 'train'")["actor_weight_norm"].iloc[-1]
    )
    assert len(run.probe_steps(1)) == 2 * 10
    assert analysis.record_probe(run, 1).activity["hidden"].shape == (10, 16)


def test_a_run_of_format_2_opens_whole():
    run = torchtdhl.load(DATA / "format-2" / "run")
    assert run.finished
    assert len(run.trials) == run.settings.trials_per_agent
    assert run.trials["path_length_m"].notna().all()
    assert run.settings.rate_maps.rates.shape == (4, 3, 3)
    recorded = run.trials.query("stage == 'choose' and session == 1")
    assert len(run.steps(0, "choose", 1)) == recorded["steps"].sum()
    assert run.agent(0, "choose").goal_memory.weight.any()


@pytest.mark.thorough
def test_a_run_of_format_2_resumes(tmp_path):
    folder = shutil.copytree(DATA / "format-2" / "run", tmp_path / "run")
    before = torchtdhl.load(DATA / "format-2" / "run")
    pd.testing.assert_frame_equal(torchtdhl.resume(folder, quiet=True).trials, before.trials)
    (folder / "agents" / "agent-00000.safetensors").unlink()
    run = torchtdhl.resume(folder, quiet=True)
    assert run.finished
    columns = ["stage", "session", "trial", "cue", "start_x", "start_y"]
    pd.testing.assert_frame_equal(run.trials[columns], before.trials[columns])


def test_a_run_of_format_3_opens_whole_without_its_model_and_resumes_with_it(tmp_path):
    class Sample(torchtdhl.Model):
        has_critic = False
        gain: float = 1.0

    run = torchtdhl.load(DATA / "format-3" / "run")
    assert run.finished
    assert (run.settings.model, run.settings.gain) == ("Sample", 2)
    assert run.summary["edited"] == []
    assert run.trials["mean_abs_td_error"].isna().all()
    assert len(run.steps()) == run.trials.query("probe == 1")["steps"].sum()
    assert run.agent(0, model=Sample()).actor.weight.any()
    folder = shutil.copytree(run.path, tmp_path / "run")
    (folder / "agents" / "agent-00001.safetensors").unlink()
    assert len(torchtdhl.resume(folder, model=Sample(), quiet=True).trials) == len(run.trials)


@pytest.mark.parametrize("version", [1, 3])
def test_a_stopped_sweep_resumes(version, tmp_path, caplog):
    folder = shutil.copytree(DATA / f"format-{version}" / "sweep", tmp_path / "sweep")
    result = torchtdhl.resume(folder, quiet=True)
    assert all("another version of circuit/" in message for message in caplog.messages)
    assert list(result.results["status"]) == ["finished"] * 2
    assert list(result.results["activation"]) == ["relu", "tanh"]


def test_a_run_of_format_1_resumes_into_todays_format(tmp_path):
    folder = shutil.copytree(DATA / "format-1" / "run", tmp_path / "run")
    before = torchtdhl.load(DATA / "format-1" / "run")
    (folder / "agents" / "agent-00001.safetensors").unlink()
    run = torchtdhl.resume(folder, quiet=True)
    pd.testing.assert_frame_equal(run.trials[:6], before.trials[:6])
    pd.testing.assert_frame_equal(run.steps(0), before.steps(0))
    added = ["goal", "goal_x", "goal_y", "reward", "guided", "path_length_m"]
    assert before.trials[added].isna().all(axis=None)
    assert run.trials[6:][added[3:]].notna().all(axis=None)
    provenance = read_config(DATA / "format-1" / "run")[1]
    assert read_config(folder)[1] == provenance | {"format_version": 4, "migrated_from": 1}
    assert run.agent(0).actor.weight.any()


def test_a_run_of_format_4_opens_whole_without_its_model():
    run = torchtdhl.load(DATA / "format-4" / "run")
    assert run.finished
    assert run.trials["nights"].dropna().tolist() == [0, 1, 2] * 2
    assert run.weights(1)["nights"] == 3
    assert run.stage().silence.of_parts == {"cue_cells": 0.5}
    assert analysis.t_test_against_chance(run)["chance"].between(0, 1).all()


def test_a_finished_fit_of_format_3_opens_as_it_is(tmp_path):
    folder = shutil.copytree(DATA / "format-3" / "fit", tmp_path / "fit")
    before = {path: path.read_bytes() for path in folder.glob("*.csv")}
    result = torchtdhl.resume(folder, quiet=True)
    assert result.estimates["setting"].tolist() == ["actor_speed"]
    assert before == {path: path.read_bytes() for path in before}


def test_a_stopped_fit_of_format_3_resumes(tmp_path, monkeypatch, caplog):
    shrink_fits(monkeypatch.setattr)
    folder = shutil.copytree(DATA / "format-3" / "fit", tmp_path / "fit")
    for name in ("summary.json", "estimates.csv", "best.toml"):
        (folder / name).unlink()
    assert 5 <= torchtdhl.resume(folder, quiet=True).estimates["estimate"].item() <= 60
    assert "begun by an older method, and is finished by today's" in caplog.text


def test_a_fit_of_format_4_opens_whole_and_resumes(tmp_path, monkeypatch):
    folder = shutil.copytree(DATA / "format-4" / "fit", tmp_path / "fit")
    result = torchtdhl.resume(folder, quiet=True)
    assert result.estimates["group"].tolist() == ["all", "a", "b", "b - a"]
    assert (len(result.draws), len(result.calibration)) == (3 * 600, 8)
    assert 0 < result.groups["p"].item() <= 1
    shrink_fits(monkeypatch.setattr)
    (folder / "summary.json").unlink()
    estimates = torchtdhl.resume(folder, quiet=True).estimates
    assert 0.1 <= estimates["estimate"][0] <= 0.6
