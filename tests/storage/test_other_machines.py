"""Other file systems, other operating systems, and another C library's last bit."""

import errno
import json
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch
from helpers import train, trials_bytes

import torchtdhl
from torchtdhl import InputError
from torchtdhl.circuit import reservoir
from torchtdhl.storage.folders import claim


def test_runs_of_the_same_second_get_folders_of_their_own(tmp_path, monkeypatch):
    with ThreadPoolExecutor(8) as pool:
        assert len(set(pool.map(claim, [tmp_path / "dated"] * 40))) == 40
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("time.strftime", lambda *_: "now")
    (tmp_path / "runs" / "6pa-nonlinear-now").mkdir(parents=True)
    assert train(None).path.name == "6pa-nonlinear-now-2"


@pytest.mark.thorough_after(1)
@pytest.mark.parametrize("name", ["trials.csv", "summary.json", "latency.png"])
def test_a_file_that_is_open_elsewhere_is_written_later(name, tmp_path, monkeypatch, caplog):
    whole, replace = train(tmp_path / "whole"), Path.replace

    def as_on_windows(source, target):
        if target.name == name:
            raise PermissionError(errno.EACCES, "Access is denied")
        return replace(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", as_on_windows)
        run = train(tmp_path / "run", figures=True, quiet=False)
    assert run.finished
    assert len(run.trials) == len(whole.trials)
    assert f"{name}: it is open in another program" in caplog.text
    assert "damaged" not in caplog.text
    assert trials_bytes(torchtdhl.resume(run.path, quiet=True)) == trials_bytes(whole)
    assert json.loads((run.path / "summary.json").read_text()).keys() == whole.summary.keys()
    assert (run.path / "figures" / "latency.png").exists()


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_file_system_without_locks_gets_a_warning(code, tmp_path, monkeypatch, caplog):
    def unsupported(*_):
        raise OSError(code, "not supported")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", unsupported)
    assert train(tmp_path).finished
    assert caplog.text.count("has no locks") == 1


@pytest.mark.thorough
def test_a_reservoir_is_recognised_through_rounding_only(tmp_path, monkeypatch):
    options = {"model": "reservoir", "engine": "fused", "max_time": 1}
    run, draw = train(tmp_path / "run", **options), reservoir.drawn_bands

    def drawn_with(change):
        def changed(*arguments):
            out = torch.cat(list(draw(*arguments)))
            change(out)
            return out.split(reservoir.ROWS_AT_ONCE)

        monkeypatch.setattr(reservoir, "drawn_bands", changed)

    exact = run.agent().hidden.recurrent
    drawn_with(lambda out: out.copy_(out.nextafter(torch.tensor(9.0))))
    assert not (run.agent().hidden.recurrent == exact).any()
    for change in (lambda out: out[3, 5].add_(0.01), lambda out: out.copy_(out.T.clone())):
        drawn_with(change)
        with pytest.raises(InputError, match="checksum"):
            run.agent()
