import gc
import os
import zlib
from collections import Counter

# Tests run side by side, and their tensors are tiny.
os.environ.setdefault("OMP_NUM_THREADS", "1")

import pytest
from filelock import FileLock
from hypothesis import HealthCheck, settings
from swims import TASK

from torchtdhl.errors import warn_once

# Searching the libraries' million lasting objects again and again would take seconds.
gc.set_threshold(100_000)

settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    max_examples=40,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("quick")


def has_gpu():
    # The process that only hands out the tests never has to import PyTorch.
    import torch

    return torch.cuda.is_available()


def pytest_collectstart():
    if not has_gpu():
        os.environ["TRITON_INTERPRET"] = "1"


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    cases = Counter()
    for item in items:
        if marker := item.get_closest_marker("thorough_after"):
            cases[item.function] += 1
            if cases[item.function] > marker.args[0]:
                item.add_marker("thorough")


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda") and not has_gpu():
        pytest.skip("PyTorch finds no GPU")


@pytest.fixture(scope="session", autouse=True)
def _compile_each_loop_once(tmp_path_factory):
    """A process waits for another that is compiling the same loop, and then loads it."""
    from torchtdhl.engines.fused.loop import run_steps

    compile_loop, shared_folder = run_steps.compile, tmp_path_factory.getbasetemp().parent

    def compile_in_turn(signature):
        with FileLock(shared_folder / f"loop-{zlib.crc32(str(signature).encode())}.lock"):
            return compile_loop(signature)

    run_steps.compile = compile_in_turn


@pytest.fixture(autouse=True)
def _warn_in_every_test():
    warn_once.cache_clear()


@pytest.fixture(scope="session")
def north_west(tmp_path_factory):
    """Agents trained on the north-west goal, where a flip or a transpose would show."""
    from helpers import train

    return train(
        tmp_path_factory.mktemp("north-west"), "1pa", agents=8, model="classic", small=False
    )


@pytest.fixture(scope="session")
def small_run(tmp_path_factory):
    from helpers import train

    return train(
        tmp_path_factory.mktemp("small"), agents=3, sessions=4, probes=[2, 4], tensorboard=True
    )


@pytest.fixture(scope="session")
def pool(tmp_path_factory):
    """The task of the made-up swims."""
    path = tmp_path_factory.mktemp("task") / "pool.toml"
    path.write_text(TASK)
    return path
