"""Choose the engine and the device, and size the work to fit."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch

from torchtdhl.edits.link import first_change, has_hooks
from torchtdhl.edits.record import warn_of_unloaded_edits
from torchtdhl.edits.sample import SAMPLE_AGENTS, has_edits, sample_agent
from torchtdhl.errors import InputError, first_line, warn_once
from torchtdhl.models.check import check_parts
from torchtdhl.models.model import Parts
from torchtdhl.monitor.board import event_log
from torchtdhl.scheduling.gpus import check_gpu, usable_gpus
from torchtdhl.scheduling.resources import usable_cores, usable_memory
from torchtdhl.scheduling.sizes import (
    PROCESS_BYTES,
    agent_bytes,
    bytes_to_run_one,
    check_memory,
    is_sparse,
    shared_bytes,
)
from torchtdhl.scheduling.timing import remembered_speed
from torchtdhl.settings.schema import Settings
from torchtdhl.settings.values import EngineName
from torchtdhl.text import counted, duration
from torchtdhl.torch_state import standard_arithmetic

_CPU_BATCH_BYTES = 1e9
_MOST_AGENTS_ON_CPU, _MOST_AGENTS_ON_GPU = 64, 1024
# From this many on, a core spends longer on the product with W_rec than on reading it.
_AGENTS_PER_FUSED_RESERVOIR = 16
# Fewer agents than this leave a GPU so idle that a second one gains nothing.
_FEWEST_AGENTS_PER_GPU = 8
_AGENTS_TIMED_ON_CPU, _USUAL_TRIAL_S = 8, 40.0
# Multiplications by a weight of W_rec: about a minute of one core's work.
_MANY_PRODUCTS = 1e12


def choose_engine(
    settings: Settings,
    parts: Parts | None = None,
    remote: bool = False,
    say: Callable[[str], object] = lambda _: None,
) -> Settings:
    """Settings with `auto` decided. On a cluster, the torch engine's device is left to workers.

    `say` is given the reason for a choice between CPU and GPU.
    """
    if remote and settings.workers is not None:
        raise InputError("workers does not apply with a scheduler: the cluster sets their number.")
    if settings.tensorboard:
        event_log()
    if not remote:
        check_memory(replace(settings, engine="torch"))
    if settings.device.startswith("cuda") and not remote:
        check_gpu(settings.device)
    warn_of_unloaded_edits()
    check_parts(settings, parts := parts or {}, has_edits(settings))
    settings = _engine_and_device(settings, parts, remote, say)
    if settings.chunk_size is not None and settings.engine != "torch":
        raise InputError("chunk_size needs the torch engine, and this run uses another.")
    if settings.tf32 and settings.device == "cpu":
        raise InputError("tf32 = True does not apply to this run: it needs a CUDA device.")
    if not remote:
        check_memory(settings)
    if not remote and settings.device == "cpu" and _is_long_dense_run(settings):
        say(
            f"A dense reservoir is slow on a CPU: this whole run takes roughly "
            f"{duration(_expected_seconds(settings, parts))}. "
            "One with --connection-probability 0.01 runs many times as fast: see 'Reservoirs on a "
            "CPU' in docs/performance.md."
        )
    return settings


def _is_long_dense_run(settings: Settings) -> bool:
    """Long enough to be worth the seconds that timing it takes."""
    if not settings.recurrent or is_sparse(settings):
        return False
    return settings.agents * _usual_steps(settings) * settings.hidden_units**2 > _MANY_PRODUCTS


def _faster_cpu_engine(settings: Settings, parts: Parts) -> Settings:
    """Which is the faster at a dense W_rec depends on the CPU, its cores and the agents."""
    if settings.engine == "torch":
        return settings
    engines = (settings, replace(settings, engine="torch"))
    return min(engines, key=lambda engine: _expected_seconds(engine, parts))


def _engine_and_device(
    settings: Settings, parts: Parts, remote: bool, say: Callable[[str], object]
) -> Settings:
    if settings.anatomy.learns_by_gradient:
        return replace(settings, engine="auto", device="cpu")
    if settings.device.startswith("cuda"):
        return replace(settings, engine="torch")
    on_cpu = replace(settings, engine=_cpu_engine(settings, parts), device="cpu")
    if not remote and _is_long_dense_run(settings):
        on_cpu = _faster_cpu_engine(on_cpu, parts) if settings.engine == "auto" else on_cpu
    if settings.device == "cpu" or settings.engine == "fused":
        return on_cpu
    is_dense = settings.recurrent and not is_sparse(settings)
    if remote and is_dense and not settings.anatomy.has_goal_memory:
        # A worker may have a GPU, which suits a large dense reservoir far better.
        return replace(settings, engine="torch")
    if remote:
        return replace(on_cpu, device="auto") if on_cpu.engine == "torch" else on_cpu
    # Linear layers fold to almost nothing on the fused engine, so a GPU is no gain.
    is_linear = on_cpu.engine == "fused" and not settings.anatomy.has_activation and not parts
    if is_linear or not usable_gpus():
        return on_cpu
    on_gpu = replace(settings, engine="torch", device="cuda")
    if settings.tf32 or (settings.chunk_size and on_cpu.engine == "fused"):
        return on_gpu
    try:
        gpu_seconds = _expected_seconds(on_gpu, parts)
    except RuntimeError as error:
        warn_once(f"The GPU could not be timed, so the CPU is used ({first_line(error)}).")
        return on_cpu
    cpu_seconds = _expected_seconds(on_cpu, parts)
    say(
        f"Going by timings on this machine, {counted(settings.agents, 'agent')} would take roughly "
        f"{cpu_seconds:,.0f} s on the CPU and {gpu_seconds:,.0f} s on CUDA."
    )
    return on_gpu if gpu_seconds < cpu_seconds else on_cpu


def _cpu_engine(settings: Settings, parts: Parts) -> EngineName:
    if settings.engine == "torch":
        return "torch"
    # Only the torch engine has chunks, and these runs have always been free to name a size.
    if settings.engine == "auto" and settings.chunk_size and (parts or settings.recurrent):
        return "torch"
    if (reason := why_not_fused(settings, parts)) is None:
        return "fused"
    if settings.engine == "fused":
        raise InputError(f"engine = 'fused' cannot run this: {reason}")
    warn_once(f"Using the slower torch engine: {reason}")
    return "torch"


@standard_arithmetic()
def why_not_fused(settings: Settings, parts: Parts) -> str | None:
    """Why the fused engine cannot serve, if it cannot."""
    from torchtdhl.engines.fused.coverage import ONLY_THESE_COMPILE, why_no_kernels
    from torchtdhl.engines.fused.generated.binding import parts_to_compile
    from torchtdhl.engines.fused.generated.check import why_not_compiled

    if "hidden_layer" in parts:
        return f"your hidden_layer is not compiled: {ONLY_THESE_COMPILE}."
    agent = sample_agent(settings, parts)
    if reason := why_no_kernels(settings, agent, SAMPLE_AGENTS):
        return reason
    if not parts and first_change(agent) is None:
        return None
    for name, part in parts_to_compile(agent).items():
        if any(map(has_hooks, part.modules())) and settings.engine != "fused":
            return f"your {name} has a forward hook, which compiled code would not call."
    return why_not_compiled(settings, agent)


def _expected_seconds(settings: Settings, parts: Parts) -> float:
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
    return speed.setup + speed.step * _usual_steps(settings) * agents_in_turn


def _usual_steps(settings: Settings) -> float:
    """Of one agent. In the paper's tasks a trial lasts about a seventh of its limit."""
    limit = settings.step_limit(probe=False)
    return settings.trials_per_agent * min(limit, max(_USUAL_TRIAL_S / settings.dt, limit / 7))


def offers_gpu(device: str, remote: bool) -> bool:
    """A cluster's hardware is not known here, so there `auto` offers none."""
    return device.startswith("cuda") or (device == "auto" and not remote and bool(usable_gpus()))


def describe(settings: Settings) -> str:
    if settings.anatomy.learns_by_gradient:
        return "A2C on the CPU"
    return f"{settings.engine} engine on {settings.device}"


def worker_count(settings: Settings) -> int:
    """As asked, or the cores that this process may use; fewer if their agents would not fit."""
    fitting = (usable_memory() - PROCESS_BYTES) // bytes_to_run_one(settings)
    return settings.workers or max(1, min(usable_cores(), fitting))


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
