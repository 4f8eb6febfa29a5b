"""What a GPU would be asked to do, counted without one."""

import re
import tempfile
import time
from contextlib import suppress
from typing import Any
from unittest import mock

import numpy as np
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchtdhl
from benchmarks.measure import Rows
from torchtdhl.engines.batched.engine import TorchEngine
from torchtdhl.engines.batched.one_pass import OnePassSimulation
from torchtdhl.engines.batched.simulation import BLOCK_STEPS, Simulation
from torchtdhl.engines.batched.trust import missing_tool
from torchtdhl.engines.learner import Learner
from torchtdhl.engines.noise import torch_noise
from torchtdhl.models.build import build_agent
from torchtdhl.options.resolve import resolve
from torchtdhl.records import AgentRecord
from torchtdhl.world.protocol import Schedule

QUIET = {"quiet": True, "figures": False, "tensorboard": False, "device": "cpu", "agents": 1}


class _Traffic(TorchDispatchMode):
    """Counts operators that are not views, and the bytes of their inputs and outputs."""

    launches = bytes = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if not func.is_view:
            self.launches += 1
            tensors = (
                leaf for leaf in tree_leaves((args, result)) if isinstance(leaf, torch.Tensor)
            )
            self.bytes += sum(tensor.nbytes for tensor in tensors)
        return result


def traffic(_: str) -> Rows:
    for task, model in (
        ("6pa", "nonlinear"),
        ("6pa-transient", "nonlinear"),
        ("6pa-transient", "reservoir"),
    ):
        settings = resolve({"task": task, "model": model})
        simulation = Simulation(settings, build_agent(settings, range(32))).to("meta")
        with _Traffic() as counted:
            simulation(simulation.noise[:, 0])
        result = f"{counted.launches} operators, {counted.bytes / 32e6:.1f} MB per agent"
        yield f"one torch step of 32 agents, {task}, {model}", result


def _generated_launches(function: Any, simulation: OnePassSimulation) -> int:
    """Inductor generates its Triton code, which is read here and not run."""
    from torch._inductor import config, utils

    def generate() -> None:
        # What stands in for the code returns a value, where this step has none.
        with suppress(AssertionError):
            function(simulation)

    no_driver = mock.patch("torch.utils._triton.triton_hash_with_backend", return_value="none")
    with config.patch(cpu_backend="triton", fx_graph_cache=False), no_driver, torch.no_grad():
        code, *_ = utils.get_code(generate)
    calls = code.partition("def call(")[2].partition("def get_args")[0]
    return len(re.findall(r"^[^#\n]*(\.run\(|extern_kernels\.|torch\.ops\.aten\.)", calls, re.M))


def one_pass(_: str) -> Rows:
    if fault := missing_tool():
        yield "one-pass step", f"not counted, as {fault}"
        return
    settings = resolve({"task": "6pa"})
    simulation = OnePassSimulation(settings, build_agent(settings, range(32)))
    light, first = (
        _generated_launches(f, simulation) for f in (simulation._finish_step, simulation._sense)
    )
    # A block also resets three buffers, and flushes.
    launches = 1 + light + (first + 4) / BLOCK_STEPS
    yield "one-pass step of 6pa: launches", f"{launches:.1f}"

    with tempfile.TemporaryDirectory() as out:
        run = torchtdhl.train("6pa", out=out, sessions=10, **QUIET)
        activity = torchtdhl.analysis.record_probe(run).activity
    firing, inputs = activity["hidden"] != 0, np.count_nonzero(activity["senses"], axis=1).mean()
    row = 4 * settings.actor_units
    written, read = firing.sum(axis=1).mean(), (firing[2:] | firing[:-2]).sum(axis=1).mean()
    # Four vectors over the units are read and three written.
    vectors, sums = 4 * settings.features, 2 * simulation.partials[0].nbytes
    step = 2 * inputs * settings.features + row * (read + written) + 7 * vectors + sums
    flush = 2 * row * written + 3 * vectors
    megabytes = (step + flush / BLOCK_STEPS) / 1e6
    yield "one-pass step of 6pa: memory traffic per agent", f"{megabytes:.2f} MB"


def host(_: str) -> Rows:
    """A stand-in for the device ends each trial when a real agent's did, and is not timed."""
    with tempfile.TemporaryDirectory() as out:
        trials = torchtdhl.train("6pa", out=out, **QUIET).trials
    lengths = trials["steps"][trials["session"] % 5 == 0].to_numpy()
    settings = resolve({"task": "6pa", "sessions": 20, "hidden_units": 8, "tensorboard": False})
    learners = [Learner(AgentRecord(agent), Schedule(settings, agent)) for agent in range(200)]
    drawn = torch_noise(0, torch.device("cpu"))

    def one_draw(*trial: Any) -> Any:
        stream = drawn(*trial)
        return lambda out: stream(out[0, :1])

    torch.set_num_threads(1)
    engine = TorchEngine(settings, build_agent(settings, range(200)), learners, one_draw)
    simulation, times, rng = engine.simulation, [], np.random.default_rng(0)
    simulation.shrinks = False
    steps, ticks, ends = simulation.world.steps.numpy(), simulation.ticks.numpy(), np.zeros(200)

    def device() -> None:
        began = time.perf_counter()
        ends[steps == 0] = rng.choice(lengths, np.count_nonzero(steps == 0))
        ticks[:, :, -1] = steps[:, None] + np.arange(1, BLOCK_STEPS + 1) < ends[:, None]
        steps[:] += BLOCK_STEPS
        times.append((began, time.perf_counter()))

    engine._run_block = device
    for _trial in engine.run(lambda: len(times) == 1000):
        pass
    began, ended = np.array(times).T
    yield (
        "host time per block of 200 agents",
        f"{1e3 * np.mean(began[1:] - ended[:-1]):.2f} ms",
    )
