"""The choice of device, on simulated cards."""

from dataclasses import replace

import pytest
import torch
from helpers import cli, train, trials_bytes

import torchtdhl
from torchtdhl import InputError
from torchtdhl.engines.fused.engine import FusedEngine
from torchtdhl.experiments.train import settings_for_resume
from torchtdhl.options.resolve import resolve
from torchtdhl.scheduling import chunks, timing
from torchtdhl.scheduling.chunks import chunk_size
from torchtdhl.scheduling.gpus import missing_kernels
from torchtdhl.scheduling.placement import choose_engine


@pytest.fixture
def cards(monkeypatch, tmp_path):
    """Install cards of given capabilities. A GPU is slow to start, and fast for many agents."""
    timed = []

    def measure(settings, parts, agents, threads):
        timed.append(settings.device)
        return (
            timing.Speed(1, 8e-5) if settings.device == "cpu" else timing.Speed(30, 8e-5 / agents)
        )

    def install(*capabilities, built=("sm_75", "sm_80", "sm_90", "compute_90")):
        for name, function in {
            "is_available": lambda: True,
            "device_count": lambda: len(capabilities),
            "get_arch_list": lambda: list(built),
            "get_device_capability": capabilities.__getitem__,
            "get_device_name": lambda _: "Card",
            "mem_get_info": lambda _: (24e9, 24e9),
        }.items():
            monkeypatch.setattr(torch.cuda, name, function)
        return timed

    monkeypatch.setattr(timing, "measure_speed", measure)
    monkeypatch.setattr(timing, "speeds_file", lambda: tmp_path / "speeds.json")
    monkeypatch.setattr(chunks, "usable_cores", lambda: 8)
    monkeypatch.setattr(chunks, "usable_memory", lambda: 64_000_000_000)
    return install


def six_pairs(**options):
    return resolve({"task": "6pa", "tensorboard": False, **options})


@pytest.mark.parametrize(
    ("card", "runs"),
    [((6, 1), False), ((7, 0), False), ((7, 5), True), ((8, 9), True), ((12, 0), True)],
)
def test_which_cards_have_kernels(card, runs, cards):
    cards(card)
    assert (missing_kernels(0) is None) == runs


def test_a_card_without_kernels_is_left_out_or_refused(cards, caplog):
    cards((7, 0))
    assert choose_engine(six_pairs(agents=200)).device == "cpu"
    assert "no kernels for cuda:0" in caplog.text
    with pytest.raises(InputError, match="install a PyTorch build for CUDA 12"):
        choose_engine(six_pairs(device="cuda"))


def test_auto_takes_the_gpu_only_where_it_wins_and_times_once(cards, tmp_path):
    timed, said = cards((8, 9)), []
    for _ in range(2):
        assert choose_engine(six_pairs(agents=8), say=said.append).engine == "fused"
        assert choose_engine(six_pairs(agents=200)).device == "cuda"
        assert choose_engine(six_pairs(agents=200, model="classic")).device == "cpu"
    assert sorted(timed) == ["cpu", "cuda:0", "cuda:0"]
    assert "8 agents would take roughly" in said[0]
    (tmp_path / "speeds.json").write_text('{"cut off')
    assert choose_engine(six_pairs(agents=200)).device == "cuda"


def test_all_usable_cards_get_work(cards):
    cards((8, 9), (7, 0), (9, 0))
    assert chunk_size(choose_engine(six_pairs(agents=200, device="cuda"))) == 100
    assert chunk_size(choose_engine(six_pairs(agents=8, device="cuda"))) == 8
    assert chunk_size(choose_engine(six_pairs(agents=200, device="cuda:2"))) == 200


def test_a_cuda_run_goes_on_in_the_fused_engine(tmp_path, monkeypatch):
    run = train(tmp_path / "run")
    config, whole = run.path / "config.toml", trials_bytes(run)
    text = config.read_text("utf-8").replace('engine = "fused"', 'engine = "torch"')
    config.write_text(text.replace('device = "cpu"', 'device = "cuda"'), "utf-8")
    for path in (run.path / "summary.json", run.path / "agents" / "agent-00001.safetensors"):
        path.unlink()
    used, go = [], FusedEngine.run
    monkeypatch.setattr(FusedEngine, "run", lambda *given: used.append(1) or go(*given))
    assert trials_bytes(torchtdhl.resume(run.path, device="cpu", quiet=True)) == whole
    assert used
    chosen = replace(run.settings, engine="torch")
    assert settings_for_resume(chosen, {"device": "cpu"}, {}, False, True).engine == "torch"


def test_the_doctor_reports_health_and_faults(capsys, monkeypatch, tmp_path):
    from torchtdhl.experiments import doctor

    monkeypatch.setattr(doctor, "speeds_file", lambda: tmp_path / "speeds.json")
    monkeypatch.setattr(timing, "_SECONDS", 0)
    assert cli("doctor") == 0
    report = capsys.readouterr().out
    assert "fused engine on cpu: follows the modules" in report
    assert "auto, for 6pa with 200 agents" in report
    monkeypatch.setattr(doctor, "_TOLERANCE", 0)
    assert cli("doctor") == 1
    assert "FAILED" in capsys.readouterr().out
