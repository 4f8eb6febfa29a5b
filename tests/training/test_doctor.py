"""What `torchtdhl doctor` says, on this machine and on simulated ones."""

from types import SimpleNamespace

import pytest
import torch
from helpers import cli

from torchtdhl.engines.batched import trust
from torchtdhl.training import doctor
from torchtdhl.training.scheduling import gpus, timing


@pytest.fixture(autouse=True)
def _brief_timings(monkeypatch, tmp_path):
    for module in (doctor, timing):
        monkeypatch.setattr(module, "speeds_file", lambda: tmp_path / "speeds.json")
    monkeypatch.setattr(timing, "_SECONDS", 0)


def test_the_doctor_reports_health_and_faults(capsys, monkeypatch):
    assert cli("doctor") == 0
    report = capsys.readouterr().out
    assert "fused engine on cpu: follows the modules" in report
    assert "auto, for 6pa with 200 agents" in report
    monkeypatch.setattr(doctor, "_TOLERANCE", 0)
    assert cli("doctor") == 1
    assert "FAILED" in capsys.readouterr().out


@pytest.fixture
def no_gpu(monkeypatch, tmp_path):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.backends.cuda, "is_built", lambda: False)
    monkeypatch.setattr(gpus, "_PCI_DEVICES", tmp_path)
    monkeypatch.setattr(doctor, "_check_and_time", lambda settings: "not checked here")


@pytest.mark.usefixtures("no_gpu")
def test_a_cuda_build_without_a_driver_or_headers_is_not_called_well(capsys, monkeypatch, tmp_path):
    def init():
        raise RuntimeError("Found no NVIDIA driver on your system.\nPlease check that")

    monkeypatch.setattr(torch.backends.cuda, "is_built", lambda: True)
    monkeypatch.setattr(torch.cuda, "init", init)
    monkeypatch.setattr(trust, "find_spec", lambda name: name)
    monkeypatch.setattr(trust.sysconfig, "get_paths", lambda _: {"include": str(tmp_path)})
    monkeypatch.setenv("CC", "cc")
    assert cli("doctor") == 0
    report = capsys.readouterr().out
    assert "CUDA says: Found no NVIDIA driver on your system. Please check" in report
    assert "no Python.h" in report
    assert report.endswith("A GPU cannot be used: see above.\n")
    assert cli("train", "6pa", "--device", "cuda", "--out", tmp_path / "run") == 2
    assert "Found no NVIDIA driver" in capsys.readouterr().err


@pytest.mark.usefixtures("no_gpu")
def test_a_card_beside_a_cpu_build_is_pointed_out(capsys, tmp_path):
    doctor.doctor()
    assert capsys.readouterr().out.endswith("All is well.\n")
    card = tmp_path / "0000-01-00.0"
    card.mkdir()
    (card / "vendor").write_text("0x10de\n")
    (card / "class").write_text("0x030200\n")
    doctor.doctor()
    report = capsys.readouterr().out
    assert "has an NVIDIA card (this PyTorch is a CPU build)" in report
    assert "All is well" not in report


def test_a_fast_path_that_is_off_on_a_gpu_is_a_fault_unless_code_was_edited():
    def engine(why_no_graph, edit=None):
        return SimpleNamespace(
            why_not_one_pass=None,
            run_block=SimpleNamespace(why_no_graph=why_no_graph),
            simulation=SimpleNamespace(first_change=lambda: edit),
        )

    assert "a CUDA graph was captured" in doctor._fast_paths_on_gpu(engine(None))
    with pytest.raises(doctor._Fault, match="no CUDA graph was captured, as its capture failed"):
        doctor._fast_paths_on_gpu(engine("its capture failed"))
    assert "no CUDA graph" in doctor._fast_paths_on_gpu(engine("of a hook", edit="an edit"))
