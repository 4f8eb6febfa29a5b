"""The cores and memory that this process may use: the host's, within cgroup and SLURM limits."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

_CGROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [cores or 1, *_slurm_cores()]
    for folder in _cgroup_folders("cpu"):
        version_1 = _numbers(folder / "cpu.cfs_quota_us") + _numbers(folder / "cpu.cfs_period_us")
        if len(quota := _numbers(folder / "cpu.max") or version_1) == 2:
            limits.append(math.ceil(quota[0] / quota[1]))
    return min(limits)


def usable_memory() -> int:
    """In bytes."""
    limits = [psutil.virtual_memory().total]
    for folder in _cgroup_folders("memory"):
        limits += _numbers(folder / "memory.max") + _numbers(folder / "memory.limit_in_bytes")
    limits += [megabytes * 2**20 for megabytes in _variable("SLURM_MEM_PER_NODE")]
    for megabytes in _variable("SLURM_MEM_PER_CPU"):
        limits += [megabytes * 2**20 * cores for cores in _slurm_cores()]
    return min(limits)


def _slurm_cores() -> list[int]:
    return _variable("SLURM_CPUS_PER_TASK") or _variable("SLURM_CPUS_ON_NODE")


def _variable(name: str) -> list[int]:
    return _positive(os.environ.get(name, ""))


def _numbers(path: Path) -> list[int]:
    with suppress(OSError):
        return _positive(path.read_text())
    return []


def _positive(text: str) -> list[int]:
    """No limit is written as "max", -1 or 0."""
    return [int(word) for word in text.split() if word.isdecimal() and int(word)]


def _cgroup_folders(controller: str) -> Iterator[Path]:
    """This process's group and those above it, whose limits bind too, in either version."""
    lines: list[str] = []
    with suppress(OSError):
        lines = _MEMBERSHIP.read_text().splitlines()
    for line in lines:
        _, controllers, group = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            group_folder = Path(group.lstrip("/"))
            yield from (
                _CGROUPS / controllers / folder for folder in (group_folder, *group_folder.parents)
            )
