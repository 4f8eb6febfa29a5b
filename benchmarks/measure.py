"""Timers. Training is timed through `torchtdhl.train`, storage included."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import psutil
import torch

import torchtdhl
from benchmarks.baseline_step import microseconds_per_step

T = TypeVar("T")
# What was measured, and the result.
Rows = Iterator[tuple[str, str]]


class Timing(NamedTuple):
    seconds: float
    steps: int
    idle_steps: int

    @property
    def microseconds(self) -> float:
        return self.seconds / self.steps * 1e6


def timed_training(task: str = "6pa", **settings: Any) -> Timing:
    settings = {"agents": 1, "workers": 1, "device": "cpu", **settings}
    with tempfile.TemporaryDirectory() as out:
        began = time.perf_counter()
        run = torchtdhl.train(
            task, out=out, quiet=True, tensorboard=False, figures=False, **settings
        )
        return Timing(time.perf_counter() - began, run.summary["steps"], run.summary["idle_steps"])


def baseline() -> float:
    torch.set_num_threads(1)
    return microseconds_per_step(steps=1000)


def beside(reference: Callable[[], float], work: Callable[[], T]) -> tuple[float, T]:
    """A shared machine's speed drifts, so the reference is taken before and after."""
    before, result = reference(), work()
    return statistics.mean([before, reference()]), result


class Process(NamedTuple):
    seconds: float
    peak_bytes: int
    worker_seconds: float


def command_line(*arguments: object, environment: dict[str, str] | None = None) -> Process:
    """`torchtdhl train` in a process of its own, with its memory sampled as it runs."""
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-m", "torchtdhl", "train", *map(str, arguments), "--out", out]
        began, peak = time.perf_counter(), 0
        process = psutil.Popen(
            command, stdout=subprocess.DEVNULL, env=os.environ | (environment or {})
        )
        while process.poll() is None:
            peak = max(peak, process.memory_info().rss)
            time.sleep(0.02)
        if process.returncode:
            raise RuntimeError(f"{command} failed")
        seconds = time.perf_counter() - began
        return Process(seconds, peak, torchtdhl.load(out).summary["worker_seconds"])
