"""Choose the engine and the device."""

from dataclasses import replace

from torchtdhl._base.text import counted
from torchtdhl._base.torch_state import GlobalDraws, standard_arithmetic
from torchtdhl.engines.make import engine_name
from torchtdhl.errors import InputError, first_line, warn_once
from torchtdhl.models.build import build_agent
from torchtdhl.models.model import Parts
from torchtdhl.settings.schema import Settings
from torchtdhl.settings.values import EngineName
from torchtdhl.training.monitor.board import event_log
from torchtdhl.training.scheduling.gpus import check_gpu, usable_gpus
from torchtdhl.training.scheduling.reservoirs import (
    announce_wait,
    faster_cpu_engine,
    is_dense_reservoir,
    is_long_dense_run,
    warn_of_odd_reservoir,
)
from torchtdhl.training.scheduling.sizes import check_memory
from torchtdhl.training.scheduling.timing import Say, expected_seconds
from torchtdhl.usercode.check import check_users_code
from torchtdhl.usercode.edits.link import first_change, has_users_hooks
from torchtdhl.usercode.edits.sample import SAMPLE_AGENTS, sample_agent
from torchtdhl.world.world import World


def choose_engine(
    settings: Settings,
    parts: Parts | None = None,
    remote: bool = False,
    say: Say | None = None,
) -> Settings:
    """Settings with `auto` decided. On a cluster, the torch engine's device is left to workers.

    `say` is told what is being timed, why the CPU or the GPU is chosen, and of a long wait.
    """
    if remote and settings.workers is not None:
        raise InputError("workers does not apply with a scheduler: the cluster sets their number.")
    if settings.tensorboard:
        event_log()
    if not remote:
        check_memory(replace(settings, engine="torch"))
    if settings.device.startswith("cuda") and not remote:
        check_gpu(settings.device)
    check_users_code(settings, parts := parts or {})
    warn_of_odd_reservoir(settings)
    settings = _engine_and_device(settings, parts, remote, say)
    if settings.chunk_size is not None and settings.engine != "torch":
        raise InputError("chunk_size needs the torch engine, and this run uses another.")
    if settings.tf32 and settings.device == "cpu":
        raise InputError("tf32 = True does not apply to this run: it needs a CUDA device.")
    if not remote:
        check_memory(settings)
    if say and not remote and settings.device == "cpu" and is_long_dense_run(settings):
        announce_wait(settings, parts, say)
    return settings


def _engine_and_device(settings: Settings, parts: Parts, remote: bool, say: Say | None) -> Settings:
    if engine_name(settings) == "a2c":
        return replace(settings, engine="auto", device="cpu")
    if settings.device.startswith("cuda"):
        return replace(settings, engine="torch")
    on_cpu = replace(settings, engine=_cpu_engine(settings, parts), device="cpu")
    if settings.engine == "auto" and not remote and is_long_dense_run(settings):
        on_cpu = faster_cpu_engine(on_cpu, parts, say)
    if settings.device == "cpu" or settings.engine == "fused":
        return on_cpu
    if remote and is_dense_reservoir(settings) and not settings.anatomy.has_goal_memory:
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
        gpu_seconds = expected_seconds(on_gpu, parts, say)
    except RuntimeError as error:
        warn_once(f"The GPU could not be timed, so the CPU is used ({first_line(error)}).")
        return on_cpu
    cpu_seconds = expected_seconds(on_cpu, parts, say)
    if say:
        say(
            f"Going by timings on this machine, {counted(settings.agents, 'agent')} would take "
            f"roughly {cpu_seconds:,.0f} s on the CPU and {gpu_seconds:,.0f} s on CUDA."
        )
    return on_gpu if gpu_seconds < cpu_seconds else on_cpu


def _cpu_engine(settings: Settings, parts: Parts) -> EngineName:
    if settings.engine == "torch":
        return "torch"
    # A chunk_size needs the torch engine, so with a reservoir or a user's module it asks for it.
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
    from torchtdhl.engines.fused.coverage import has_kernels

    agent = sample_agent(settings, parts)
    if has_kernels(settings, agent, SAMPLE_AGENTS):
        return None
    # The tests cover the package's own modules.
    if not parts and not first_change(agent) and not first_change(World(1, settings)):
        return None
    for module in agent.modules():
        if has_users_hooks(module) and settings.engine != "fused":
            return (
                f"{type(module).__name__} has a forward hook, which compiled code would not call."
            )
    from torchtdhl.engines.fused.whole_step.check import why_not_compiled

    del agent
    with GlobalDraws(0):
        return why_not_compiled(settings, build_agent(settings, [0], parts))


def offers_gpu(device: str, remote: bool) -> bool:
    """A cluster's hardware is not known here, so there `auto` offers none."""
    return device.startswith("cuda") or (device == "auto" and not remote and bool(usable_gpus()))


def describe(settings: Settings) -> str:
    return f"{engine_name(settings)} engine on {settings.device}"
