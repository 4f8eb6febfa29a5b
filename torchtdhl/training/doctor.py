"""Describe this machine, and check and time each engine on it."""

import platform
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from importlib import metadata
from typing import Any

import numpy as np
import torch

from torchtdhl._base.text import counted
from torchtdhl._base.torch_state import standard_arithmetic
from torchtdhl._base.version import __version__
from torchtdhl.engines.batched.engine import TorchEngine
from torchtdhl.engines.batched.trust import missing_tool
from torchtdhl.engines.learner import Learner
from torchtdhl.engines.make import make_engine
from torchtdhl.engines.noise import numpy_noise
from torchtdhl.engines.records import AgentRecord
from torchtdhl.errors import first_line
from torchtdhl.options.resolve import resolve
from torchtdhl.settings.schema import Settings
from torchtdhl.settings.validation import with_changes
from torchtdhl.training.monitor.board import event_log
from torchtdhl.training.scheduling.gpus import (
    gpu_count,
    has_nvidia_card,
    missing_kernels,
    why_no_gpu,
)
from torchtdhl.training.scheduling.jobs import on_device
from torchtdhl.training.scheduling.placement import choose_engine, describe, why_not_fused
from torchtdhl.training.scheduling.resources import usable_cores, usable_memory
from torchtdhl.training.scheduling.timing import measure_speed, speeds_file
from torchtdhl.usercode.edits.link import edited_classes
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


class _Fault(Exception):
    """A check that failed. Its message is shown whole."""


@standard_arithmetic()
def doctor() -> bool:
    """Check this machine, and print a report that you can paste into a bug report.

    Each engine is compared with the modules and timed, on each device. The timings that `device =
    "auto"` had remembered are taken anew. This takes about a minute.

    Returns:
        Whether every check passed.

    Example:
        >>> torchtdhl.doctor()
        torchtdhl ...
        True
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
            say(f"{name}: FAILED: {error if isinstance(error, _Fault) else first_line(error)}")
    if not healthy:
        say("Something failed: see above.")
    elif _has_unused_cuda():
        say("The CPU engines work. A GPU cannot be used: see above.")
    else:
        say("All is well.")
    return healthy


def _has_unused_cuda() -> bool:
    """Whether the build or a card suggests that a GPU was meant to be used, and it will not be."""
    if not gpu_count():
        return torch.backends.cuda.is_built() or has_nvidia_card()
    return any(missing_kernels(index) for index in range(gpu_count()))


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
        card = ", though this machine has an NVIDIA card" if has_nvidia_card() else ""
        yield f"GPU: none can be used{card} ({why_no_gpu()})"
    if torch.backends.cuda.is_built() and (tool := missing_tool()):
        yield f"The one-pass step for a GPU cannot be compiled, as {tool}."
    for index in range(gpu_count()):
        gpu = torch.cuda.get_device_properties(index)
        yield missing_kernels(index) or (
            f"cuda:{index}: {gpu.name}, sm_{gpu.major}{gpu.minor}, "
            f"{gpu.total_memory / 1e9:.1f} GB, CUDA {torch.version.cuda}"
        )


def _steps(settings: Settings, agents: list[int], device: str = "cpu") -> tuple[np.ndarray, Any]:
    """The first agent's steps over a session, and the engine that took them."""
    learners = [Learner(AgentRecord(agent), Schedule(settings, agent)) for agent in agents]
    with on_device(device):
        engine = make_engine(settings, learners, device=device, noise=numpy_noise(0))
        steps = [trial.steps for trial in engine.run() if trial.agent == agents[0]]
    return np.concatenate(steps), engine


def _check_and_time(settings: Settings) -> str:
    small, on_gpu = resolve(_CHECKED), settings.device != "cpu"
    if settings.engine == "fused" and (reason := why_not_fused(small, {})):
        return f"not used, as {reason}"
    expected, _ = _steps(replace(small, engine="torch"), [1])
    batch = [1] if settings.engine == "fused" else [1, 2, 3]
    steps, engine = _steps(replace(small, engine=settings.engine), batch, settings.device)
    if steps.shape != expected.shape or not (error := np.abs(steps - expected).max()) < _TOLERANCE:
        raise _Fault("its steps differ from those of the modules")
    how = _fast_paths_on_gpu(engine) if on_gpu else ""
    agents = 1 if settings.engine == "fused" else 200 if on_gpu else 8
    speed = measure_speed(settings, {}, agents, threads=1)
    return (
        f"follows the modules within {error:.0e}; {1e6 * speed.step:.1f} µs per step of an "
        f"8192-unit agent, with {counted(agents, 'agent')} on one thread{how}"
    )


def _fast_paths_on_gpu(engine: TorchEngine) -> str:
    """A fast path that is off for any reason but an edit is a fault."""
    one_pass, graph = "the one-pass step is used", "a CUDA graph was captured"
    if engine.why_not_one_pass:
        one_pass = f"the one-pass step is not used, as {engine.why_not_one_pass}"
    if engine.run_block.why_no_graph:
        graph = f"no CUDA graph was captured, as {engine.run_block.why_no_graph}"
    is_slowed = engine.why_not_one_pass or engine.run_block.why_no_graph
    if is_slowed and engine.simulation.first_change() is None:
        raise _Fault(f"it follows the modules, but slowly: {one_pass}, and {graph}")
    return f"; {one_pass}, and {graph}"


def _tensorboard() -> str:
    event_log()
    return "can be imported"


def _choice(settings: Settings) -> str:
    reasons: list[str] = []
    choice = describe(choose_engine(settings, say=reasons.append))
    # The last line compares the devices. Any before it say what was being timed.
    return " ".join([f"{choice}.", *reasons[-1:]])
