"""How fast an engine runs a model on this machine: timed briefly, and remembered."""

import json
import math
import os
import platform
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import torch
from platformdirs import user_cache_dir

from torchtdhl._version import __version__
from torchtdhl.circuit.recurrent_weights import list_width
from torchtdhl.edits.record import code_record
from torchtdhl.edits.sample import sample_modules
from torchtdhl.models.identity import part_names
from torchtdhl.models.model import Parts
from torchtdhl.records import AgentRecord
from torchtdhl.scheduling.chunks import chunk_size, worker_count
from torchtdhl.scheduling.gpus import usable_gpus
from torchtdhl.scheduling.jobs import Hooks, Job, compute_threads
from torchtdhl.scheduling.resources import usable_cores
from torchtdhl.settings.schema import Settings
from torchtdhl.settings.task import Stage
from torchtdhl.storage.disk import write_atomically

_SECONDS, _MOST_ROUNDS = 0.7, 5000
_AGENTS_TIMED_ON_CPU, _USUAL_TRIAL_S = 8, 40.0


class Speed(NamedTuple):
    """Seconds to build and compile, and then seconds per step of one agent."""

    setup: float
    step: float


def expected_seconds(settings: Settings, parts: Parts) -> float:
    """Roughly how long a whole run takes with this engine and device."""
    together, cores = min(chunk_size(settings), settings.agents), worker_count(settings)
    if settings.device == "cuda":
        devices = usable_gpus()
        lanes, threads, settings = len(devices), 1, replace(settings, device=devices[0])
    else:
        lanes, threads = (1, cores) if settings.engine == "torch" else (cores, 1)
    timed = together
    if settings.device == "cpu" and not settings.recurrent:
        timed = min(together, _AGENTS_TIMED_ON_CPU)
    speed = remembered_speed(settings, parts, timed, threads)
    agents_in_turn = max(together, settings.agents / lanes)
    return speed.setup + speed.step * usual_steps(settings) * agents_in_turn


def usual_steps(settings: Settings) -> float:
    """Of one agent. In the paper's tasks a trial lasts about a seventh of its limit."""
    limit = settings.step_limit(probe=False)
    return settings.trials_per_agent * min(limit, max(_USUAL_TRIAL_S / settings.dt, limit / 7))


def measure_speed(settings: Settings, parts: Parts, agents: int, threads: int) -> Speed:
    """On `settings.device`, over trials with one cue that run to their limit."""
    slow = settings.device == "cpu" and (settings.engine == "torch" or settings.recurrent)
    steps, goals = 16 if slow else 320, settings.stages[0].goals[:1]
    brief = replace(
        settings,
        stages=(Stage("timing", sessions=_MOST_ROUNDS, goals=goals, repeats=6),),
        max_time=steps * settings.dt,
        goal_radius=1e-9,
        tensorboard=False,
    )
    ends: list[float] = []
    records, began = [AgentRecord(agent) for agent in range(agents)], time.perf_counter()

    def enough() -> bool:
        return len(ends) >= 2 * agents and ends[-1] - ends[agents - 1] > _SECONDS

    with compute_threads(threads, settings.tf32):
        hooks = Hooks(stop=enough, on_trial=lambda: ends.append(time.perf_counter()))
        Job(brief, records, parts=parts).run(settings.device, hooks)
    if len(ends) < 2 * agents:
        raise RuntimeError("the agents diverged before they could be timed")
    timed = ends[agents - 1 :]
    return Speed(timed[0] - began, (timed[-1] - timed[0]) / (len(timed) - 1) / steps)


def remembered_speed(settings: Settings, parts: Parts, agents: int, threads: int) -> Speed:
    """Models within a factor of √2 in size, and batches likewise, share one timing."""
    on_gpu = settings.device != "cpu"
    key = json.dumps(
        [
            *(platform.machine(), platform.processor(), torch.backends.cpu.get_cpu_capability()),
            *(os.cpu_count(), usable_cores(), threads, __version__, torch.__version__),
            torch.cuda.get_device_name(settings.device) if on_gpu else "cpu",
            *(settings.engine, settings.model, settings.activation, settings.reservoir_precision),
            *(settings.shared_reservoir, settings.one_pass, settings.cuda_graphs, settings.tf32),
            *(round(2 * math.log2(size)) for size in (settings.inputs, settings.features, agents)),
            list_width(settings.hidden_units, settings.connection_probability),
            *(settings.recurrent, settings.eligibility_time is None, part_names(parts)),
            code_record(sample_modules(settings, parts)),
        ]
    )
    path, known = speeds_file(), {}
    with suppress(OSError, ValueError, TypeError):
        known = {
            name: Speed(*map(float, seconds))
            for name, seconds in dict(json.loads(path.read_bytes())).items()
        }
    if key not in known:
        known[key] = measure_speed(settings, parts, agents, threads)
        with suppress(OSError):
            write_atomically(path, json.dumps(known, indent=1).encode())
    return known[key]


def speeds_file() -> Path:
    return Path(user_cache_dir("torchtdhl"), "speeds.json")
