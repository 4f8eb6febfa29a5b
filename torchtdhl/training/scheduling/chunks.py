"""How many jobs run side by side, and how many agents each one advances."""

import math

import torch

from torchtdhl.settings.schema import Settings
from torchtdhl.training.scheduling.gpus import usable_gpus
from torchtdhl.training.scheduling.resources import usable_cores, usable_memory
from torchtdhl.training.scheduling.sizes import (
    PROCESS_BYTES,
    agent_bytes,
    bytes_to_run_one,
    is_sparse,
    shared_bytes,
)

_CPU_BATCH_BYTES = 1e9
_MOST_AGENTS_ON_CPU, _MOST_AGENTS_ON_GPU = 64, 1024
# From this many on, a core spends longer on the product with W_rec than on reading it.
_AGENTS_PER_FUSED_RESERVOIR = 16
# Fewer agents than this leave a GPU so idle that a second one gains nothing.
_FEWEST_AGENTS_PER_GPU = 8


def worker_count(settings: Settings) -> int:
    """As asked, or the cores that this process may use; fewer if their agents would not fit."""
    fitting = (usable_memory() - PROCESS_BYTES) // bytes_to_run_one(settings)
    return settings.workers or max(1, min(usable_cores(), fitting))


def jobs_at_once(settings: Settings) -> int:
    """How many jobs this process runs side by side."""
    if settings.device == "cuda":
        return len(usable_gpus())
    return 1 if settings.engine == "torch" else worker_count(settings)


def threads_per_job(settings: Settings) -> int:
    """Timing and running must agree on this, as PyTorch compiles anew for another count."""
    return worker_count(settings) if settings.engine == "torch" and settings.device == "cpu" else 1


def steps_together(settings: Settings) -> bool:
    """Whether a job can advance several agents."""
    shared_reservoir = settings.recurrent and settings.shared_reservoir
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
    most = _MOST_AGENTS_ON_CPU
    if settings.engine != "torch":
        most = _AGENTS_PER_FUSED_RESERVOIR
        # Cores that each read a dense W_rec would only wait for memory together.
        if is_sparse(settings):
            most = min(most, math.ceil(settings.agents / lanes))
    if settings.device.startswith("cuda") and not remote:
        devices = usable_gpus(settings.device)
        free = min(torch.cuda.mem_get_info(torch.device(device).index)[0] for device in devices)
        # The batch is built on the host, so it has to fit there too.
        room = min(0.8 * (free - shared_bytes(settings)), on_host / 2 / len(devices))
        share = max(math.ceil(settings.agents / len(devices)), _FEWEST_AGENTS_PER_GPU)
        most = min(_MOST_AGENTS_ON_GPU, share)
    fitting = max(1, min(most, int(room // agent_bytes(settings))))
    return math.ceil(settings.agents / math.ceil(settings.agents / fitting))
