"""This code beside an earlier release, each in a process of its own, taking turns."""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.measure import Rows, command_line, in_turns, reservoir_microseconds, speed_ratio
from benchmarks.speed import SEQUENTIAL
from torchtdhl.options.resolve import resolve
from torchtdhl.training.scheduling.placement import choose_engine

RELEASE = "22f5a27"
ROOT = Path(__file__).parents[1]
_TINY = {"sessions": 1, "max_time": 6, "probes": []}
BUILT_IN = {
    "ReLU, all of 6pa": {},
    "leaky ReLU, all of 6pa": {"activation": "leaky_relu"},
    "φᴬ(3), all of 6pa": {"activation": "phi_a"},
    "φᴮ(3)": {"activation": "phi_b", "learning_rate": 1e-6, "sessions": 20},
    "φᴬ(3) with the bump": {"task": "6pa-transient", "sessions": 4},
    **{name: {"activation": name, "sessions": 4} for name in ("tanh", "elu", "softplus")},
    **{model: {"model": model} for model in ("classic", "expanded", "linear")},
    "one_shot": {"model": "one_shot", "sessions": 40},
    "a2c": {"model": "a2c", "sessions": 2},
}
_WIDE = {"hidden_units": 8192, "sessions": 10}
COMPILED = {
    "a user's rule": {"actor_rule": "own rule", **_WIDE},
    "a user's rule that clips": {"actor_rule": "clipping rule", **_WIDE},
    "GELU": {"activation": "GELU", **_WIDE},
    "sequential, no hidden layer": SEQUENTIAL,
    "sequential, φᴬ(3)": {**SEQUENTIAL, **_WIDE, "activation": "phi_a"},
    "sequential, ReLU": {**SEQUENTIAL, **_WIDE},
}


class Version:
    def __init__(self, folder: Path) -> None:
        self.environment = {"PYTHONPATH": str(folder), "PYTHONSAFEPATH": "1"}
        self._server = subprocess.Popen(
            [sys.executable, Path(__file__).with_name("serve.py")],
            env=os.environ | self.environment,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )

    def train(self, **settings: Any) -> tuple[float, int]:
        """Seconds and steps."""
        print(json.dumps({"task": "6pa", **settings}), file=self._server.stdin, flush=True)
        return tuple(json.loads(self._server.stdout.readline()))

    def microseconds(self, **settings: Any) -> float:
        seconds, steps = self.train(**settings)
        return seconds / steps * 1e6

    def close(self) -> None:
        self._server.communicate()


@contextmanager
def versions() -> Iterator[tuple[Version, Version]]:
    """The release, from the repository's history, and today's code."""
    command = ["git", "archive", RELEASE, "torchtdhl"]
    archive = subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        both = Version(Path(folder)), Version(ROOT)
        try:
            yield both
        finally:
            for version in both:
                version.close()


def _against_release(cases: dict[str, dict[str, Any]]) -> Rows:
    with versions() as both:
        for name, settings in cases.items():
            for version in both:
                version.train(**settings | _TINY)
            before, now = in_turns(*(partial(v.microseconds, **settings) for v in both))
            yield f"{name}, against {RELEASE}", speed_ratio(before, now)


def built_in(_: str) -> Rows:
    return _against_release(BUILT_IN)


def compiled(_: str) -> Rows:
    return _against_release(COMPILED)


def reservoir_engines(_: str) -> Rows:
    """Eight agents on two cores. Each run is long enough for its steps to outweigh its start."""
    with versions() as (release, today):

        def time_of(version: Version, steps: int, **settings: Any) -> float:
            return reservoir_microseconds(version.train, steps, agents=8, workers=2, **settings)

        old_auto, batched = time_of(release, 160), time_of(today, 160, engine="torch")
        old_fused, fused = (time_of(version, 640, engine="fused") for version in (release, today))
        yield "dense reservoir: the fused engine, against torch", speed_ratio(batched, fused)
        chosen = _chosen_engine()
        auto = fused if chosen == "fused" else batched
        yield f"dense reservoir, `auto` ({chosen}), against {RELEASE}", speed_ratio(old_auto, auto)
        against = f"against dense and fused at {RELEASE}"
        for engine, steps in (("fused", 6400), ("torch", 1600)):
            sparse = time_of(today, steps, engine=engine, connection_probability=0.01)
            yield f"{engine} at p = 0.01, {against}", speed_ratio(old_fused, sparse)
        unshared = time_of(today, 1600, connection_probability=0.01, shared_reservoir=False)
        yield f"a sparse W_rec for each agent, {against}", speed_ratio(old_fused, unshared)


def _chosen_engine() -> str:
    options = {"task": "6pa-transient", "model": "reservoir", "workers": 2, "device": "cpu"}
    return choose_engine(resolve(options)).engine


def first_start(_: str) -> Rows:
    """`torchtdhl train` for six one-second trials, with TensorBoard and figures."""
    arguments = ("6pa", "--agents=1", "--sessions=1", "--max-time=1", "--device=cpu")

    def cold(version: Version) -> float:
        with tempfile.TemporaryDirectory() as cache:
            environment = version.environment | {"NUMBA_CACHE_DIR": cache}
            return command_line(*arguments, environment=environment).seconds

    def warm(version: Version) -> float:
        return command_line(*arguments, environment=version.environment).seconds

    def importing_torch() -> float:
        began = time.perf_counter()
        subprocess.run([sys.executable, "-c", "import torch"], check=True)
        return time.perf_counter() - began

    with versions() as both:
        for version in both:
            version.train(**_TINY)
        cold_before, cold_now = in_turns(*(partial(cold, version) for version in both), rounds=3)
        *times, bare = in_turns(*(partial(warm, v) for v in both), importing_torch)
    yield f"a tiny run on a cold cache, against {RELEASE}", speed_ratio(cold_before, cold_now, "s")
    before, now = (seconds - bare for seconds in times)
    yield (
        f"the same when warm, beyond the {np.median(bare):.1f} s of importing PyTorch",
        speed_ratio(before, now, "s"),
    )
