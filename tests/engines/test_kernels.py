"""Each fused kernel against the module that it stands for."""

import os
import subprocess
import sys
from dataclasses import replace

import numba
import numpy as np
import pytest
import torch
from helpers import called
from hypothesis import given
from hypothesis import strategies as st

from torchtdhl.circuit.activation import Activation
from torchtdhl.circuit.rules import ThreeFactorRule, TwoFactorRule
from torchtdhl.engines.fused import cells, feedback, layers
from torchtdhl.engines.fused.activations import ACTIVATIONS, activate
from torchtdhl.engines.fused.bounds import DriveBounds
from torchtdhl.engines.fused.compile import OPTIONS
from torchtdhl.engines.fused.features import compute_features, find_patch, make_presynaptic
from torchtdhl.engines.fused.layers import from_strips, to_strips
from torchtdhl.engines.fused.planner import Planner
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
    called(activate)(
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
    called(layers.three_factor_rule_and_readout)(
        strips, pre, np.pad(post, (0, 40)), np.float32(0.3), features, drive
    )
    called(layers.two_factor_rule)(critic, pre, np.float32(0.3))
    np.testing.assert_allclose(from_strips(strips, outputs), expected[0], atol=1e-5)
    np.testing.assert_allclose(drive[:outputs], features @ expected[0].numpy(), atol=1e-4)
    read_only = layers.aligned_zeros(128)
    called(layers.readout)(strips, features, read_only)
    np.testing.assert_array_equal(read_only, drive)
    np.testing.assert_allclose(critic, expected_critic[0], atol=1e-5)
    assert called(layers.dot)(features, critic) == pytest.approx(features @ critic, abs=1e-4)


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
        listed = inputs.listed[: called(cells.sense)(inputs, *position, step > 9, cue)]
        np.testing.assert_allclose(inputs.rates[:121], expected, atol=1e-5)
        assert list(listed) == list(np.flatnonzero(expected))
        senses.bump(torch.tensor([cue]), torch.tensor(noise)[None])
        called(cells.step_bump)(inputs.bump, cue, noise)
    assert inputs.bump.neurons.rates.argmax() in (9, 10, 11)


RECTIFIERS = [("relu", None), ("leaky_relu", None), ("phi_a", 1), ("phi_a", -1), ("phi_b", 1)]
MAPS = np.random.default_rng(0).random((70, 5, 9)) * 0.3


def assert_plan_gives_the_layer(options, folds=True, scale=1):
    """Reading out, and learning by ΔW = h ⊗ a, at random places and on the patches' edges."""
    settings = resolve({"task": "6pa", "hidden_units": 400, **options})
    agent, rng = build_agent(settings, [0]), np.random.default_rng(1)
    agent.hidden.weight.mul_(scale)
    agent.hidden_alive[0, :20] = 0
    # The one-shot agent's layer is not folded.
    anatomy = replace(settings.anatomy, has_goal_memory=not folds)
    plan = Planner.of(replace(settings, anatomy=anatomy), agent).plan(2)
    weight, features = normal(rng, 400, 3), layers.aligned_zeros(plan.size)
    working, expected_weight = plan.gather(weight), weight.astype(np.float64)
    places = [*rng.uniform(-0.8, 0.8, (40, 2)), *(0.1 * rng.integers(-8, 9, (40, 2)))]
    for x, y in np.float32(places):
        visible, cue = (rng.random(2) < 0.7) if settings.transient_cue else (True, True)
        seen = torch.tensor([[x, y]]), torch.tensor([visible]), torch.tensor([2 * cue])
        inputs = agent.senses(*seen)
        patch = called(find_patch)(plan.layer.candidates, x, y, bool(visible), int(2 * cue))
        rows = np.arange(settings.inputs, dtype="u4")
        called(compute_features)(plan.layer, inputs[0].numpy(), rows, patch, features)
        rates, post = agent.find_features(inputs)[0].numpy(), 0.01 * normal(rng, 3)
        np.testing.assert_allclose(features @ working, rates @ expected_weight, atol=5e-4)
        assert set(np.flatnonzero(rates)) <= set(plan.firing)
        called(make_presynaptic)(plan.layer, features)
        working += np.outer(features, post)
        expected_weight += np.outer(rates, post)
    plan.scatter(working, weight)
    np.testing.assert_allclose(weight, expected_weight, atol=1e-5)
    return plan


@pytest.mark.thorough_after(3)
@pytest.mark.parametrize("scale", [1, 1.001], ids=["int16", "float32"])
@pytest.mark.parametrize("name", ACTIVATIONS)
def test_a_plan_reads_out_and_learns_as_the_layer(name, scale):
    tiles = assert_plan_gives_the_layer({"activation": name}, scale=scale).layer.tiles
    if name == "tanh":
        assert (len(tiles.levels) > 0, len(tiles.weights) > 0) == (scale == 1, scale != 1)


@pytest.mark.thorough_after(6)
@pytest.mark.parametrize(("name", "threshold"), [*RECTIFIERS, ("phi_b", -1), ("elu", None)])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"transient_cue": True, "bump": False},
        {"bump": True},
        {"rate_maps": MAPS},
        {"place_cells_per_side": 8, "place_field_width": 0.4},
    ],
    ids=lambda options: "+".join(options),
)
def test_a_rectifiers_plan_is_exact_for_any_input_and_rule(name, threshold, options):
    options = options | {"activation": name, "threshold": threshold}
    options = {name: value for name, value in options.items() if value is not None}
    assert_plan_gives_the_layer(options)
    unfolded = assert_plan_gives_the_layer(options, folds=False)
    assert not len(unfolded.sloped)
    assert not unfolded.offsets.any()


