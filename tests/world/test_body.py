"""The body: its equations, the walls that it slides along, and its life as a part."""

import math
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
import shapely
import torch
from helpers import QUIET, cli, stage, train, trials_bytes
from hypothesis import given, settings
from hypothesis import strategies as st
from safetensors.numpy import load_file
from written_modules import assert_engines_agree

import torchtdhl
from torchtdhl import Body, InputError
from torchtdhl.analysis.chance import NAIVE_PATHS
from torchtdhl.analysis.naive_paths import naive_paths
from torchtdhl.models.parts import build_body
from torchtdhl.options.resolve import resolve
from torchtdhl.settings.geometry import outline
from torchtdhl.world.protocol import Schedule
from torchtdhl.world.world import World

WALLS = [((-0.3, -0.4), (0.3, -0.4)), ((0, -0.4), (0.1, -0.9)), ((0.3, -0.4), (-0.2, -0.25))]
BARRIERS = {
    "obstacles": [{"centre": [0.3, 0.3], "radius": 0.1}, {"centre": [0.2, 0.2], "radius": 0.08}],
    "walls": [{"from": start, "to": end} for start, end in WALLS],
}
L_SHAPE = [[-0.8, -0.8], [0.8, -0.8], [0.8, 0.1], [0.5, 0.5], [-0.1, 0.5], [-0.1, 0.8], [-0.8, 0.8]]
SHAPES = {"square": {}, "circle": {}, "polygon": {"vertices": L_SHAPE}}


def swim(steering, seconds, start, agents=1, **options):
    """Positions [steps + 1, agents, 2]. `steering` gives velocities from a time and positions."""
    arena = {"starts": [start]} | options.pop("arena", {})
    run = resolve({"stages": [stage(goals=[])], "arena": arena, "cruise_speed": 0.3} | options)
    world, body = World(agents, run), build_body(run, agents)
    for slot in range(agents):
        world.arena.enter_stage(slot, run)
    world.begin_trial(torch.arange(agents), [Schedule(run, 0)[0]] * agents)
    path = [world.position.clone()]
    for step in range(round(seconds / run.dt)):
        velocity = torch.as_tensor(steering(step * run.dt, path[-1].numpy()), dtype=torch.float32)
        world(run.dt * velocity.expand(agents, 2), body)
        path.append(world.position.clone())
    return torch.stack(path).double().numpy()


def speeds_of(path, dt=0.1):
    return np.linalg.norm(np.diff(path, axis=0), axis=-1) / dt


def wavering(time, _):
    return [0.6 * math.cos(0.4 * time), 0.5 * math.sin(0.9 * time)]


@pytest.mark.parametrize("shape", ["square", "circle"])
def test_it_follows_the_equations(shape):
    options = {"speed_time": 1.5, "wall_push": 0.1, "max_speed": 0.25, "arena": {"shape": shape}}
    found = swim(wavering, 12, [0.5, 0.1], **options)[:, 0]
    position, velocity, touched = found[0], np.zeros(2), 0
    for step, end in enumerate(found[1:]):
        outward = (
            position if shape == "circle" else position * (abs(position) == max(abs(position)))
        )
        reach = np.linalg.norm(outward)
        push = -0.1 * math.exp(-(0.8 - reach) / 0.1) * outward / reach
        heading = velocity + 0.1 * (wavering(0.1 * step, None) + push)
        speed = min(np.linalg.norm(velocity) + 0.1 * (0.3 - np.linalg.norm(velocity)) / 1.5, 0.25)
        free = position + 0.1 * speed * heading / np.linalg.norm(heading)
        moved = free.clip(-0.8, 0.8)
        if shape == "circle":
            moved = free * min(1, 0.8 / np.linalg.norm(free))
        position, velocity, touched = moved, (moved - position) / 0.1, touched + any(moved != free)
        assert end == pytest.approx(position, abs=2e-4)
    assert touched > 5


@pytest.mark.thorough
def test_its_path_hardly_depends_on_dt():
    arena = {"shape": "circle", **BARRIERS}
    paths = [
        swim(wavering, 8, [-0.6, 0], dt=dt, speed_time=1, arena=arena)[:: round(0.5 / dt), 0]
        for dt in (0.1, 0.02, 0.01)
    ]
    coarse, fine = (np.linalg.norm(path - paths[-1], axis=1).max() for path in paths[:2])
    assert fine < coarse / 4
    assert coarse < 0.06 * speeds_of(paths[-1], 1).sum()


