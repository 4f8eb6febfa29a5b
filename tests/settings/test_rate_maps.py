import pickle

import gymnasium
import numpy as np
import pytest
import torch
from helpers import cli, train, trials_bytes

import torchtdhl
from torchtdhl import InputError
from torchtdhl.circuit.rate_map_cells import RateMapCells

MAPS = np.random.default_rng(0).random((12, 6, 9))


def test_maps_are_read_from_the_south_west_and_interpolated():
    east, north = np.meshgrid((np.arange(8) + 0.5) / 4 - 1, (np.arange(4) + 0.5) / 2 - 1)
    cells = RateMapCells(torch.tensor(np.stack([east, north])).float(), 2.0, agents=1)
    places = torch.tensor([[0.1, -0.6], [-0.8, 0.3], [1.0, -1.0]])
    torch.testing.assert_close(
        cells(places), torch.cat([places[:2], torch.tensor([[0.875, -0.75]])])
    )


@pytest.mark.thorough
@pytest.mark.parametrize("model", ["classic", "a2c"])
def test_a_run_keeps_its_own_copy(model, tmp_path):
    np.save(tmp_path / "cells.npy", MAPS)
    (tmp_path / "task.toml").write_text('task = "6pa"\nrate_maps = "cells.npy"')
    run = train(tmp_path / "run", tmp_path / "task.toml", model=model)
    whole = trials_bytes(run)
    assert run.settings.inputs == 12 + 18
    assert whole == trials_bytes(train(tmp_path / "array", rate_maps=MAPS, model=model))
    moved = run.path.rename(tmp_path / "moved")
    for path in (tmp_path / "cells.npy", moved / "summary.json", *moved.glob("agents/*1.*")):
        path.unlink()
    assert trials_bytes(torchtdhl.resume(moved, quiet=True)) == whole
    assert cli("train", "--config", moved / "config.toml", "--out", tmp_path / "again") == 0
    np.save(next(moved.glob("*.npy")), MAPS + 1)
    with pytest.raises(InputError, match="has been changed"):
        torchtdhl.load(moved)


@pytest.mark.thorough
def test_sweeps_and_environments_take_maps(tmp_path):
    for name, maps in (("a", MAPS), ("b", 5 * MAPS[:3])):
        np.save(tmp_path / f"{name}.npy", maps)
    text = 'task = "1pa"\nsessions = 1\nmax_time = 1\n[grid]\nrate_maps = ["a.npy", "b.npy"]'
    (tmp_path / "sweep.toml").write_text(text)
    options = {"agents": 1, "quiet": True, "figures": False, "device": "cpu"}
    sweep = torchtdhl.sweep(tmp_path / "sweep.toml", out=tmp_path / "out", **options)
    environment = gymnasium.make("torchtdhl.gym:torchtdhl/1pa-v0", rate_maps=tmp_path / "b.npy")
    assert environment.reset(seed=0)[0] in environment.observation_space
    (tmp_path / "b.npy").unlink()
    assert list(torchtdhl.resume(sweep.path, quiet=True).results["rate_maps"]) == ["a.npy", "b.npy"]


@pytest.mark.parametrize(
    ("write", "words"),
    [
        (lambda path: np.save(path, MAPS[0]), r"shape \[6, 9\]"),
        (lambda path: np.save(path, np.where(MAPS > 0.9, np.nan, MAPS)), "not finite"),
        (lambda path: np.save(path, np.array([{}]), allow_pickle=True), "pickle"),
        (lambda path: path.write_bytes(pickle.dumps(MAPS)), "pickle"),
        (lambda path: np.save(path, MAPS.astype(complex)), "real numbers"),
        (lambda path: path.write_bytes(b""), "whole .npy"),
        (lambda path: None, "cannot be read"),
    ],
)
def test_bad_maps_are_refused_first(write, words, tmp_path):
    write(tmp_path / "cells.npy")
    with pytest.raises(InputError, match=words):
        train(tmp_path / "run", rate_maps=tmp_path / "cells.npy")
    assert not (tmp_path / "run").exists()


@pytest.mark.thorough
def test_masked_bins_are_silent(tmp_path, caplog):
    mask = MAPS > 0.8
    masked = np.ma.masked_array(np.where(mask, 1e20, MAPS), mask)
    run = train(tmp_path, model="classic", rate_maps=masked)
    np.testing.assert_allclose(run.settings.rate_maps.rates, MAPS * ~mask, rtol=1e-6)
    assert "masked bins" in caplog.text
