import pytest
from helpers import stage, train
from tensorboard.backend.event_processing.event_multiplexer import EventMultiplexer


def test_tensorboard_reads_one_run(tmp_path):
    run = train(
        tmp_path / "run", stages=[stage(sessions=2, probes=2)], tensorboard=True, figures=True
    )
    board = EventMultiplexer().AddRunsFromDirectory(str(tmp_path))
    board.Reload()
    assert list(board.Runs()) == ["run"]
    (point,) = board.Scalars("run", "latency/mean_s")
    assert (point.step, point.value) == (1, pytest.approx(run.trials["latency_s"].mean()))
    assert sorted(board.Runs()["run"]["images"]) == [
        "images/trajectories",
        "images/value-and-policy",
    ]
    assert board.PluginRunToTagToContent("hparams")["run"]
    assert board.PluginRunToTagToContent("text")["run"]
