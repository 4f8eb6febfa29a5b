"""The report of `make check-gpu`, with the CPU standing in for the card."""

from functools import partial
from pathlib import Path

import pytest

from benchmarks import check_gpu
from benchmarks.check_gpu import Section, learning, speed, write_report

TINY = {"agents": 2, "hidden_units": 64}


def test_a_report_goes_on_after_a_fault_and_hides_private_paths(tmp_path, monkeypatch):
    def crash(gpu):
        raise RuntimeError(f"CUDA error in {Path.home() / 'model.py'}")

    untrained = partial(learning, sessions=2, probes=[2], max_time=2, probe_time=1, **TINY)
    monkeypatch.setattr(check_gpu, "CHECKS", {"A": crash, "B": untrained, "C": speed})
    monkeypatch.setattr(check_gpu, "TIMED", {"tiny": TINY | {"sessions": 1, "max_time": 2}})
    assert not write_report(tmp_path / "report.md", "cpu")
    report = (tmp_path / "report.md").read_text("utf-8")
    assert "## A: FAILED\n\nRuntimeError: CUDA error in ~/model.py" in report
    assert "## B: FAILED\n\nOn cpu, 2 agents took" in report
    assert report.strip().endswith("× |")
    with pytest.raises(FileExistsError):
        write_report(tmp_path / "report.md", "cpu")


def test_without_a_gpu_the_report_says_so(tmp_path, monkeypatch):
    checks = {"Tests": check_gpu.cuda_tests, "Other": lambda gpu: Section("passed", "")}
    monkeypatch.setattr(check_gpu, "CHECKS", checks)
    assert write_report(tmp_path / "report.md", None)
    report = (tmp_path / "report.md").read_text("utf-8")
    assert "**No GPU was used**" in report
    assert "## Tests: not run" in report
