"""The choice of device, on simulated cards."""

import threading
from collections import Counter
from dataclasses import replace
from types import SimpleNamespace

import pytest
import torch
from distributed import Client
from helpers import stage, train, trials_bytes

import torchtdhl
from torchtdhl import InputError
from torchtdhl.engines.fused.engine import FusedEngine
from torchtdhl.engines.records import AgentRecord
from torchtdhl.options.resolve import resolve
from torchtdhl.training.resume import settings_for_resume
from torchtdhl.training.scheduling import chunks, cluster, timing
from torchtdhl.training.scheduling.chunks import chunk_size
from torchtdhl.training.scheduling.gpus import missing_kernels
from torchtdhl.training.scheduling.jobs import Hooks, Job
from torchtdhl.training.scheduling.placement import choose_engine
from torchtdhl.training.scheduling.pools import local_pool
from torchtdhl.world.world import World


@pytest.fixture
def cards(monkeypatch, tmp_path):
    """Install cards of given capabilities. A GPU is slow to start, and fast for many agents."""
    timed = []

    def measure(settings, parts, agents, threads, jobs=1):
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


MEASURE_SPEED = timing.measure_speed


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
    assert said[0].startswith("Timing the torch engine on cuda:0")
    assert said[1].startswith("Timing the fused engine on cpu")
    assert ["8 agents would take roughly" in line for line in said[2:]] == [True, True]
    (tmp_path / "speeds.json").write_text('{"cut off')
    assert choose_engine(six_pairs(agents=200)).device == "cuda"


def test_all_usable_cards_get_work(cards):
    cards((8, 9), (7, 0), (9, 0))
    assert chunk_size(choose_engine(six_pairs(agents=200, device="cuda"))) == 100
    assert chunk_size(choose_engine(six_pairs(agents=8, device="cuda"))) == 8
    assert chunk_size(choose_engine(six_pairs(agents=200, device="cuda:2"))) == 200


def test_a_cold_compilation_is_not_part_of_a_timing(monkeypatch):
    """The clock is simulated: only the first job's start takes any time to speak of."""
    now, jobs = [0.0], []

    class Job:
        def __init__(self, settings, records, parts):
            jobs.append(settings)

        def run(self, device, hooks):
            now[0] += 60 if len(jobs) == 1 else 1
            while not hooks.stop():
                now[0] += 0.1
                hooks.on_trial()

    monkeypatch.setattr(timing, "Job", Job)
    monkeypatch.setattr(timing, "time", SimpleNamespace(perf_counter=lambda: now[0]))
    speed = timing.measure_speed(six_pairs(engine="fused", device="cpu"), {}, 1, threads=1)
    assert speed == pytest.approx((1.1, 0.1 / 320))


def test_cores_that_share_a_dense_reservoirs_bandwidth_are_timed_together(cards, monkeypatch):
    cards((8, 9))
    side_by_side = {}

    def measure(settings, parts, agents, threads, jobs):
        side_by_side[settings.model] = jobs
        return timing.Speed(1, 1)

    monkeypatch.setattr(timing, "measure_speed", measure)
    for model in ("nonlinear", "reservoir"):
        settings = six_pairs(model=model, agents=200, engine="fused", device="cpu", workers=4)
        timing.expected_seconds(settings, {})
    assert side_by_side == {"nonlinear": 1, "reservoir": 4}


def test_a_gpu_is_timed_with_the_threads_and_shapes_of_the_run(cards, monkeypatch):
    """PyTorch would compile again for another count of threads, or another shape."""
    cards((8, 9))
    monkeypatch.setattr(timing, "measure_speed", MEASURE_SPEED)
    seen = []

    def look(job, device, hooks):
        world = World(len(job.records), job.settings)
        shapes = {name: values.shape for name, values in world.named_buffers()}
        seen.append((torch.get_num_threads(), world.guides, shapes))
        raise RuntimeError

    monkeypatch.setattr(Job, "run", look)
    wall = {"walls": [{"from": [-0.1, -0.5], "to": [0.1, -0.5]}]}
    stages = [stage(), stage("later", guide=True, **wall)]
    settings = six_pairs(engine="torch", device="cuda", stages=stages)
    with pytest.raises(RuntimeError):
        timing.expected_seconds(settings, {})
    with pytest.raises(RuntimeError), local_pool(settings) as pool:
        pool.submit(Job(settings, [AgentRecord(agent) for agent in range(8)]), Hooks()).result()
    assert seen[0] == seen[1]


@pytest.mark.parametrize(("workers", "threads"), [(1, 3), (3, 1)])
@pytest.mark.parametrize("device", ["auto", "cuda"])
def test_jobs_on_a_cluster_spread_over_its_gpus(device, workers, threads, cards, monkeypatch):
    cards((8, 9), (8, 9), (8, 9))
    together = threading.Barrier(3, timeout=30)

    def name_the_device(job, device, hooks):
        together.wait()
        return device

    monkeypatch.setattr(Job, "run", name_the_device)
    if workers > 1:
        # Workers in processes of their own cannot see each other's jobs.
        monkeypatch.setattr(cluster, "_jobs_on_gpu", NeverCounts())
    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=workers, threads_per_worker=threads, processes=False, **local) as client:
        pool = cluster.ClusterPool(client)
        pool.capacity()
        job = Job(six_pairs(engine="torch", device=device), [])
        outcomes = [pool.submit(job, Hooks()) for _ in range(3)]
        assert sorted(each.result() for each in outcomes) == ["cuda:0", "cuda:1", "cuda:2"]


class NeverCounts(Counter):
    def __setitem__(self, gpu, jobs):
        """Every GPU stays at 0."""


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
