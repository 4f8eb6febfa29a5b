import errno
from pathlib import Path

import numba
import pytest

from torchtdhl.engines.fused import compile as compiling
from torchtdhl.engines.fused import loop, navigation


def plus_one(x):
    return x + 1


def compilations():
    """How many it takes to call the kernel in what stands for a new process."""
    compiled = compiling.entry_point(plus_one)
    assert compiled(1) == 2
    return sum(compiled.stats.cache_misses.values())


@pytest.fixture
def cached(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    assert (compilations(), compilations()) == (1, 0)
    (path,) = tmp_path.glob("kernels/*")
    return path


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[:99] + b[100:]])
def test_a_damaged_entry_is_compiled_again(damage, cached):
    cached.write_bytes(damage(cached.read_bytes()))
    assert (compilations(), compilations()) == (1, 0)


def test_other_sources_and_other_cpus_have_entries_of_their_own(cached, monkeypatch):
    for change in (
        lambda patch: patch.setattr(compiling, "_sources", lambda: b"edited"),
        lambda patch: patch.setattr(compiling, "get_host_cpu_name", lambda: "znver4"),
        lambda patch: patch.setenv("NUMBA_CPU_NAME", "forced"),
    ):
        with monkeypatch.context() as patch:
            change(patch)
            assert compilations() == 1
        numba.config.reload_config()
    assert compilations() == 0


def test_a_constant_from_the_circuit_is_part_of_the_key(monkeypatch):
    def key():
        return loop.run_steps._cache._path(
            "signature", numba.core.registry.cpu_target.target_context.codegen()
        )

    before = key()
    assert key() == before
    monkeypatch.setattr(navigation, "TABLE_ROWS", navigation.TABLE_ROWS + 1)
    assert key() != before


def test_a_full_quota_leaves_no_file_anywhere(cached, monkeypatch):
    def over_quota(path, _):
        path.touch()
        raise OSError(errno.ENOSPC, "Disk quota exceeded")

    cached.unlink()
    monkeypatch.setattr(Path, "write_bytes", over_quota)
    assert (compilations(), compilations()) == (1, 1)
    assert not [*cached.parent.iterdir(), *Path(__file__).parent.glob("__pycache__/*.nb?")]
