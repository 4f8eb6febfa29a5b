import numpy as np
import pandas as pd
import pytest
from helpers import cli, stage, train

import torchtdhl

MODEL = {
    "hidden_units": 96,
    "goal_radius": 0.3,
    "learning_rate": 1e-3,
    "max_time": 8,
    "probe_time": 2,
}
STAGES = [
    stage(sessions=3, record=[1, 2], probes=3),
    stage(
        "guided", after="train", record=1, guide=True, remap=True, settings={"goal_radius": 0.01}
    ),
]


def save_as_tracks(run, agent, folder):
    """Recording stops on arrival, or where the animal is picked up."""
    folder.mkdir()
    steps, rows = run.steps(agent), []
    for trial in run.trials[run.trials["agent"] == agent].itertuples():
        trial_steps = steps.query(
            "stage == @trial.stage and session == @trial.session and trial == @trial.trial"
        )
        path = np.vstack([(0, trial.start_x, trial.start_y), trial_steps[["time_s", "x", "y"]]])
        path = path if trial.probe else path[: round(trial.latency_s / 0.1) + 1]
        if trial.guided:
            path[-1, 1:] = path[-2, 1:]
        name = f"{999 - trial.Index}.csv"
        pd.DataFrame(path + np.array([50, 0, 0]), columns=["time", "x", "y"]).to_csv(
            folder / name, index=False
        )
        rows.append((name, "$rat$", trial.stage, trial.session, trial.trial, trial.cue))
    sheet = pd.DataFrame(rows, columns=["file", "animal", "stage", "session", "trial", "cue"])
    sheet.to_csv(folder / "sheet.csv", index=False)
    return steps


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"td_scheme": "backward"},
        {"transient_cue": True, "cue_duration": 0.5, "bump": False, "threshold": 0.1},
    ],
)
def test_an_agents_own_paths_give_back_its_td_error(options, tmp_path):
    options = MODEL | options | {"stages": STAGES}
    run = train(tmp_path / "run", small=False, agents=2, **options)
    steps = save_as_tracks(run, 1, tmp_path / "tracks")
    sheet = tmp_path / "tracks" / "sheet.csv"
    table = torchtdhl.replay(sheet.parent, "6pa", sheet=sheet, agent=1, quiet=True, **options)
    table = table[table["time_s"] > 50]
    np.testing.assert_allclose(table["time_s"] - 50, steps["time_s"], atol=1e-6)
    np.testing.assert_allclose(table["reward"], steps["reward"], atol=1e-5)
    # With the same labels the critic's noise is the same too.
    assert np.abs(table["td_error"].to_numpy() - steps["td_error"]).max() < 0.005
    assert np.abs(table["value"].to_numpy() - steps["value"]).max() < 0.001
    assert steps["value"].max() > 0.05


def test_commands_replay_compare_and_export(tmp_path):
    run = train(tmp_path / "run", small=False, agents=2, stages=STAGES, **MODEL)
    save_as_tracks(run, 0, tmp_path / "tracks")
    tracks = [tmp_path / "tracks", "--sheet", tmp_path / "tracks" / "sheet.csv"]
    tracks += ["--task", run.path / "config.toml"]
    assert cli("replay", *tracks, "--dt", 0.05, "--out", tmp_path / "replay.parquet") == 0
    replayed = pd.read_parquet(tmp_path / "replay.parquet")
    assert replayed.groupby("source")["time_s"].diff().dropna().round(6).eq(0.1).all()
    assert cli("compare", run.path, *tracks, "--out", tmp_path / "both.png") == 0
    assert (tmp_path / "both.png").read_bytes().startswith(b"\x89PNG")
    for kind, read in (("csv", pd.read_csv), ("parquet", pd.read_parquet)):
        assert cli("export", run.path, "--format", kind) == 0
        found = read(run.path / kind / f"steps-00001.{kind}")
        pd.testing.assert_frame_equal(found, run.steps(1), check_dtype=False)
        assert cli("export", run.path, "--format", kind) == 2