@settings(max_examples=9)
@given(st.sampled_from(list(SHAPES)), st.integers(0, 999), st.sampled_from([0.2, 1, 8]))
def test_it_never_leaves_the_floor_or_passes_a_barrier(shape, seed, speed):
    random, arena = np.random.default_rng(seed), {"shape": shape, **BARRIERS, **SHAPES[shape]}
    aims = random.uniform(-1, 1, (10, 40, 2))
    options = {"cruise_speed": speed, "speed_time": 0.2, "wall_push": -0.5, "arena": arena}
    path = swim(lambda t, p: 5 * speed * (aims[int(t)] - p), 10, [-0.8, 0], 40, **options)
    lines = shapely.linestrings(path.swapaxes(0, 1))
    floor = outline(resolve({"stages": [stage()], "arena": arena | {"starts": [[0, 0]]}}).arena)
    assert shapely.covers(floor.buffer(1e-5), lines).all()
    assert not shapely.intersects(lines, shapely.MultiLineString(WALLS)).any()
    for disc in BARRIERS["obstacles"]:
        assert shapely.distance(lines, shapely.Point(disc["centre"])).min() >= disc["radius"]
    assert speeds_of(path).max() < 1.01 * speed
    assert np.median(speeds_of(path)) > 0.2 * min(speed, 1)


@pytest.mark.parametrize("corners", [24, 400])
def test_it_slides_round_a_polygon_as_round_a_circle(corners):
    angles = 2 * math.pi * np.arange(corners) / corners
    polygon = {
        "shape": "polygon",
        "vertices": (0.8 * np.c_[np.cos(angles), np.sin(angles)]).tolist(),
    }
    in_circle, in_polygon = (
        swim(lambda _, p: p + p[:, ::-1] * (-1, 1), 12, [0.7, 0], speed_time=1, arena=arena)
        for arena in ({"shape": "circle"}, polygon)
    )
    assert np.linalg.norm(in_polygon[-50:], axis=2).min() > 0.79
    assert speeds_of(in_polygon)[-50:] == pytest.approx(speeds_of(in_circle)[-50:], rel=0.06)


def test_it_slides_along_a_wall_with_another_behind_it_and_off_its_end():
    walls = [{"from": [-0.5, 0], "to": [0.3, 0]}, {"from": [0, 0], "to": [0, -0.5]}]
    options = {"speed_time": 0.1, "wall_push": 0, "arena": {"walls": walls}}
    path = swim(lambda *_: [1, -1], 3.5, [-0.4, 0.01], **options)[:, 0]
    assert path[path[:, 0] < 0.27][1:, 1] == pytest.approx(0, abs=1e-4)
    assert path[-1, 1] < -0.1
    assert speeds_of(path).min() > 0.2


@pytest.mark.parametrize(
    ("barrier", "start", "away"),
    [
        ({"obstacles": [{"centre": [0, 0], "radius": 0.1}]}, [0.09, 0.12], [0.6, 0.8]),
        ({"walls": [{"from": [-0.3, 0], "to": [0.3, 0]}]}, [0.1, -0.05], [0, -1]),
        ({"walls": [{"from": [-0.3, 0], "to": [0.3, 0]}]}, [0.33, 0.04], [0.6, 0.8]),
        ({"shape": "polygon", "vertices": L_SHAPE}, [0.61, 0.27], [-0.8, -0.6]),
    ],
)
def test_the_nearest_wall_pushes(barrier, start, away):
    first, second = swim(lambda *_: [0, 0], 0.1, start, speed_time=0.1, arena=barrier)[:, 0]
    assert (second - first) / 0.03 == pytest.approx(away, abs=1e-3)


class Slowing(Body):
    """It keeps the distance that it has swum in its life."""

    def build(self, context):
        super().build(context)
        self.register_per_agent("swum", torch.zeros(len(context.population), 1), "plastic")

    def forward(self, *arguments):
        self.swum += self.dt * self.velocity.norm(dim=1, keepdim=True)
        return super().forward(*arguments) / (1 + 0.01 * self.swum)


@pytest.mark.thorough_after(1)
@pytest.mark.parametrize(
    ("parts", "options"),
    [
        ({}, {"arena": {"shape": "circle", **BARRIERS}, "wall_push": -0.2}),
        ({"body": Slowing()}, {"max_speed": 0.2, "whole_move": True}),
        ({}, {"model": "one_shot"}),
        ({}, {"model": "sequential", "learning_rate": None, "stages": [stage()]}),
        ({}, {"model": "reservoir", "transient_cue": True, "cue_duration": 0.3}),
    ],
    ids=lambda given: str(given.get("model", "")),
)
def test_the_engines_agree(parts, options):
    learns = options.get("model") != "one_shot"
    assert_engines_agree(parts, learns, cruise_speed=0.4, speed_time=0.3, **options)


@pytest.mark.thorough_after(1)
@pytest.mark.parametrize(
    "options", [{"model": "classic"}, {"model": "classic", "engine": "torch"}, {"model": "a2c"}]
)
def test_each_trial_starts_at_rest_and_a_guide_ends_all_motion(options, tmp_path):
    stages = [stage(record=[1], guide=True)]
    options |= {"max_time": 1, "sessions": 1, "goal_radius": 0.03, "wall_push": 20}
    run = train(tmp_path, None, stages=stages, cruise_speed=0.3, speed_time=2, **options)
    for _, steps in run.steps().groupby(["agent", "trial"]):
        speeds = speeds_of(steps[["x", "y"]].to_numpy())
        assert speeds[:8] == pytest.approx(0.3 * (1 - 0.95 ** np.arange(2, 10)), abs=1e-3)
        assert not speeds[9:].any()


