"""Each case yields rows: what was measured, and the result."""

import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import torch

from benchmarks.counts import one_pass, traffic
from benchmarks.measure import (
    Rows,
    baseline,
    beside,
    command_line,
    in_turns,
    reservoir_microseconds,
    speed_ratio,
    timed_training,
    training_microseconds,
)
from benchmarks.own_models import body, first_compilation, gallery, own_models
from benchmarks.releases import (
    built_in,
    compiled,
    first_start,
    reservoir_engines,
)
from benchmarks.speed import speed
from benchmarks.stand_in_device import host
from torchtdhl.options.resolve import resolve
from torchtdhl.training.scheduling.chunks import worker_count

# Wide enough to need the same kernels as a full layer.
TINY = {"hidden_units": 512, "sessions": 1, "max_time": 1}
_WAYS_ON_CUDA = {
    ", one pass": {},
    ", modules in a graph": {"one_pass": False},
    ", modules": {"one_pass": False, "cuda_graphs": False},
}


def workers(_: str) -> Rows:
    """Separate processes share nothing, so they show what the two cores themselves can give."""
    settings = {"sessions": 12, "agents": 2}
    timed_training(**TINY)
    with ProcessPoolExecutor(2, get_context("spawn")) as processes:
        list(processes.map(training_microseconds, [TINY] * 2))
        one, two = beside(
            partial(training_microseconds, settings),
            partial(timed_training, **settings | {"agents": 4, "workers": 2}),
        )
        first, second = processes.map(training_microseconds, [settings] * 2)
    both_processes = 1 / (1 / first + 1 / second)
    yield "two workers against one", speed_ratio(one, two.microseconds)
    yield "two separate processes against one", speed_ratio(one, both_processes)
    compiled = {"sessions": 4, "agents": 2, "activation": torch.nn.GELU()}
    timed_training(**compiled | {"sessions": 1})
    one, two = in_turns(
        *(partial(training_microseconds, compiled | {"workers": count}) for count in (1, 2)),
        rounds=3,
    )
    yield "two workers against one, with a compiled step", speed_ratio(one, two)


def batched(device: str) -> Rows:
    agents, sessions = (32, 1) if device == "cpu" else (200, 20)
    common = {"engine": "torch", "device": device, "agents": agents}
    timed_training(**common, **TINY)
    limit = {"max_time": 16} if device == "cpu" else {}
    ways = {"": {}} if device == "cpu" else _WAYS_ON_CUDA
    for way, options in ways.items():
        work = partial(timed_training, **common, **limit, **options, sessions=sessions)
        if device != "cpu":
            work(sessions=1, max_time=1.6)
        reference, timing = beside(baseline, work)
        result = speed_ratio(reference, timing.microseconds)
        yield f"torch on {device}{way}, {agents} agents, ReLU", result


def batch_use(device: str) -> Rows:
    """A count of steps, so a small layer with η scaled to learn at the same pace will do."""
    size = {"hidden_units": 512, "learning_rate": 1.6e-4} if device == "cpu" else {}
    timing = timed_training(engine="torch", device=device, agents=32, **size)
    share = timing.steps / (timing.steps + timing.idle_steps)
    yield "batch slots at work over a whole 6pa run, 32 agents", f"{share:.1%}"


def reservoir(device: str) -> Rows:
    weights, rates = (
        torch.randn(8192, 8192, device=device) / 90,
        torch.randn(32, 8192, device=device).tanh(),
    )

    def bare_product() -> float:
        torch.set_num_threads(1)
        times = []
        for product in (lambda: rates @ weights, lambda: weights @ rates.T):
            float(product()[0, 0])
            began = time.perf_counter()
            float([product() for _ in range(8)][-1][0, 0])
            times.append((time.perf_counter() - began) / 8 / 32 * 1e6)
        return min(times)

    for precision in ("float32", "bfloat16"):
        steps = 16 * (64 if device != "cpu" else 12 if precision == "float32" else 3)
        options = {"device": device, "reservoir_precision": precision, "agents": 32}
        work = partial(reservoir_microseconds, timed_training, steps, engine="torch", **options)
        yield (
            f"torch engine, reservoir in {precision}, against the bare float32 product",
            speed_ratio(*beside(bare_product, work)),
        )
    exact = rates @ weights
    error = ((rates.bfloat16() @ weights.bfloat16()).float() - exact).norm() / exact.norm()
    yield "relative RMS error of the bfloat16 product", f"{error:.2%}"


def overhead(device: str) -> Rows:
    """All of the wall time in which the workers were not simulating, idle cores included."""
    timed_training(**TINY)
    run = command_line("6pa", "--device", device)
    lanes = min(8, worker_count(resolve({"task": "6pa"}))) if device == "cpu" else 1
    seconds = run.seconds - run.worker_seconds / lanes
    result = f"{seconds / run.seconds:.0%} ({seconds:.0f} s of {run.seconds:.0f})"
    yield "`make train-6pa`: start-up, logging, figures and storage", result


def memory(device: str) -> Rows:
    """Trials are cut short, which changes no array that outlives a trial."""
    for engine, agents, sessions in (
        ("auto", 20, 10),
        ("auto", 200, 10),
        ("auto", 200, 100),
        ("torch", 200, 1),
    ):
        probe = ("--probes", sessions, "--probe-time=1.6") if engine == "auto" else ()
        options = (
            "--engine",
            engine,
            "--agents",
            agents,
            "--sessions",
            sessions,
            "--max-time=0.2",
            *probe,
        )
        peak = command_line("6pa", "--device", device, *options).peak_bytes
        yield (
            f"peak memory, {engine} engine, {agents} agents × {sessions} sessions",
            f"{peak / 1e9:.2f} GB",
        )
    for agents in (20, 200):
        brief = ("--sessions=10", "--max-time=0.2", "--probes=10", "--probe-time=1.6")
        options = ("--eligibility-time=0.3", "--agents", agents, *brief)
        peak = command_line("6pa", "--device", device, *options).peak_bytes
        yield f"peak memory, a compiled step, {agents} agents × 10 sessions", f"{peak / 1e9:.2f} GB"
    peak = command_line("16pa", "--device", device).peak_bytes
    yield "peak memory, `make train-16pa`", f"{peak / 1e9:.2f} GB"


ON_ANY_DEVICE = (batched, batch_use, reservoir, overhead, memory, traffic, one_pass, host)
CASES = {
    case.__name__: case
    for case in (
        speed,
        first_compilation,
        workers,
        *ON_ANY_DEVICE,
        first_start,
        built_in,
        compiled,
        own_models,
        gallery,
        body,
        reservoir_engines,
    )
}
