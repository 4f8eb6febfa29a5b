import os

import pytest

from torchtdhl import InputError
from torchtdhl.options.resolve import resolve
from torchtdhl.training.scheduling import resources
from torchtdhl.training.scheduling.chunks import worker_count
from torchtdhl.training.scheduling.placement import choose_engine

GB = 2**30


@pytest.fixture
def host(tmp_path, monkeypatch):
    """64 cores, and cgroup files under `tmp_path`."""
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(resources, "_CGROUPS", tmp_path)
    monkeypatch.setattr(resources, "_MEMBERSHIP", tmp_path / "self")
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)
    return monkeypatch


@pytest.mark.parametrize(
    "files",
    [
        {
            "self": "0::/job/step",
            "job/cpu.max": "250000 100000",
            "job/memory.max": GB,
            "job/step/cpu.max": "max 100000",
            "job/step/memory.max": "max",
        },
        {
            "self": "5:memory:/docker/abc\n3:cpu,cpuacct:/docker/abc\n1:name=systemd:/",
            "cpu,cpuacct/cpu.cfs_quota_us": 300000,
            "cpu,cpuacct/cpu.cfs_period_us": 100000,
            "memory/memory.limit_in_bytes": GB,
        },
    ],
    ids=["version 2", "version 1 in a container"],
)
def test_cgroup_limits_bind(files, host, tmp_path):
    assert resources.usable_cores() == 64
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert (resources.usable_cores(), resources.usable_memory()) == (3, GB)


def test_slurm_limits_size_the_work(host):
    host.setenv("SLURM_CPUS_PER_TASK", "4")
    host.setenv("SLURM_MEM_PER_CPU", "200")
    assert worker_count(resolve({"task": "1pa"})) == 4
    with pytest.raises(InputError, match=r"needs about 1\.2 GB of memory, and may use 0\.8 GB"):
        choose_engine(resolve({"task": "6pa-transient", "model": "reservoir", "device": "cpu"}))
