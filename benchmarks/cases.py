"""Each case yields rows: what was measured, and the result."""

import os
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from typing import Any

import torch

from benchmarks.counts import one_pass, traffic
from benchmarks.measure import Rows, Timing, baseline, beside, command_line, timed_training
from benchmarks.releases import (
    built_in,
    clipping,
    first_start,
    in_turns,
    paired_ratio,
    reservoir_engines,
)
from benchmarks.stand_in_device import host
from torchtdhl.examples import EligibilityTraceRule
from torchtdhl.options.resolve import resolve
from torchtdhl.scheduling.chunks import worker_count

# Wide enough to need the same kernels as a full layer.
TINY = {"hidden_units": 512, "sessions": 1, "max_time": 1}
_WAYS_ON_CUDA = {
    ", one pass": {},
    ", modules in a graph": {"one_pass": False},
    ", modules": {"one_pass": False, "cuda_graphs": False},
}
FUSED = {
    "ReLU": {},
    "φᴬ(3)": {"activation": "phi_a"},
    "φᴬ(3) with the bump": {"task": "6pa-transient", "sessions": 10},
    **{
        name: {"activation": name, "sessions": 4} for name in ("tanh", "elu", "softplus", "sigmoid")
    },
    **{model: {"model": model} for model in ("classic", "expanded", "linear")},
}


def _speed_up(reference: float, timing: Timing) -> str:
    cost = timing.microseconds
    return f"{reference / cost:.3g}× ({cost:.1f} µs against {reference:.0f})"


def fused(_: str) -> Rows:
    timed_training(**TINY)
    for name, settings in FUSED.items():
        timed_training(**settings | {"sessions": 1, "max_time": 6})
        reference, timing = beside(baseline, partial(timed_training, engine="fused", **settings))
        result = _speed_up(reference, timing)
        yield f"fused, {name}", result


class OwnThreeFactorRule(torch.nn.Module):
    def forward(self, weight: Any, pre: Any, post: Any, td_error: Any) -> None:
        weight += 1e-6 * td_error[:, None, None] * pre[:, :, None] * post[:, None, :]


def _first_runs(cache: str) -> float:
    """The seconds that a new rule adds to a run, once the engine itself is compiled."""
    os.environ["NUMBA_CACHE_DIR"] = cache
    timed_training(**TINY)
    return timed_training(**TINY, actor_rule=EligibilityTraceRule()).seconds


def own_modules(_: str) -> Rows:
    trace, few = {"actor_rule": EligibilityTraceRule()}, {"sessions": 6}
    for name, usual, modules in (
        (
            "`torch.nn.GELU()`, against tanh",
            {"activation": "tanh", "sessions": 3},
            {"activation": torch.nn.GELU()},
        ),
        (
            "the paper's actor rule, written by a user",
            few,
            {"actor_rule": OwnThreeFactorRule()},
        ),
        ("`EligibilityTraceRule`, 1024 units", {"hidden_units": 1024, "sessions": 20}, trace),
        ("`EligibilityTraceRule`", few, trace),
    ):
        timed_training(**usual | modules | TINY)
        reference, timing = beside(
            partial(_cost, usual), partial(timed_training, **usual | modules)
        )
        yield f"fused, {name}", _times(timing, reference)
    with (
        tempfile.TemporaryDirectory() as cache,
        ProcessPoolExecutor(1, get_context("spawn")) as fresh,
    ):
        yield (
            "first compilation of that rule",
            f"{fresh.submit(_first_runs, cache).result():.0f} s",
        )


def one_shot(_: str) -> Rows:
    for share in (1, 0.5):
        options = {"model": "one_shot", "navigation_share": share}
        timed_training(**TINY, **options)
        reference, timing = beside(
            partial(_cost, {"sessions": 6}), partial(timed_training, sessions=20, **options)
        )
        yield (
            f"fused, one_shot at β = {share}, against ReLU",
            _times(timing, reference),
        )


