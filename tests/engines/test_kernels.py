"""Each fused kernel against the module that it stands for."""

import os
import subprocess
import sys

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchtdhl.circuit.activation import Activation
from torchtdhl.circuit.rules import ThreeFactorRule, TwoFactorRule
from torchtdhl.engines.fused import cells, feedback, layers
from torchtdhl.engines.fused.activations import ACTIVATIONS, activate
from torchtdhl.engines.fused.bounds import DriveBounds
from torchtdhl.engines.fused.compile import kernel
from torchtdhl.engines.fused.plan import Planner, from_strips, to_strips
from torchtdhl.engines.fused.reservoir import recurrence_of
from torchtdhl.models.build import build_agent
from torchtdhl.options.resolve import resolve

SEEDS = st.integers(0, 2**31)


def agent_with(task="6pa", **options):
    return build_agent(resolve({"task": task, "hidden_units": 300, **options}), [0])


def normal(rng, *shape):
    return rng.standard_normal(shape, dtype=np.float32)


@pytest.mark.parametrize("name", ACTIVATIONS)
@pytest.mark.agreement
def test_activations(name):
    extremes = [0, 1.5, -1e-4, 1e-4, 200, -200, 1e30, np.nan]
    drives = np.float32([*np.linspace(-30, 30, 2040), *extremes])
    module = Activation(name, threshold=1.5)
    expected = module(torch.from_numpy(drives.copy())).numpy()
    activate(
        drives,
        len(drives),
        ACTIVATIONS.index(name),
        np.float32(module.threshold),
        np.float32(module.leak),
    )
    np.testing.assert_allclose(drives, expected, rtol=1e-6, atol=2e-7)


def test_activations_follow_their_definitions():
    drives = torch.tensor([-1.0, 2.0, 3.0, 4.0])
    assert Activation("phi_a", 3)(drives).tolist() == [0, 0, 0, 4]
    assert Activation("phi_b", 3)(drives).tolist() == [3, 3, 3, 4]
    assert Activation("leaky_relu")(drives).tolist() == pytest.approx([-0.2, 2, 3, 4])


@given(SEEDS, st.sampled_from([7, 40, 90]))
def test_rules_and_readout(seed, outputs):
    rng = np.random.default_rng(seed)
    pre, features = np.maximum(normal(rng, 2, 128), 0)
    weight, critic, post = normal(rng, 128, outputs), normal(rng, 128), normal(rng, outputs)
    expected, expected_critic, delta = (
        torch.tensor(weight)[None],
        torch.tensor(critic)[None],
        torch.tensor([3.0]),
    )
    ThreeFactorRule(1, 0.1)(expected, torch.tensor(pre)[None], torch.tensor(post)[None], delta)
    TwoFactorRule(1, 0.1)(expected_critic, torch.tensor(pre)[None], delta)

    strips, drive = to_strips(weight), layers.aligned_zeros(128)
    layers.three_factor_rule_and_readout(
        strips, pre, np.pad(post, (0, 40)), np.float32(0.3), features, drive
    )
    layers.two_factor_rule(critic, pre, np.float32(0.3))
    np.testing.assert_allclose(from_strips(strips, outputs), expected[0], atol=1e-5)
    np.testing.assert_allclose(drive[:outputs], features @ expected[0].numpy(), atol=1e-4)
    read_only = layers.aligned_zeros(128)
    layers.readout(strips, features, read_only)
    np.testing.assert_array_equal(read_only, drive)
    np.testing.assert_allclose(critic, expected_critic[0], atol=1e-5)
    assert layers.dot(features, critic) == pytest.approx(features @ critic, abs=1e-4)


@pytest.mark.agreement
def test_senses_and_bump():
    senses, rng = agent_with("6pa-transient").senses, np.random.default_rng(0)
    inputs = cells.inputs_of(senses, 0)
    for step in range(40):
        position, cue, noise = (
            rng.uniform(-0.8, 0.8, 2).astype("f4"),
            4 * (step < 20),
            normal(rng, 54),
        )
        expected = senses(
            torch.tensor(position)[None], torch.tensor([step > 9]), torch.tensor([cue])
        )[0]
        listed = inputs.listed[: cells.sense(inputs, *position, step > 9, cue)]
        np.testing.assert_allclose(inputs.rates[:121], expected, atol=1e-5)
        assert list(listed) == list(np.flatnonzero(expected))
        senses.bump(torch.tensor([cue]), torch.tensor(noise)[None])
        cells.step_bump(inputs, cue, noise)
    assert inputs.bump.rates.argmax() in (9, 10, 11)