@pytest.mark.parametrize("name", ["relu", "leaky_relu"])
def test_half_of_a_rectifier_is_folded_and_few_rows_are_candidates(name):
    plan = assert_plan_gives_the_layer({"activation": name})
    assert len(plan.sloped) > 150
    assert np.diff(plan.layer.candidates.starts[:-1:2]).mean() < 80


@pytest.mark.parametrize(
    "options",
    [
        *({}, {"place_field_width": 0.05}, {"place_field_width": 1}),
        *({"excitatory_inputs": 60}, {"rate_maps": MAPS}),
    ],
)
def test_bounds_hold_in_every_patch(options):
    agent = agent_with(**options)
    weight, cells = agent.hidden.weight[0], agent.senses.place_cells
    bounds = DriveBounds(agent.senses, weight.numpy(), patches_per_side=16)
    within = torch.cartesian_prod(*[torch.linspace(0, 0.1, 8)] * 2)
    for level in (-1, 0, 2):
        below, above = bounds.stays_below(level, cue=3), bounds.stays_above(level, cue=3)
        for patch in range(256):
            places = within + 0.1 * torch.tensor([patch % 16, patch // 16]) - 0.8
            drives = cells(places) @ weight[: cells.units] + 3 * weight[cells.units + 2]
            assert (drives[:, below[patch]] < level).all()
            assert (drives[:, above[patch]] > level).all()
        assert (below | above).mean() > 0.5


@pytest.mark.parametrize("shape", [(32, 8), (16, 4)], ids=["AVX-512", "other CPUs"])
@pytest.mark.parametrize("precision", ["float32", "bfloat16"])
def test_feedback_is_the_product_with_the_stored_weights(precision, shape, monkeypatch):
    monkeypatch.setattr(feedback, "_BAND", shape[0])
    monkeypatch.setattr(feedback, "_GROUP", shape[1])
    compiled = numba.njit(feedback._multiply_bands.py_func, **OPTIONS)
    monkeypatch.setattr(feedback, "_multiply_bands", compiled)
    for units, agents in [(5, 1), (64, 8), (300, 11)]:
        assert_feedback_is_the_product(agents, hidden_units=units, reservoir_precision=precision)


@pytest.mark.parametrize("precision", ["float32", "bfloat16"])
@pytest.mark.parametrize(("probability", "agents"), [(0.01, 1), (0.001, 8), (0.03, 11)])
def test_sparse_feedback_is_the_product_with_the_stored_weights(precision, probability, agents):
    options = {"connection_probability": probability, "reservoir_precision": precision}
    assert assert_feedback_is_the_product(agents, hidden_units=500, **options).is_sparse


def assert_feedback_is_the_product(agents, **options):
    agent, units = agent_with(model="reservoir", **options), options["hidden_units"]
    rng, reservoirs = np.random.default_rng(0), [recurrence_of(agent, 0) for _ in range(agents)]
    for reservoir in reservoirs:
        reservoir.outgoing[:units] = normal(rng, units)
    feedback.Feedback(agent.hidden)(reservoirs)
    matrix = agent.hidden.state_dict()["recurrent"].float().numpy()
    for reservoir in reservoirs:
        expected = matrix @ reservoir.outgoing[:units]
        np.testing.assert_allclose(reservoir.feedback[:units], expected, atol=1e-5)
    return agent.hidden


def test_activations_are_stored_without_a_mask():
    compiled = numba.njit(activate, **OPTIONS)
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
