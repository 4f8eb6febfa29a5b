"""What a user is told while waiting, and which engine a reservoir gets."""

import subprocess
import sys

import pytest
from helpers import train

from torchtdhl.engines.fused.compile import entry_point
from torchtdhl.engines.notices import telling_of_compiling
from torchtdhl.options.resolve import resolve
from torchtdhl.training.monitor import progress
from torchtdhl.training.scheduling import placement, timing
from torchtdhl.training.scheduling.timing import Speed

RESERVOIR = {"task": "6pa-transient", "model": "reservoir", "device": "cpu", "workers": 2}


def plus_one(x):
    return x + 1


def test_compiling_is_announced_once_and_only_when_it_happens(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))

    def lines(quiet, *arguments):
        with telling_of_compiling(quiet), telling_of_compiling(quiet):
            for argument in arguments:
                entry_point(plus_one)(argument)
        return capsys.readouterr().err.count("Compiling")

    assert [lines(False, 1, 1.0), lines(False, 1, 1.0), lines(True, 1j)] == [1, 0, 0]


def test_a_logs_progress_line_gives_the_time_left(monkeypatch, capsys):
    now = 0
    monkeypatch.setattr(progress.time, "monotonic", lambda: now)
    bar = progress.Progress(1000, "trial", quiet=False)
    # The first 400 were stored by an earlier run, or took long as kernels were compiled.
    now = 20
    bar.advance(400)
    now = 30
    bar.advance(100)
    assert (
        capsys.readouterr().err == "500 of 1,000 trials (50%) after 0:00:30, about 0:00:50 left\n"
    )


@pytest.mark.parametrize(
    ("torch_step", "engine", "words"),
    [(0.01, "fused", "27 minutes"), (0.001, "torch", "14 minutes")],
)
def test_a_dense_reservoir_gets_the_engine_that_is_timed_faster(
    torch_step, engine, words, monkeypatch
):
    def speed(settings, *_):
        return Speed(0, torch_step if settings.engine == "torch" else 0.002)

    monkeypatch.setattr(timing, "remembered_speed", speed)
    said = []
    assert placement.choose_engine(resolve(RESERVOIR), say=said.append).engine == engine
    (line,) = said
    assert f"roughly {words}" in line
    assert "--connection-probability 0.01" in line


@pytest.mark.parametrize("options", [{"connection_probability": 0.01}, {"hidden_units": 256}])
def test_a_sparse_or_small_reservoir_is_fused_without_timing(options, monkeypatch):
    monkeypatch.delattr(timing, "remembered_speed")
    said = []
    assert placement.choose_engine(resolve(RESERVOIR | options), say=said.append).engine == "fused"
    assert not said


def test_a_reservoir_with_a_chunk_size_stays_on_the_torch_engine(tmp_path):
    assert train(tmp_path, model="reservoir", chunk_size=1, max_time=1).settings.engine == "torch"


@pytest.mark.thorough
def test_a_new_process_knows_every_kernel():
    """A kernel names its modules when it is imported, and tests import them all."""
    script = (
        "from torchtdhl.options.resolve import resolve\n"
        "from torchtdhl.training.scheduling.placement import why_not_fused\n"
        "for model in ('classic', 'reservoir', 'one_shot'):\n"
        "    assert why_not_fused(resolve({'task': '6pa', 'model': model}), {}) is None"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_a_quiet_run_on_a_named_engine_is_not_timed(monkeypatch):
    monkeypatch.delattr(timing, "remembered_speed")
    assert placement.choose_engine(resolve(RESERVOIR | {"engine": "fused"})).engine == "fused"
