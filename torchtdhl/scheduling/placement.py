"""Choose the engine and the device, and size the work to fit."""

import math
import os
import shutil
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import psutil
import torch

from torchtdhl.engines.batched.simulation import BLOCK_STEPS
from torchtdhl.errors import InputError
from torchtdhl.records import STEP_COLUMNS, TrialRow
from torchtdhl.settings.schema import PROJECTED, Settings

_CPU_BATCH_BYTES = 1e9
_MOST_AGENTS_ON_CPU, _MOST_AGENTS_ON_GPU = 64, 1024
# From this many on, a core spends longer on the product with W_rec than on reading it.
_AGENTS_PER_FUSED_RESERVOIR = 16


def placed(settings: Settings, custom: bool = False, remote: bool = False) -> Settings:
    """Settings with `auto` decided. On a cluster, the torch engine's device is left to workers."""
    if custom and settings.engine == "fused":
        raise InputError("engine = 'fused' cannot run your own modules: use engine torch.")
    if remote and settings.workers is not None:
        raise InputError("workers does not apply with a scheduler: the cluster sets their number.")
    engine, device = settings.engine, settings.device
    if device.startswith("cuda") and not remote:
        _check_gpu(device)
    gpu = offers_gpu(device, remote)
    if settings.model == "a2c":
        engine, gpu = "auto", False
    elif engine == "auto":
        # Linear layers collapse to almost nothing on the fused engine, so a GPU is no gain.
        wants_gpu = gpu and (settings.model == "nonlinear" or device != "auto")
        engine = "torch" if custom or settings.model == "reservoir" or wants_gpu else "fused"
    if device == "auto" and not (remote and engine == "torch"):
        device = "cuda" if gpu and engine == "torch" else "cpu"
    if settings.chunk_size is not None and engine != "torch":
        raise InputError("chunk_size needs the torch engine, and this run uses another.")
    if settings.tf32 and device == "cpu":
        raise InputError("tf32 = True does not apply to this run: it needs a CUDA device.")
    settings = replace(settings, engine=engine, device=device)
    if not remote:
        _check_memory(settings)
    return settings


def offers_gpu(device: str, remote: bool) -> bool:
    """A cluster's hardware is not known here, so there `auto` offers none."""
    return device.startswith("cuda") or (
        device == "auto" and not remote and torch.cuda.is_available()
    )


def describe(settings: Settings) -> str:
    if settings.model == "a2c":
        return "A2C on the CPU"
    return f"{settings.engine} engine on {settings.device}"


def worker_count(settings: Settings) -> int:
    """As asked, or the cores that this process may use; fewer if their agents would not fit."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    fitting = psutil.virtual_memory().total // _bytes_to_run_one(settings)
    return settings.workers or max(1, min(cores or 1, fitting))


def steps_together(settings: Settings) -> bool:
    """Whether a job can advance several agents."""
    shared_reservoir = settings.model == "reservoir" and settings.shared_reservoir
    return settings.engine == "torch" or shared_reservoir


def chunk_size(settings: Settings, remote: bool = False) -> int:
    """How many agents one job advances. Chunks are made about equal."""
    if not steps_together(settings):
        return 1
    if settings.chunk_size is not None:
        return settings.chunk_size
    room = _CPU_BATCH_BYTES
    most = _MOST_AGENTS_ON_CPU if settings.engine == "torch" else _AGENTS_PER_FUSED_RESERVOIR
    if settings.device.startswith("cuda") and not remote:
        free, _ = torch.cuda.mem_get_info(torch.device(settings.device).index)
        # The batch is built on the host, so it has to fit there too.
        room = min(0.8 * (free - _shared_bytes(settings)), psutil.virtual_memory().available / 2)
        most = _MOST_AGENTS_ON_GPU
    fitting = max(1, min(most, int(room // _agent_bytes(settings))))
    return math.ceil(settings.agents / math.ceil(settings.agents / fitting))


def check_disk(folder: Path, runs: Iterable[Settings]) -> None:
    existing = next(path for path in (folder, *folder.parents) if os.path.exists(path))
    needed, free = sum(map(_stored_bytes, runs)), shutil.disk_usage(existing).free
    if needed > free:
        raise InputError(
            f"The results would take about {_size(needed)}, and {existing} has {_size(free)} free."
        )


def _check_gpu(device: str) -> None:
    gpus = torch.cuda.device_count() if torch.cuda.is_available() else 0
    if int(device.partition(":")[2] or 0) >= gpus:
        found = f"GPUs cuda:0 to cuda:{gpus - 1}" if gpus else "no GPU"
        raise InputError(f"device = {device!r}: PyTorch finds {found} here. Use auto or cpu.")


def _check_memory(settings: Settings) -> None:
    together = min(settings.agents, settings.chunk_size or 1)
    needed = _bytes_to_run_one(settings) + (together - 1) * _agent_bytes(settings)
    needed += 4 * 8 * len(TrialRow._fields) * settings.agents * settings.trials_per_agent
    if needed > (total := psutil.virtual_memory().total):
        raise InputError(
            f"This run needs about {_size(needed)} of memory, and the machine has {_size(total)}. "
            f"Lower hidden_units ({settings.hidden_units:,}), agents or the length of the task."
        )


def _recurrent_bytes(settings: Settings) -> int:
    return 4 * settings.hidden_units**2 * (settings.model == "reservoir")


def _shared_bytes(settings: Settings) -> int:
    return _recurrent_bytes(settings) * settings.shared_reservoir


def _weight_bytes(settings: Settings) -> int:
    plastic = 4 * settings.features * (settings.actor_units + 1)
    if settings.model == "a2c":
        return 2 * (plastic + 4 * settings.inputs * settings.features)
    return plastic


def _step_bytes(settings: Settings) -> int:
    """Probes, and recorded trials as if each ran to its limit."""
    steps = 0
    for stage in settings.stages:
        own, recorded = settings.in_stage(stage), set(stage.record) - set(stage.probes)
        steps += stage.trials_per_session * (
            len(stage.probes) * own.step_limit(probe=True) + len(recorded) * own.step_limit(False)
        )
    return 4 * len(STEP_COLUMNS) * steps


def _agent_bytes(settings: Settings) -> int:
    """An agent in a batch. Fixed weights count twice, as shrinking the batch copies them."""
    fixed = 4 * settings.inputs * settings.features * PROJECTED.holds(settings)
    fixed += _recurrent_bytes(settings) - _shared_bytes(settings)
    activity = 4 * settings.features * (BLOCK_STEPS + 10)
    kept = _weight_bytes(settings) * (2 * len(settings.stages) + 2) + _step_bytes(settings)
    return 2 * fixed + activity + kept


def _bytes_to_run_one(settings: Settings) -> int:
    goals = max(len(stage.cues) for stage in settings.stages)
    plans = 4 * settings.inputs * settings.features * (goals + 6) * (settings.engine != "torch")
    return _agent_bytes(settings) + plans + 2 * _shared_bytes(settings)


def _stored_bytes(settings: Settings) -> int:
    rows = 2 * 8 * len(TrialRow._fields) * settings.trials_per_agent
    weights = _weight_bytes(settings) * len(settings.stages)
    return settings.agents * (rows + weights + _step_bytes(settings))


def _size(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e8 else f"{count / 1e6:,.1f} MB"
