"""A sparse reservoir keeps only its connections, and is the dense one in every other way."""

import copy
import math
import shutil
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import ROOT, stage, train
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchtdhl
from torchtdhl import analysis, circuit
from torchtdhl._base import randomness
from torchtdhl.circuit import reservoir
from torchtdhl.engines.records import AgentRecord
from torchtdhl.options.resolve import resolve
from torchtdhl.training.scheduling.jobs import Job
from torchtdhl.training.scheduling.reservoirs import warn_of_odd_reservoir
from torchtdhl.usercode.checksum import FixedWeights

UNITS, PROBABILITY = 300, 0.02
SHARING = pytest.mark.parametrize("shared", [True, False])


class Dense(circuit.Reservoir):
    pass


def made(kind=circuit.Reservoir, **options):
    return kind(5, UNITS, "linear", agents=2, connection_probability=PROBABILITY, **options)


def outputs(module):
    return torch.stack([module(torch.ones(2, 5)) for _ in range(4)])


def test_the_weights_are_all_drawn_first_and_then_thinned():
    rng = randomness.generator(0, None, "recurrent weights")
    weights = rng.standard_normal((UNITS, UNITS), dtype=np.float32)
    weights /= math.sqrt(PROBABILITY * UNITS)
    weights *= rng.random((UNITS, UNITS), dtype=np.float32) < PROBABILITY
    assert made(Dense).recurrent.numpy().tobytes() == weights.tobytes()
    np.testing.assert_array_equal(made().recurrent, weights)


@SHARING
@pytest.mark.parametrize(("precision", "allowed"), [("float32", 1e-5), ("bfloat16", 0.05)])
def test_it_computes_and_stores_what_the_dense_one_does(shared, precision, allowed):
    sparse, dense = (
        made(kind, shared=shared, precision=precision) for kind in (circuit.Reservoir, Dense)
    )
    assert list(sparse.state_dict()) == list(dense.state_dict())
    torch.testing.assert_close(sparse.state_dict(), dense.state_dict(), atol=0, rtol=0)
    for module in (sparse, dense):
        module.remove_self_connections()
    torch.testing.assert_close(outputs(sparse), outputs(dense), atol=allowed, rtol=0)
    assert sparse.is_sparse
    assert not dense.is_sparse


@SHARING
@pytest.mark.parametrize(
    "halve",
    [
        lambda module: module.recurrent.mul_(0.5),
        lambda module: setattr(module, "recurrent", module.state_dict()["recurrent"] / 2),
        lambda module: module.load_state_dict(
            module.state_dict() | {"recurrent": module.state_dict()["recurrent"] / 2}
        ),
    ],
    ids=["in place", "assigned", "loaded"],
)
def test_a_change_to_the_matrix_counts(halve, shared):
    changed = copy.deepcopy(made(shared=shared))
    halve(changed)
    expected = outputs(made(shared=shared, gain=0.75))
    torch.testing.assert_close(outputs(changed), expected, atol=1e-5, rtol=0)


def test_a_unit_with_too_many_sources_makes_it_dense(monkeypatch):
    expected = outputs(made())
    monkeypatch.setattr(reservoir, "list_width", lambda *_: 6)
    module = made()
    assert not module.is_sparse
    torch.testing.assert_close(outputs(module), expected, atol=1e-5, rtol=0)


@SHARING
def test_the_checksum_of_the_dense_one_is_accepted_with_or_without_its_sketch(shared):
    stored = AgentRecord(1)
    stored.confirm_fixed_weights(FixedWeights(made(Dense, shared=shared)), 1)
    for record in (stored, replace(stored, sketch=[])):
        record.confirm_fixed_weights(FixedWeights(made(shared=shared)), 1)
        with pytest.raises(torchtdhl.InputError, match="checksum"):
            record.confirm_fixed_weights(FixedWeights(made(shared=shared, seed=1)), 1)


def test_a_sparse_run_of_format_2_opens_and_resumes(tmp_path):
    folder = shutil.copytree(ROOT / "tests/data/format-2/sparse-reservoir", tmp_path / "run")
    run = torchtdhl.load(folder)
    assert run.agent().hidden.is_sparse
    assert analysis.record_probe(run).activity["hidden"].shape == (5, 160)
    (folder / "agents" / "agent-00000.safetensors").unlink()
    assert torchtdhl.resume(folder, quiet=True).finished


class LargestTensor(TorchDispatchMode):
    elements = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        sizes = [leaf.numel() for leaf in tree_leaves(result) if isinstance(leaf, torch.Tensor)]
        self.elements = max([self.elements, *sizes])
        return result


@pytest.mark.thorough
@SHARING
@pytest.mark.parametrize("engine", ["fused", "torch"])
def test_training_never_holds_the_matrix(engine, shared, tmp_path, monkeypatch):
    largest, run_job = LargestTensor(), Job.run

    def watched(*arguments):
        with largest:
            return run_job(*arguments)

    monkeypatch.setattr(Job, "run", watched)
    options = {"model": "reservoir", "hidden_units": 1000, "connection_probability": 0.01}
    options |= {"stages": [stage()], "sessions": 1, "max_time": 0.5, "agents": 1}
    assert train(tmp_path, engine=engine, shared_reservoir=shared, **options).finished
    assert 0 < largest.elements < 1000**2 / 2


@pytest.mark.parametrize(
    ("units", "share", "words"),
    [(64, 1e-5, "only 0.041 connections"), (100_000, 1e-3, "roughly 4 minutes"), (64, 0.1, None)],
)
def test_a_reservoir_without_connections_or_slow_to_draw_is_announced(units, share, words, caplog):
    options = {"model": "reservoir", "hidden_units": units, "connection_probability": share}
    warn_of_odd_reservoir(resolve({"task": "1pa", **options}))
    assert words in caplog.text if words else not caplog.text
