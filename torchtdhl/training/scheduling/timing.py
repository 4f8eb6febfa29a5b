"""How fast an engine runs a model on this machine: timed briefly, and remembered."""

import json
import math
import os
import platform
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import torch
from platformdirs import user_cache_dir

from torchtdhl._base.version import __version__
from torchtdhl.circuit.recurrent_weights import list_width
from torchtdhl.engines.learner import StopTest
from torchtdhl.engines.records import AgentRecord
from torchtdhl.models.model import Parts
from torchtdhl.settings.schema import Settings
from torchtdhl.settings.task import Stage
from torchtdhl.storage.disk import write_atomically
from torchtdhl.training.scheduling.chunks import chunk_size, jobs_at_once, threads_per_job
from torchtdhl.training.scheduling.gpus import usable_gpus
from torchtdhl.training.scheduling.jobs import Hooks, Job, compute_threads
from torchtdhl.training.scheduling.resources import usable_cores
from torchtdhl.usercode.edits.record import code_record
from torchtdhl.usercode.edits.sample import sample_modules
from torchtdhl.usercode.identity import part_names

_SECONDS, _MOST_ROUNDS = 0.7, 5000
_AGENTS_TIMED_ON_CPU, _USUAL_TRIAL_S = 8, 40.0

Say = Callable[[str], object]


class Speed(NamedTuple):
    """Seconds to start a job whose code is compiled, and then seconds per step of one agent."""

    setup: float
    step: float


def expected_seconds(settings: Settings, parts: Parts, say: Say | None = None) -> float:
    """Roughly how long a whole run takes with this engine and device."""
    together = min(chunk_size(settings), settings.agents)
    lanes, threads = jobs_at_once(settings), threads_per_job(settings)
    if settings.device == "cuda":
        settings = replace(settings, device=usable_gpus()[0])
    timed = together
    if settings.device == "cpu" and not settings.recurrent:
        timed = min(together, _AGENTS_TIMED_ON_CPU)
    # Cores that each multiply by W_rec share the memory's bandwidth, so they are timed together.
    jobs = 1
    if settings.device == "cpu" and settings.recurrent:
        jobs = min(lanes, math.ceil(settings.agents / together))
    speed = remembered_speed(settings, parts, timed, threads, say, jobs)
    agents_in_turn = max(together, settings.agents / lanes)
    return speed.setup + speed.step * usual_steps(settings) * agents_in_turn


def usual_steps(settings: Settings) -> float:
    """Of one agent. In the paper's tasks a trial lasts about a seventh of its limit."""
    limit = settings.step_limit(probe=False)
    return settings.trials_per_agent * min(limit, max(_USUAL_TRIAL_S / settings.dt, limit / 7))


def measure_speed(
    settings: Settings, parts: Parts, agents: int, threads: int, jobs: int = 1
) -> Speed:
    """On `settings.device`, while this many jobs run side by side, each with this many agents."""
    with compute_threads(threads, settings.tf32):
        if jobs == 1:
            return _time_one_job(settings, parts, agents)
        with ThreadPoolExecutor(jobs) as pool:
            timings = [pool.submit(_time_one_job, settings, parts, agents) for _ in range(jobs)]
            return max((timing.result() for timing in timings), key=lambda speed: speed.step)


def _time_one_job(settings: Settings, parts: Parts, agents: int) -> Speed:
    """Over trials with one cue that run to their limit."""
    slow = settings.device == "cpu" and (settings.engine == "torch" or settings.recurrent)
    steps, goals = 16 if slow else 320, settings.stages[0].goals[:1]
    # Longer than any stage's name, and so not one of them.
    name = "timing " + max((stage.name for stage in settings.stages), key=len)
    brief = replace(
        settings,
        # The run's own stages are never reached. They give the step the shapes that the run needs.
        stages=(Stage(name, sessions=_MOST_ROUNDS, goals=goals, repeats=6), *settings.stages),
        max_time=steps * settings.dt,
        goal_radius=1e-9,
        tensorboard=False,
    )
    ends: list[float] = []

    def run_until(stop: StopTest) -> None:
        ends.clear()
        hooks = Hooks(stop=stop, on_trial=lambda: ends.append(time.perf_counter()))
        records = [AgentRecord(agent) for agent in range(agents)]
        Job(brief, records, parts=parts).run(settings.device, hooks)

    def enough() -> bool:
        return len(ends) >= 2 * agents and ends[-1] - ends[agents - 1] > _SECONDS

    # This first start compiles, which later runs will not have to do.
    run_until(lambda: bool(ends))
    began = time.perf_counter()
    run_until(enough)
    if len(ends) < 2 * agents:
        raise RuntimeError("the agents diverged before they could be timed")
    timed = ends[agents - 1 :]
    return Speed(timed[0] - began, (timed[-1] - timed[0]) / (len(timed) - 1) / steps)


def remembered_speed(
    settings: Settings,
    parts: Parts,
    agents: int,
    threads: int,
    say: Say | None = None,
    jobs: int = 1,
) -> Speed:
    """Models within a factor of √2 in size, and batches likewise, share one timing."""
    on_gpu = settings.device != "cpu"
    key = json.dumps(
        [
            *(platform.machine(), platform.processor(), torch.backends.cpu.get_cpu_capability()),
            *(os.cpu_count(), usable_cores(), threads, jobs, __version__, torch.__version__),
            torch.cuda.get_device_name(settings.device) if on_gpu else "cpu",
            *(settings.engine, settings.model, settings.activation, settings.reservoir_precision),
            *(settings.shared_reservoir, settings.one_pass, settings.cuda_graphs, settings.tf32),
            *(round(2 * math.log2(size)) for size in (settings.inputs, settings.features, agents)),
            list_width(settings.hidden_units, settings.connection_probability),
            *(settings.recurrent, settings.eligibility_time is None, part_names(parts)),
            code_record(sample_modules(settings, parts), parts.get("model")),
        ]
    )
    path, known = speeds_file(), {}
    with suppress(OSError, ValueError, TypeError):
        known = {
            name: Speed(*map(float, seconds))
            for name, seconds in dict(json.loads(path.read_bytes())).items()
        }
    if key not in known:
        if say:
            say(f"Timing the {settings.engine} engine on {settings.device}, once for such a model.")
        known[key] = measure_speed(settings, parts, agents, threads, jobs)
        with suppress(OSError):
            write_atomically(path, json.dumps(known, indent=1).encode())
    return known[key]


def speeds_file() -> Path:
    return Path(user_cache_dir("torchtdhl"), "speeds.json")