@pytest.mark.parametrize("off_grid", [False, True])
@pytest.mark.parametrize(
    ("name", "threshold"), [*((name, None) for name in ACTIVATIONS), ("phi_b", -1), ("phi_b", 0)]
)
def test_a_plan_gives_the_layers_readout(name, threshold, off_grid):
    options = {} if threshold is None else {"threshold": threshold}
    agent, rng = agent_with(activation=name, **options), np.random.default_rng(1)
    agent.hidden.weight.mul_(1.001 if off_grid else 1)
    plan = Planner.of(resolve({"task": "6pa"}), agent).plan(2)
    assert name == "linear" or bool(len(plan.layer.weights)) == off_grid != bool(
        len(plan.layer.levels)
    )
    weight, features = normal(rng, 300, 3), layers.aligned_zeros(plan.size)
    for position in torch.tensor(rng.uniform(-0.8, 0.8, (20, 1, 2))).float():
        inputs = agent.senses(position, torch.tensor([True]), torch.tensor([2]))
        layers.compute_features(plan.layer, inputs[0].numpy(), np.arange(67, dtype="u4"), features)
        expected = agent.hidden(inputs)[0].numpy()
        np.testing.assert_allclose(features @ plan.gather(weight), expected @ weight, atol=2e-4)
        presynaptic = features.copy()
        layers.make_presynaptic(plan.layer, presynaptic)
        assert set(np.flatnonzero(expected)) <= set(plan.firing)
        assert features @ presynaptic == pytest.approx(expected @ expected, rel=1e-5)


@pytest.mark.parametrize(
    "options",
    [{}, {"place_field_width": 0.05}, {"place_field_width": 1}, {"excitatory_inputs": 60}],
)
def test_bounds_hold_everywhere(options):
    agent = agent_with(**options)
    weight = agent.hidden.weight[0]
    lowest, highest = DriveBounds(agent.senses, weight.numpy(), False).under(cue=3)
    places = torch.cartesian_prod(*[torch.linspace(-0.8, 0.8, 113)] * 2)
    drives = (
        agent.senses.place_cells(places, torch.ones(len(places))) @ weight[:49] + 3 * weight[51]
    ).numpy()
    assert (lowest < drives.min(axis=0)).all()
    assert (highest > drives.max(axis=0)).all()


@pytest.mark.parametrize("shape", [(32, 8), (16, 4)], ids=["AVX-512", "other CPUs"])
@pytest.mark.parametrize("precision", ["float32", "bfloat16"])
def test_feedback_is_the_product_with_the_stored_weights(precision, shape, monkeypatch):
    monkeypatch.setattr(feedback, "_BAND", shape[0])
    monkeypatch.setattr(feedback, "_GROUP", shape[1])
    monkeypatch.setattr(feedback, "_multiply", kernel(feedback._multiply.py_func))
    for units, agents in [(5, 1), (64, 8), (300, 11)]:
        assert_feedback_is_the_product(precision, units, agents)


def assert_feedback_is_the_product(precision, units, agents):
    agent = agent_with(model="reservoir", hidden_units=units, reservoir_precision=precision)
    rng, reservoirs = np.random.default_rng(0), [recurrence_of(agent, 0) for _ in range(agents)]
    for reservoir in reservoirs:
        reservoir.outgoing[:units] = normal(rng, units)
    feedback.Feedback(agent.hidden.recurrent)(reservoirs)
    for reservoir in reservoirs:
        expected = agent.hidden.recurrent.float().numpy() @ reservoir.outgoing[:units]
        np.testing.assert_allclose(reservoir.feedback[:units], expected, atol=1e-5)


def test_activations_are_stored_without_a_mask():
    compiled = kernel(activate.py_func)
    compiled(layers.aligned_zeros(64), 64, 0, np.float32(0), np.float32(0))
    assert "maskmov" not in compiled.inspect_asm(compiled.signatures[0])


def test_k_excitatory_inputs():
    weight = agent_with(excitatory_inputs=27).hidden.weight[0]
    assert set((weight >= 0).sum(dim=0).tolist()) <= {27, 28}
    assert set((weight > 0).sum(dim=0).tolist()) <= {26, 27}
    assert weight.abs().max() <= 1
    standard = agent_with(excitatory_inputs=27, standardise_weights=True).hidden.weight
    assert (float(standard.mean()), float(standard.std())) == pytest.approx((0, 1), abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("cpu", ["generic", "haswell"])
def test_kernels_on_other_instruction_sets(cpu, tmp_path):
    if cpu != "generic" and not torch.backends.cpu.get_cpu_capability().startswith("AVX"):
        pytest.skip("needs AVX2")
    environment = os.environ | {
        "NUMBA_CPU_NAME": cpu,
        "NUMBA_CPU_FEATURES": "",
        "NUMBA_CACHE_DIR": str(tmp_path),
    }
    command = [sys.executable, "-m", "pytest", "-k", "test_fused_engine or test_kernels.py"]
    assert subprocess.run(command, env=environment).returncode == 0
