import os
import subprocess
import sys

import pytest
from helpers import stage, train
from tensorboard.backend.event_processing.event_multiplexer import EventMultiplexer


def test_tensorboard_reads_one_run(tmp_path):
    run = train(
        tmp_path / "run", stages=[stage(sessions=2, probes=2)], tensorboard=True, figures=True
    )
    board = EventMultiplexer(size_guidance={"histograms": 0}).AddRunsFromDirectory(str(tmp_path))
    board.Reload()
    assert list(board.Runs()) == ["run"]
    (point,) = board.Scalars("run", "latency/mean_s")
    assert (point.step, point.value) == (1, pytest.approx(run.trials["latency_s"].mean()))
    assert sorted(board.Runs()["run"]["images"]) == [
        "images/trajectories",
        "images/value-and-policy/cue-01",
        "images/value-and-policy/cue-02",
    ]
    first, last = board.Histograms("run", "weights_of_agent_0/actor")
    weight, shown = run.weights(0)["actor.weight"], last.histogram_value
    assert (first.step, last.step) == (1, 2)
    assert (shown.min, shown.max, sum(shown.bucket)) == (weight.min(), weight.max(), weight.size)
    assert board.PluginRunToTagToContent("hparams")["run"]
    assert board.PluginRunToTagToContent("text")["run"]


@pytest.mark.thorough
def test_a_broken_tensorboard_stops_only_the_runs_that_need_it(tmp_path):
    (tmp_path / "tensorboard.py").write_text("raise TypeError('Descriptors cannot be created')")
    script = """
from helpers import cli
small = "train 1pa --agents 1 --sessions 1 --max-time 1 --no-figures".split()
assert cli(*small, "--out", "refused") == 2
assert cli(*small, "--out", "run", "--no-tensorboard") == 0
assert cli("plot", "run") == 0
"""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    options = {"cwd": tmp_path, "env": environment, "capture_output": True, "text": True}
    result = subprocess.run([sys.executable, "-c", script], **options)
    assert result.returncode == 0, result.stderr
    assert "--no-tensorboard" in result.stderr
    assert not (tmp_path / "refused").exists()


def test_a_log_gets_lines_of_progress(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("torchtdhl.training.monitor.progress._FIRST_LINE_S", 0)
    train(tmp_path / "quiet")
    assert not capsys.readouterr().err
    train(tmp_path / "told", quiet=False)
    assert " of 24 trials (" in capsys.readouterr().err
