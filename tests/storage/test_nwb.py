import numpy as np
import pytest
from helpers import cli


def test_nwb_validates_and_reads_back(small_run, tmp_path, capsys):
    import pynwb
    from nwbinspector import Importance, inspect_nwbfile

    assert cli("export", small_run.path, "--out", tmp_path) == 0
    assert cli("export", small_run.path, "--out", tmp_path) == 2
    assert "resume" not in capsys.readouterr().err
    path = tmp_path / "agent-00001.nwb"
    assert pynwb.validate(path=str(path)) == []
    assert not list(inspect_nwbfile(path, importance_threshold=Importance.CRITICAL))
    with pynwb.NWBHDF5IO(path) as reader:
        file, steps = reader.read(), small_run.probe_steps(1)
        trials, behaviour = file.trials.to_dataframe(), file.processing["behavior"]
        assert "SIMULATED" in file.session_description
        assert file.subject.species is None
        for column, expected in small_run.trials.query("agent == 1").drop(columns="agent").items():
            np.testing.assert_array_equal(trials[column], expected)
        np.testing.assert_array_equal(behaviour["Position"]["position"].data, steps[["x", "y"]])
        for name in ("value", "td_error"):
            np.testing.assert_array_equal(behaviour[name].data, steps[name])
        first_probe = trials[trials["probe"] == 1].iloc[0]
        assert behaviour["value"].timestamps[29] == pytest.approx(first_probe["stop_time"])
