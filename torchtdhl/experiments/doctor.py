"""Describe this machine, and check and time each engine on it."""

import platform
from collections.abc import Callable, Iterator
from contextlib import nullcontext, suppress
from dataclasses import replace
from functools import partial
from importlib import metadata
from typing import Any

import numpy as np
import torch

from torchtdhl._version import __version__
from torchtdhl.edits.link import edited_classes
from torchtdhl.engines.batched.engine import TorchEngine
from torchtdhl.engines.batched.one_pass import OnePassSimulation
from torchtdhl.engines.batched.trust import missing_tool
from torchtdhl.engines.learner import Learner
from torchtdhl.engines.noise import numpy_noise
from torchtdhl.errors import first_line
from torchtdhl.models.build import build_agent
from torchtdhl.monitor.board import event_log
from torchtdhl.options.resolve import resolve
from torchtdhl.records import AgentRecord
from torchtdhl.scheduling.gpus import gpu_count, missing_kernels
from torchtdhl.scheduling.placement import choose_engine, describe, why_not_fused
from torchtdhl.scheduling.resources import usable_cores, usable_memory
from torchtdhl.scheduling.timing import measure_speed, speeds_file
from torchtdhl.settings.schema import Settings
from torchtdhl.settings.validation import with_changes
from torchtdhl.text import counted
from torchtdhl.torch_state import standard_arithmetic
from torchtdhl.world.protocol import Schedule

_LIBRARIES = ("torch", "numpy", "numba", "llvmlite", "triton", "tensorboard", "pandas", "shapely")
_TOLERANCE = 1e-3
_CHECKED = {
    "task": "6pa",
    "sessions": 1,
    "hidden_units": 200,
    "max_time": 3,
    "goal_radius": 0.6,
    "learning_rate": 1e-4,
}


@standard_arithmetic()
def doctor() -> bool:
    """Print a report on this machine that is fit for a bug report, and return whether all is well.

    Each engine on each device is checked against the modules and timed. The timings that
    `device = "auto"` had remembered are taken anew.
    """
    say = partial(print, flush=True)
    for line in _machine():
        say(line)
    usual = resolve({"task": "6pa", "tensorboard": False})
    choices = [{"engine": "fused", "device": "cpu"}, {"engine": "torch", "device": "cpu"}]
    for index in range(gpu_count()):
        if not missing_kernels(index):
            choices.append({"engine": "torch", "device": f"cuda:{index}"})
    tasks: dict[str, Callable[[], str]] = {"TensorBoard": _tensorboard}
    for choice in choices:
        settings = with_changes(usual, choice)
        tasks[describe(settings)] = partial(_check_and_time, settings)
    with suppress(OSError):
        speeds_file().unlink()
    for agents in (8, 200):
        tasks[f"auto, for 6pa with {agents} agents"] = partial(
            _choice, replace(usual, agents=agents)
        )
    healthy = True
    for name, task in tasks.items():
        try:
            say(f"{name}: {task()}")
        except Exception as error:
            healthy = False
            say(f"{name}: FAILED, with {first_line(error)}")
    say("All is well." if healthy else "Something failed: see above.")
    return healthy


def _machine() -> Iterator[str]:
    def version(name: str) -> str:
        return next(
            (package.version for package in metadata.distributions(name=name)), "not installed"
        )

    instructions = torch.backends.cpu.get_cpu_capability()
    yield f"torchtdhl {__version__}, Python {platform.python_version()}, {platform.platform()}"
    yield ", ".join(f"{name} {version(name)}" for name in _LIBRARIES)
    yield (
        f"CPU: {counted(usable_cores(), 'usable core')} ({instructions}), "
        f"{usable_memory() / 1e9:.1f} GB of usable memory"
    )
    if edited := edited_classes():
        yield f"Edited: {', '.join(edited)}"
    if not gpu_count():
        build = "" if torch.version.cuda else ", and this PyTorch is a CPU build"
        yield f"GPU: none found{build}"
    for index in range(gpu_count()):
        card = torch.cuda.get_device_properties(index)
        yield missing_kernels(index) or (
            f"cuda:{index}: {card.name}, sm_{card.major}{card.minor}, "
            f"{card.total_memory / 1e9:.1f} GB, CUDA {torch.version.cuda}"
        )


def _steps(engine: Any, settings: Settings, agents: list[int]) -> tuple[np.ndarray, Any]:
    """The first agent's steps over a session, and the engine that took them."""
    learners = [Learner(AgentRecord(agent), Schedule(settings, agent)) for agent in agents]
    running = engine(settings, build_agent(settings, agents), learners, numpy_noise(0))
    return np.concatenate(
        [trial.steps for trial in running.run() if trial.agent == agents[0]]
    ), running


def _check_and_time(settings: Settings) -> str:
    small, on_gpu, how = resolve(_CHECKED), settings.device != "cpu", ""
    if settings.engine == "fused" and (reason := why_not_fused(small, {})):
        return f"not used, as {reason}"
    expected, _ = _steps(TorchEngine, small, [1])
    if settings.engine == "fused":
        from torchtdhl.engines.fused.engine import FusedEngine

        steps, _ = _steps(FusedEngine, small, [1])
    else:
        with torch.cuda.device(settings.device) if on_gpu else nullcontext():
            steps, engine = _steps(partial(TorchEngine, device=settings.device), small, [1, 2, 3])
        if on_gpu:
            one_pass = isinstance(engine.simulation, OnePassSimulation)
            excuse = missing_tool() or engine.simulation.first_change()
            if not one_pass and excuse is None:
                raise RuntimeError("the one-pass step failed its check")
            how = " in one pass" if one_pass else f" without the one-pass step ({excuse})"
    if steps.shape != expected.shape or not (error := np.abs(steps - expected).max()) < _TOLERANCE:
        raise RuntimeError("its steps differ from those of the modules")
    agents = 1 if settings.engine == "fused" else 200 if on_gpu else 8
    speed = measure_speed(settings, {}, agents, threads=1)
    return (
        f"follows the modules within {error:.0e}; {1e6 * speed.step:.1f} µs per step of an "
        f"8192-unit agent{how}, with {counted(agents, 'agent')} on one thread"
    )


def _tensorboard() -> str:
    event_log()
    return "can be imported"


def _choice(settings: Settings) -> str:
    reasons: list[str] = []
    return " ".join([f"{describe(choose_engine(settings, say=reasons.append))}.", *reasons])
