import errno
import os
import shutil
from pathlib import Path

import pandas as pd
import pytest
from helpers import cli, stage, train, trials_bytes
from hypothesis import given
from hypothesis import strategies as st

import torchtdhl
from torchtdhl import InputError, StorageError, analysis
from torchtdhl._base.text import for_csv, for_file_name, from_csv
from torchtdhl.storage.disk import lock_folder


@pytest.fixture
def copied(small_run, tmp_path):
    return shutil.copytree(small_run.path, tmp_path / "a copy é")


def truncate(path):
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_the_table_has_its_columns_and_blanks(small_run):
    trials = pd.read_csv(small_run.path / "trials.csv")
    assert list(trials.iloc[-1][["agent", "stage", "session", "trial"]]) == [2, "train", 4, 6]
    assert (trials["latency_s"].isna() == (trials["probe"] == 1)).all()
    assert (trials["visit_ratio"].isna() == (trials["probe"] == 0)).all()
    consumed = trials[(trials["rewarded"] == 1) & (trials["duration_s"] < 8)]
    assert set((consumed["duration_s"] - consumed["latency_s"]).round(6)) == {1.8}
    assert set(trials.query("probe == 0 and rewarded == 0")["latency_s"]) == {8}


def test_config_repeats_the_run(small_run, tmp_path):
    again = torchtdhl.train(config=small_run.path / "config.toml", out=tmp_path, quiet=True)
    assert trials_bytes(again) == trials_bytes(small_run)


def test_a_used_folder_is_left_alone(copied, capsys):
    before = contents(copied)
    assert cli("train", "6pa", "--out", copied) == 2
    assert cli("train", "6pa", "--out", copied / "trials.csv" / "x") == 2
    assert "is in use" in capsys.readouterr().err
    assert contents(copied) == before


def test_a_locked_folder_is_refused(copied):
    with lock_folder(copied), pytest.raises(InputError, match="Another process"):
        torchtdhl.resume(copied)


@pytest.mark.parametrize("name", ["trials.csv", "summary.json"])
def test_damaged_tables_are_rebuilt_from_the_agents(name, small_run, copied, caplog):
    truncate(copied / name)
    run = torchtdhl.load(copied)
    assert name in caplog.text
    assert run.finished
    pd.testing.assert_frame_equal(run.trials, small_run.trials)


def test_a_truncated_agent_file_is_named_and_redone(small_run, copied, caplog):
    truncate(copied / "agents" / "agent-00001.safetensors")
    run = torchtdhl.load(copied)
    with pytest.raises(StorageError, match=r"agent-00001\.safetensors is truncated"):
        run.weights(1)
    assert run.weights(0)["actor.weight"].shape == (96, 40)
    assert len(analysis.spatial_maps(run)) == 6
    assert "Agent 1 is left out" in caplog.text
    assert trials_bytes(torchtdhl.resume(copied, quiet=True)) == trials_bytes(small_run)
    assert (copied / "agents" / "agent-00001.safetensors.damaged").exists()


@pytest.mark.parametrize("writes", [1, 3, 4])
def test_a_full_disk_names_the_file_and_loses_nothing(writes, tmp_path, monkeypatch):
    whole, calls = train(tmp_path / "whole", workers=1), iter(range(writes))

    def fsync(_):
        if next(calls, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        with pytest.raises(StorageError, match=r"Cannot write .*full.*\.\w+: No space left"):
            train(tmp_path / "full", workers=1)
    assert len(torchtdhl.load(tmp_path / "full").trials) == min(12 * (writes - 1), 24)
    assert not list(tmp_path.rglob("*.partial"))
    assert trials_bytes(torchtdhl.resume(tmp_path / "full", quiet=True)) == trials_bytes(whole)


def test_a_newer_format_is_refused(copied):
    config = copied / "config.toml"
    config.write_text(
        "new = 1\n" + config.read_text().replace("format_version = 4", "format_version = 99")
    )
    with pytest.raises(InputError, match=r"format version 99.*Upgrade"):
        torchtdhl.load(copied)


def test_changed_fixed_weights_are_noticed(copied):
    config = copied / "config.toml"
    config.write_text(config.read_text().replace("seed = 0", "seed = 1"))
    with pytest.raises(InputError, match="checksum"):
        analysis.record_probe(torchtdhl.load(copied))


def test_stage_names_stay_text(tmp_path):
    names = ["=1+1", "NA", "007", "'a', \"b\"", r"../$\bad$ <b>é", r"..\$/bad$ <b>é"]
    stages = [stage(name, probes=[1] * (index > 3)) for index, name in enumerate(names)]
    run = train(
        tmp_path / "run", stages=stages, agents=1, sessions=1, tensorboard=True, figures=True
    )
    assert list(run.trials["stage"].unique()) == names
    assert b"\n0,'=1+1," in trials_bytes(run)
    assert len(list((run.path / "figures").glob("*trajectories.png"))) == 2
    assert [path.name for path in tmp_path.iterdir()] == ["run"]


@given(st.text())
def test_any_text_survives_csv_and_makes_a_plain_file_name(text):
    assert from_csv(for_csv(text)) == text
    assert not for_csv(text).startswith(("=", "+", "-", "@"))
    name = for_file_name(text)
    assert Path(name).name == name
    assert 0 < len(name.encode()) <= 60
    assert for_file_name(name) == name
