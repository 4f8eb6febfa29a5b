"""Paths whose measures are known by geometry."""

import math

import numpy as np
import pytest
from helpers import stage, train
from hypothesis import given
from hypothesis import strategies as st

import torchtdhl
from torchtdhl.analysis.path_measures import QUADRANTS, measure_path
from torchtdhl.options.resolve import resolve

POOL = {"stages": [stage()], "goal_radius": 0.1, "arena": {"shape": "circle", "size": 2}}


def measured(points, goal=(0.5, 0), seconds=10, probe=False, **arena):
    settings = resolve(POOL | {"arena": POOL["arena"] | arena})
    time = 100 + np.linspace(0, seconds, len(points))
    return measure_path(settings, time, np.array(points, dtype=float), [goal], probe)


def assert_measures(found, **expected):
    assert {name: found[name] for name in expected} == pytest.approx(expected, abs=0.01)


def test_a_straight_swim():
    found = measured(np.linspace((-1, 0), (0.5, 0), 31), seconds=15)
    assert_measures(found, reached=1, latency_s=14, duration_s=15, path_length_m=1.5, crossings=1)
    assert_measures(found, speed_m_per_s=0.1, path_efficiency=1, heading_error_deg=0)
    assert_measures(found, quadrant_opposite_s=10, quadrant_target_s=5, quadrant_left_s=0)
    assert_measures(found, mean_distance_m=0.75, near_wall_s=2)
    assert_measures(found, persistence=1, quadrant_target_share=1 / 3, near_wall_share=2 / 15)


def test_a_lap_of_the_wall():
    angles = np.linspace(0, 2 * math.pi, 721)
    lap = 0.9 * np.column_stack([np.cos(angles), np.sin(angles)])
    found = measured(lap, seconds=40)
    assert_measures(found, reached=0, latency_s=40, path_length_m=1.8 * math.pi, crossings=0)
    assert_measures(found, near_wall_s=40, quadrant_target_s=10, path_efficiency=0)
    assert_measures(measured(lap[:271], seconds=15), quadrant_target_s=5, quadrant_left_s=10)
    assert_measures(measured(lap, goal=(0, 0)), mean_distance_m=0.9)
    assert math.isnan(measured(lap, probe=True)["latency_s"])


@pytest.mark.parametrize("hertz", [5, 12.5, 30])
def test_persistence_is_the_cosine_of_a_seconds_turn_at_any_rate(hertz):
    angles = 0.8 * np.arange(20 * hertz + 1) / hertz
    arc = 0.4 * np.column_stack([np.cos(angles), np.sin(angles)])
    assert_measures(measured(arc, seconds=20), persistence=math.cos(0.8))
    jitter = np.random.default_rng(0).normal(0, 0.001, (len(arc) - 1, 2))
    with_a_pause = measured(np.vstack([arc, arc[-1] + jitter]), seconds=40)
    assert_measures(with_a_pause, persistence=math.cos(0.8))


def test_a_random_walk_has_no_persistence_and_a_short_or_still_path_has_no_value():
    walk = np.random.default_rng(0).normal(0, 0.002, (20001, 2)).cumsum(axis=0)
    assert abs(measured(walk, seconds=2000)["persistence"]) < 0.03
    assert math.isnan(measured([(0, 0), (0.1, 0)], seconds=1.1)["persistence"])
    assert math.isnan(measured([(0, 0), (0, 0)])["persistence"])


def test_sparse_samples_do_not_pass_for_persistence():
    walk = np.random.default_rng(0).normal(0, 0.002, (10001, 2)).cumsum(axis=0)
    assert abs(measured(walk[::5], seconds=1000)["persistence"]) < 0.06
    assert math.isnan(measured(walk[::10], seconds=1000)["persistence"])


def test_a_detour_crossings_and_stopping_short():
    corner = measured([(0.1, -0.3), (0.1, 0), (0.5, 0)])
    assert_measures(
        corner, path_efficiency=0.4 / 0.6, heading_error_deg=math.degrees(math.atan2(4, 3))
    )
    assert_measures(
        measured([(0.2, 0), (0.8, 0), (0.2, 0), (0.8, 0)], seconds=9), crossings=3, latency_s=1
    )
    assert_measures(measured([(-0.5, 0), (0.35, 0)]), reached=1, latency_s=10, crossings=0)
    wall = [{"from": [0.47, -0.3], "to": [0.47, 0.3]}]
    assert_measures(measured([(0, 0), (0.45, 0)], walls=wall), reached=0, crossings=0)


@given(seed=st.integers(0, 999), turn=st.floats(0, 6.28))
def test_turning_the_pool_changes_nothing(seed, turn):
    points = np.random.default_rng(seed).uniform(-0.7, 0.7, (12, 2))
    rotation = np.array([[math.cos(turn), math.sin(turn)], [-math.sin(turn), math.cos(turn)]])
    found = measured(points)
    assert measured(points @ rotation, tuple((0.5, 0) @ rotation)) == pytest.approx(
        found, nan_ok=True
    )
    assert sum(found[f"quadrant_{name}_s"] for name in QUADRANTS) == pytest.approx(10)
    assert not found["path_efficiency"] > 1 + 1e-9


def test_a_runs_measures_are_those_of_its_trials(tmp_path):
    stages = [stage(sessions=3, record=1, probes=3, guide=True)]
    run = train(tmp_path, stages=stages, sessions=3, goal_radius=0.4)
    table, training = torchtdhl.measure(run, quiet=True), run.trials["probe"] == 0
    np.testing.assert_allclose(table["path_length_m"], run.trials["path_length_m"], rtol=1e-5)
    np.testing.assert_allclose(table["latency_s"][training], run.trials["latency_s"][training])
    assert list(table["near_wall_s"].notna()) == list(table["session"] != 2)
    recorded = table[table["session"] == 1]
    assert list(recorded["crossings"]) == list(recorded["reached"])