def test_flag_file_and_python_agree_and_a_resume_does(tmp_path):
    small = {"model": "classic", "agents": 2, "sessions": 2, "max_time": 5, "probes": [2]}
    run = train(tmp_path / "python", "1pa", False, cruise_speed=0.3, wall_push=0.1, **small)
    expected, out = trials_bytes(run), tmp_path / "flag"
    flags = ("--agents", 2, "--sessions", 2, "--max-time", 5, "--probes", 2, "--no-figures")
    body = ("--model", "classic", "--cruise-speed", 0.3, "--wall-push", 0.1)
    assert cli("train", "1pa", *flags, *body, "--out", out) == 0
    assert trials_bytes(torchtdhl.load(out)) == expected
    from_file = torchtdhl.train(config=out / "config.toml", out=tmp_path / "file", **QUIET)
    assert trials_bytes(from_file) == expected
    (run.path / "agents" / "agent-00001.safetensors").unlink()
    assert trials_bytes(torchtdhl.resume(run.path, quiet=True)) == expected


@pytest.mark.thorough
def test_a_users_body_is_a_pathway_and_sets_chance(tmp_path, caplog):
    stages = [stage(goals=[{"cue": 1, "site": 24}]), stage("held", freeze=["body"], after="train")]
    stages.append(stage("probe", probes=[1], after="held"))
    options = {"model": "classic", "stages": stages, "sessions": None}
    run = train(tmp_path, None, body=Slowing(0.5), cruise_speed=0.1, **options)
    assert "cruise_speed does not reach your own body" in caplog.text
    swum = [run.weights(0, name)["body.swum"].item() for name in ("train", "held", "probe")]
    own = run.trials.query("agent == 0 and stage == 'train'")
    assert swum == pytest.approx([own["path_length_m"].sum()] * 3, rel=0.05)
    assert all(first == second for first, second in pairwise(swum))
    (paths,) = load_file(tmp_path / NAIVE_PATHS).values()
    assert speeds_of(paths.swapaxes(0, 1)).max() > 0.25
    with pytest.raises(InputError, match="Pass body=Slowing"):
        torchtdhl.resume(tmp_path)


def test_naive_agents_have_the_runs_body():
    run = resolve({"task": "1pa", "cruise_speed": 0.05, "probe_time": 3})
    assert 0.02 < speeds_of(naive_paths(run, run.stages[0]).swapaxes(0, 1)).max() < 0.05


def test_a_body_that_edits_its_argument_leaves_the_asked_for_move_alone():
    class Halving(Body):
        def forward(self, displacement, *wall):
            return displacement.mul_(0.5)

    world, move = World(1, resolve({"task": "1pa"})), torch.full((1, 2), 0.01)
    body = Halving(0.3)
    body.velocity = torch.zeros(1, 2)
    world(move, body)
    assert torch.equal(move, torch.full((1, 2), 0.01))


class OwnCruise(torchtdhl.models.Classic):
    cruise_speed: float = 0.0
    wall_push: str = "none"
    body: int = 1


class WithTrunk(torchtdhl.models.Classic):
    def build(self, context):
        agent = super().build(context)
        agent.body = torch.nn.Identity()
        return agent


def test_a_model_that_had_these_names_keeps_them(tmp_path):
    usual = {"hidden_units": None, "learning_rate": 1e-3}
    expected = train(tmp_path / "plain", model="classic", **usual).trials
    own = train(tmp_path / "own", model=OwnCruise(), cruise_speed=-2, body=3, **usual)
    pd.testing.assert_frame_equal(own.trials, expected)
    stored = torchtdhl.load(own.path).settings
    assert (stored.cruise_speed, stored.wall_push, stored.body) == (-2, "none", 3)
    trunk = train(tmp_path / "trunk", model=WithTrunk(), **usual)
    assert list(trunk.trials["steps"]) == list(expected["steps"])
    with pytest.raises(InputError, match=r"needs the name agent\.body"):
        train(tmp_path / "both", model=WithTrunk(), cruise_speed=0.3, **usual)


class Unbuilt(Body):
    def build(self, context):
        pass


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"wall_push": 1}, "needs a cruise_speed"),
        ({"cruise_speed": 0}, "cruise_speed = 0"),
        ({"cruise_speed": 0.3, "speed_time": 0.01}, "at least one step"),
        ({"body": Body(0.3, speed_time=0.01)}, "at least dt"),
        ({"body": Body()}, "needs a cruise_speed"),
        ({"body": Unbuilt()}, r"call super\(\)\.build"),
        ({"body": torch.nn.Identity()}, r"instance of torchtdhl\.Body"),
        ({"body": Body(0.3), "model": "a2c"}, "does not apply"),
    ],
)
def test_bad_input_is_refused(options, words, tmp_path):
    with pytest.raises(InputError, match=words):
        train(tmp_path / "run", **options)
    assert not (tmp_path / "run").exists()
