from pathlib import Path

import numpy as np
import pytest
import shapely
import torch
from helpers import called, stage, train
from hypothesis import given
from hypothesis import strategies as st

from torchtdhl.analysis.maps import whole_path
from torchtdhl.engines.fused.world import move, surroundings_of
from torchtdhl.options.resolve import resolve
from torchtdhl.storage.run import probe_trials
from torchtdhl.world.arena import Arena
from torchtdhl.world.protocol import Schedule
from torchtdhl.world.reward import reward_course

BARRIERS = {
    "obstacles": [{"centre": [0.3, 0.3], "radius": 0.1}],
    "walls": [{"from": [-0.3, -0.4], "to": [0.3, -0.4]}],
}
L_SHAPE = [[-0.8, -0.8], [0.8, -0.8], [0.8, 0.1], [0.5, 0.5], [-0.1, 0.5], [-0.1, 0.8], [-0.8, 0.8]]
ON_EDGES = [[0.65, 0.3], [-0.8, 0], [0.8, -0.8], [-0.1, 0.5]]
SHAPES = {"square": {}, "circle": {}, "polygon": {"vertices": L_SHAPE, "starts": ON_EDGES}}
WORLDS = {
    shape: resolve({"stages": [stage()], "arena": {"shape": shape, **BARRIERS, **outline}})
    for shape, outline in SHAPES.items()
}
SIZES = st.floats(width=32) | st.floats(-2, 2, width=32) | st.floats(-0.25, 0.25, width=32)


def both_moves(shape, position, displacement):
    settings = WORLDS[shape]
    arena = Arena(1, settings)
    arena.enter_stage(0, settings)
    batched = arena(torch.tensor([position]), torch.tensor([displacement]))[0].numpy()
    fused = called(move)(
        surroundings_of(settings), *np.float32(position), *np.float32(displacement)
    )
    np.testing.assert_allclose(fused, batched, atol=1e-6)
    return tuple(map(float, batched))


@given(
    st.sampled_from(list(WORLDS)), st.integers(0, 3), st.lists(st.tuples(SIZES, SIZES), max_size=12)
)
@pytest.mark.agreement
def test_no_move_leaves_the_arena_or_passes_a_barrier(shape, start, moves):
    x, y = WORLDS[shape].arena.start_points[start]
    for displacement in moves:
        (from_x, from_y), (x, y) = (x, y), both_moves(shape, (x, y), displacement)
        assert (np.hypot(x, y) if shape == "circle" else max(abs(x), abs(y))) <= 0.8 + 1e-6
        if shape == "polygon":
            line = shapely.LineString([(from_x, from_y), (x, y)])
            assert shapely.Polygon(L_SHAPE).buffer(1e-5).covers(line.convex_hull)
        assert np.hypot(x - 0.3, y - 0.3) >= 0.1
        if (from_y + 0.4) * (y + 0.4) < 0:
            assert abs(from_x + (x - from_x) * (-0.4 - from_y) / (y - from_y)) > 0.3


@pytest.mark.parametrize(
    ("shape", "position", "displacement", "expected"),
    [
        ("square", (0.8, 0.0), (-5.0, 0.0), (0.8, 0.0)),
        ("square", (0.75, 0.0), (0.1, 0.02), (0.74, 0.0)),
        ("square", (0.75, -0.75), (0.1, -0.1), (0.75, -0.74)),
        ("square", (0.0, -0.3), (0.0, -0.2), (0.0, -0.3)),
        ("square", (0.4, -0.3), (0.0, -0.2), (0.4, -0.5)),
        ("square", (0.15, 0.3), (0.1, 0.0), (0.15, 0.3)),
        ("circle", (0.45, 0.6), (0.1, 0.1), (0.444, 0.592)),
    ],
)
@pytest.mark.agreement
def test_blocked_moves(shape, position, displacement, expected):
    assert both_moves(shape, position, displacement) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("dt", [0.1, 0.02, 0.015, 0.005])
@given(reward=st.floats(0.01, 100))
def test_the_reward_integrates_to_r(dt, reward):
    rates = reward * reward_course(resolve({"task": "1pa", "dt": dt}))[1:]
    assert (rates > 0).all()
    assert rates[:-1].sum() * dt < 0.9999 * reward <= rates.sum() * dt <= reward


@given(st.integers(0, 2**32), st.integers(0, 99))
def test_a_session_shows_each_cue_once(seed, session):
    schedule = Schedule(resolve({"task": "6pa", "seed": seed}), agent=3)
    trials = [schedule[6 * session + index] for index in range(6)]
    assert sorted(trial.cue for trial in trials) == [1, 2, 3, 4, 5, 6]
    assert {trial.probe for trial in trials} == {session + 1 in (10, 45, 80)}
    assert next(trial.goal for trial in trials if trial.cue == 2) == (0.6, 0.4)


@pytest.mark.thorough
@pytest.mark.parametrize("engine", ["fused", "torch"])
def test_no_path_of_the_example_task_passes_a_barrier(engine, tmp_path):
    task = Path(__file__).parents[2] / "examples" / "lesion.toml"
    run = train(tmp_path, task, engine=engine, agents=12, probes=[2], max_time=1, probe_time=20)
    for trial, steps in probe_trials(run):
        x, y = whole_path(trial, steps).T
        assert np.hypot(x, y).min() >= 0.1
        for step in np.flatnonzero((y[:-1] + 0.4) * (y[1:] + 0.4) < 0):
            share = (-0.4 - y[step]) / (y[step + 1] - y[step])
            assert abs(x[step] + share * (x[step + 1] - x[step])) > 0.3
    assert run.trials["probe"].sum() == 48