def sequential(_: str) -> Rows:
    """On six pairs. The actor-critic has the same layer, and the built-in rule."""
    rates = {"acetylcholine_rate": 1e-4, "dopamine_rate": 0.002, "weight_limit": 0.002}
    for name, layer, usual in (
        ("no hidden layer", {"sessions": 40}, {"model": "classic"}),
        ("2048 φᴬ(3) units", {"sessions": 20, "hidden_units": 2048, "activation": "phi_a"}, {}),
        ("φᴬ(3)", {"sessions": 10, "hidden_units": 8192, "activation": "phi_a"}, {}),
        ("ReLU", {"sessions": 4, "hidden_units": 8192}, {}),
    ):
        pair = ({"model": "sequential", **rates, **layer}, usual | layer)
        for settings in pair:
            timed_training(**settings | {"sessions": 1, "max_time": 1})
        costs = in_turns(*(partial(_cost, settings) for settings in pair), rounds=5)
        yield f"fused, sequential, {name}, against the same layer", paired_ratio(*costs)


def _times(timing: Timing, reference: float) -> str:
    cost = timing.microseconds
    return f"{cost / reference:.2f}× ({cost:.1f} µs against {reference:.1f})"


def width(_: str) -> Rows:
    """With η scaled, so that both learn at the same pace."""
    timed_training(**TINY)
    usual, wide = beside(
        partial(_cost, {"sessions": 4}),
        partial(timed_training, sessions=4, hidden_units=81920, learning_rate=1e-6),
    )
    yield "fused, ReLU with 81,920 units, against 8192", _times(wide, usual)


def _cost(settings: dict[str, Any]) -> float:
    return timed_training(**settings).microseconds


def workers(_: str) -> Rows:
    """Separate processes share nothing, so they show what the two cores themselves can give."""
    settings = {"sessions": 12, "agents": 2}
    timed_training(**TINY)
    with ProcessPoolExecutor(2, get_context("spawn")) as processes:
        list(processes.map(_cost, [TINY] * 2))
        one, two = beside(
            partial(_cost, settings),
            partial(timed_training, **settings | {"agents": 4, "workers": 2}),
        )
        apart = sum(one / cost for cost in processes.map(_cost, [settings] * 2))
    yield "two workers against one", f"{one / two.microseconds:.2f}×"
    yield "two separate processes against one", f"{apart:.2f}×"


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
        result = _speed_up(reference, timing)
        yield f"torch on {device}{way}, {agents} agents, ReLU", result


def batch_use(device: str) -> Rows:
    """A count of steps, so a small layer with η scaled to learn at the same pace will do."""
    size = {"hidden_units": 512, "learning_rate": 1.6e-4} if device == "cpu" else {}
    timing = timed_training(engine="torch", device=device, agents=32, **size)
    share = timing.steps / (timing.steps + timing.idle_steps)
    yield "batch slots at work over a whole 6pa run, 32 agents", f"{share:.1%}"


def _reservoir_step(steps: int, **settings: Any) -> float:
    """Runs of two lengths: their difference leaves out drawing the weights."""
    work = partial(
        timed_training,
        model="reservoir",
        stages=[{"name": "bench", "sessions": 1, "repeats": 1, "goals": [{"cue": 1, "site": 0}]}],
        hidden_units=8192,
        learning_rate=1e-5,
        goal_radius=1e-6,
        **settings,
    )
    work(max_time=0.1, hidden_units=64)
    short, long = work(max_time=1.6), work(max_time=1.6 + steps / 10)
    return (long.seconds - short.seconds) / (long.steps - short.steps) * 1e6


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
        reference, cost = beside(bare_product, partial(_reservoir_step, steps, **options))
        result = f"{cost / reference:.2f}× ({cost:.0f} µs against {reference:.0f})"
        yield (
            f"reservoir in {precision}, against the bare float32 product",
            result,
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
    peak = command_line("16pa", "--device", device).peak_bytes
    yield "peak memory, `make train-16pa`", f"{peak / 1e9:.2f} GB"


ON_ANY_DEVICE = (batched, batch_use, reservoir, overhead, memory, traffic, one_pass, host)
CASES = {
    case.__name__: case
    for case in (
        built_in,
        clipping,
        reservoir_engines,
        first_start,
        fused,
        width,
        own_modules,
        one_shot,
        sequential,
        workers,
        *ON_ANY_DEVICE,
    )
}
