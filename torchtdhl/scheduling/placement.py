"""Choose the engine and the device, and size the work to fit."""

import math
from dataclasses import replace

import torch

from torchtdhl.errors import InputError
from torchtdhl.monitor.board import event_log
from torchtdhl.scheduling.resources import usable_cores, usable_memory
from torchtdhl.scheduling.sizes import (
    PROCESS_BYTES,
    agent_bytes,
    bytes_to_run_one,
    check_memory,
    shared_bytes,
)
from torchtdhl.settings.schema import Settings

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
    if settings.tensorboard:
        event_log()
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
        check_memory(settings)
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
    fitting = (usable_memory() - PROCESS_BYTES) // bytes_to_run_one(settings)
    return settings.workers or max(1, min(usable_cores(), fitting))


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
    lanes = 1 if settings.engine == "torch" else worker_count(settings)
    on_host = (usable_memory() - PROCESS_BYTES) / lanes - 2 * shared_bytes(settings)
    room = _CPU_BATCH_BYTES if remote else min(_CPU_BATCH_BYTES, on_host)
    most = _MOST_AGENTS_ON_CPU if settings.engine == "torch" else _AGENTS_PER_FUSED_RESERVOIR
    if settings.device.startswith("cuda") and not remote:
        free, _ = torch.cuda.mem_get_info(torch.device(settings.device).index)
        # The batch is built on the host, so it has to fit there too.
        room = min(0.8 * (free - shared_bytes(settings)), on_host / 2)
        most = _MOST_AGENTS_ON_GPU
    fitting = max(1, min(most, int(room // agent_bytes(settings))))
    return math.ceil(settings.agents / math.ceil(settings.agents / fitting))


def _check_gpu(device: str) -> None:
    gpus = torch.cuda.device_count() if torch.cuda.is_available() else 0
    if int(device.partition(":")[2] or 0) >= gpus:
        found = f"GPUs cuda:0 to cuda:{gpus - 1}" if gpus else "no GPU"
        raise InputError(f"device = {device!r}: PyTorch finds {found} here. Use auto or cpu.")
