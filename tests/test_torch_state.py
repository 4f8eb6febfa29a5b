"""The host program's settings change no result, and are left as they were."""

from contextlib import contextmanager

import gymnasium
import numpy as np
import pytest
import torch
from helpers import train, trials_bytes

from torchtdhl import analysis, circuit
from torchtdhl.examples import EligibilityTraceRule


@contextmanager
def changed(read, write, value):
    before = read()
    write(value)
    try:
        yield
        assert read() == value
    finally:
        write(before)


def precision(backend, value):
    if not hasattr(torch.backends, "fp32_precision"):
        pytest.skip("needs PyTorch 2.9")
    name = "fp32_precision"
    return changed(lambda: getattr(backend, name), lambda v: setattr(backend, name, v), value)


HOSTS = {
    "float64": lambda: changed(torch.get_default_dtype, torch.set_default_dtype, torch.float64),
    "meta": lambda: torch.device("meta"),
    "tf32": lambda: precision(torch.backends.cuda.matmul, "tf32"),
    "bf16": lambda: precision(torch.backends, "bf16"),
    "autocast": lambda: torch.autocast("cpu"),
    "inference": torch.inference_mode,
}


def results(folder):
    short = {"agents": 1, "sessions": 1, "max_time": 1.6, "goal_radius": 0.6}
    modules = {"activation": torch.nn.PReLU(device="cpu"), "actor_rule": EligibilityTraceRule()}
    runs = [
        train(folder / str(index), **short, **options)
        for index, options in enumerate(({}, {"model": "a2c"}, {"engine": "torch", **modules}))
    ]
    environment = gymnasium.make("torchtdhl.gym:torchtdhl/1pa-v0")
    environment.reset(seed=0)
    return [
        *map(trials_bytes, runs),
        analysis.record_probe(runs[2], seconds=1, **modules).value,
        analysis.rate_maps(runs[0], [0], bins=2),
        environment.step([1, 1])[0].tobytes(),
        circuit.Actor(3).lateral.numpy().tobytes(),
    ]


@pytest.fixture(scope="module")
def usual(tmp_path_factory):
    return results(tmp_path_factory.mktemp("usual"))


@pytest.mark.thorough
@pytest.mark.parametrize("host", HOSTS)
def test_results_do_not_depend_on_the_host(host, usual, tmp_path):
    with HOSTS[host]():
        np.testing.assert_equal(results(tmp_path), usual)
    assert torch.get_float32_matmul_precision() == "highest"
