"""What a GPU would be asked to do, counted without one."""

import tempfile
from typing import Any

import numpy as np
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchtdhl
from benchmarks.measure import Rows
from tests import simulated_card
from torchtdhl.engines.batched.one_pass import OnePassSimulation
from torchtdhl.engines.batched.simulation import BLOCK_STEPS, Simulation
from torchtdhl.models.build import build_agent
from torchtdhl.options.resolve import resolve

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


def one_pass(_: str) -> Rows:
    for task in ("6pa", "6pa-transient"):
        if reason := simulated_card.why_unavailable():
            result = f"not counted, as {reason}"
        else:
            result = f"{simulated_card.launches_per_step(resolve({'task': task}), agents=32):.1f}"
        yield f"one-pass step of {task}: launches", result

    settings = resolve({"task": "6pa"})
    simulation = OnePassSimulation(settings, build_agent(settings, [0]))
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
