"""What a task file can state, in every engine that it concerns."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest
from helpers import EVERY_KEY, stage, train
from hypothesis import given
from hypothesis import strategies as st

from torchtdhl import InputError, analysis, plots
from torchtdhl.gym import NavigationEnv
from torchtdhl.options.resolve import resolve
from torchtdhl.world.protocol import Schedule

ENGINES = pytest.mark.parametrize(
    "engine", [{"engine": "fused"}, {"engine": "torch"}, {"model": "a2c"}], ids=str
)
WALL = [{"from": [0, -0.8], "to": [0, 0.8]}]
SQUARE = [[-0.5, -0.5], [0.5, -0.5], [0.5, 0.5], [-0.5, 0.5]]
POLYGON = {"shape": "polygon", "vertices": SQUARE, "starts": [[0, 0]]}


def goal(*position, **more):
    return {"cue": 1, "position": position, **more}


def trials_of(agent=0, **options):
    return list(Schedule(resolve(options), agent))


def walk(environment, velocity, seed=0):
    environment.reset(seed=seed)
    earned, ended = 0, [False]
    while not any(ended):
        _, reward, *ended, info = environment.step(velocity)
        earned += reward
    return earned, info


@pytest.mark.thorough_after(1)
@ENGINES
def test_nothing_behind_a_wall_is_reached_or_visited(engine, tmp_path):
    same = {"goals": [goal(-0.01, 0)], "probes": 2, "sessions": 2, "starts": [[0.2, 0]]}
    stages = [stage("shut", walls=WALL, **same), stage("open", **same)]
    trials = train(tmp_path, stages=stages, max_time=4, **engine).trials
    totals = trials.groupby("stage")[["rewarded", "time_at_goal_s", "visit_ratio"]].sum()
    assert (totals.loc["shut"] == 0).all()
    assert (totals.loc["open"] > 0).all()


@pytest.mark.parametrize("whole_move", [False, True])
def test_a_whole_move_jumps_neither_goal_nor_disc(whole_move):
    def east(**stage_keys):
        options = {"arena": {"starts": [[0, 0]]}, "max_time": 0.2, "whole_move": whole_move}
        return walk(NavigationEnv(stages=[stage(**stage_keys)], **options), (1, 0))[1]

    info = east(goals=[goal(0.06, 0.02), goal(0.04, 0.02)])
    assert info["goal"] == 2 * whole_move
    assert info["position"] == pytest.approx((0.04 if whole_move else 0.2, 0))
    info = east(obstacles=[{"centre": [0.05, 0], "radius": 0.02}])
    assert info["position"] == pytest.approx((0 if whole_move else 0.2, 0))


def test_a_goal_is_not_reached_through_a_disc():
    blocked_stage = stage(goals=[goal(0.3, 0)], obstacles=[{"centre": [0.2, 0], "radius": 0.05}])
    options = {"arena": {"starts": [[0, 0]]}, "goal_radius": 0.25, "max_time": 3}
    assert walk(NavigationEnv(stages=[blocked_stage], **options), (0.1, 0))[0] == 0


@ENGINES
def test_no_goals_means_free_exploration(engine, tmp_path):
    stages = [stage(), stage("free", 2, after="train", goals=[], probes=2)]
    run = train(tmp_path, stages=stages, goal_radius=0.6, max_time=2, quiet=False, **engine)
    free = run.trials.query("stage == 'free'")
    assert free["duration_s"].tolist() == [2, 3] * 2
    assert not free[["rewarded", "reward", "cue"]].any(axis=None)
    assert free[["latency_s", "goal", "time_at_goal_s", "visit_ratio"]].isna().all(axis=None)


@ENGINES
def test_goals_pay_their_own_amounts_and_the_first_ends_the_trial(engine, tmp_path):
    goals = [goal(0.25, 0, reward=3), goal(-0.25, 0, reward=-2), goal(0, 0.25, reward=0)]
    stages = [stage(goals=goals, repeats=15, starts=[[0, 0]], record=1, guide=True)]
    run = train(tmp_path, stages=stages, sessions=1, max_time=2, **engine)
    paid = run.trials.groupby("goal")[["goal_x", "goal_y", "reward", "rewarded"]].mean()
    assert paid.values.tolist() == [[0.25, 0, 3, 1], [-0.25, 0, -2, 0], [0, 0.25, 0, 0]]
    received = run.steps().groupby(["agent", "trial"])["reward"].sum() * 0.1
    np.testing.assert_allclose(received, run.trials["reward"], rtol=2e-4)
    chosen = run.trials.query("guided == 0").groupby("agent")["goal"].value_counts(normalize=True)
    expected = chosen.unstack(fill_value=0).mean()
    np.testing.assert_allclose(analysis.choice_curve(run)["mean"], expected)


@ENGINES
def test_a_slow_agent_is_guided_to_the_best_goal(engine, tmp_path):
    goals = [goal(0.6, 0.6, reward=5, probability=0.1), goal(-0.6, 0.6)]
    stages = [stage(goals=goals, guide=True, starts=[[0, -0.5]], repeats=2, record=1)]
    run = train(tmp_path, stages=stages, sessions=1, max_time=2, max_speed=0.05, **engine)
    columns = ["goal", "guided", "reward", "latency_s", "duration_s"]
    duration = 2 if "model" in engine else 3.8
    assert run.trials[columns].drop_duplicates().values.tolist() == [[2, 1, 1, 2, duration]]
    assert run.trials["path_length_m"].between(0.05, 19 * 0.005 + 1e-6).all()
    assert tuple(run.steps().iloc[-1][["x", "y"]]) == pytest.approx((-0.6, 0.6))


@pytest.mark.parametrize("engine", ["fused", "torch"])
def test_the_place_that_an_agent_is_carried_from_gains_no_value(engine, tmp_path):
    stages = [stage(goals=[goal(0.8, 0.8)], guide=True, starts=[[-0.8, -0.8]])]
    options = {"model": "classic", "max_speed": 0.01, "max_time": 1, "critic_noise": 0}
    weight = train(tmp_path, stages=stages, engine=engine, cue_gain=1e-9, **options).weights()
    north_east, south_west = weight["critic.weight"][[6, 42]]
    assert abs(south_west) < 1e-6 * north_east


@ENGINES
def test_a_stages_settings_act_as_the_runs_would_and_end_with_it(engine, tmp_path):
    changes = {
        "learning_rate": 2**-10,
        "reward": 2,
        "goal_radius": 0.5,
        "max_time": 3,
        "probe_time": 1,
    }
    changes |= {} if "model" in engine else {"td_time_constant": 5, "actor_noise": 0.5}
    first = stage(sessions=2, probes=2)
    whole = train(tmp_path / "whole", stages=[first], **changes, **engine).trials
    stages = [
        first | {"settings": changes},
        stage("blocked", after="train", settings={"learning_rate": 0}),
    ]
    run = train(tmp_path / "staged", stages=stages, learning_rate=2**-12, **engine)
    pd.testing.assert_frame_equal(
        run.trials.query("stage == 'train'").reset_index(drop=True), whole
    )
    assert run.trials.query("stage == 'blocked'")["duration_s"].max() == 8
    np.testing.assert_equal(run.weights(0, "blocked"), run.weights(0, "train"))
    scores = analysis.probe_scores(run)
    assert scores["time_at_goal_share"].equals(scores["time_at_goal_s"])


@pytest.mark.thorough_after(1)
@ENGINES
def test_one_trial_of_a_session_is_a_probe(engine, tmp_path):
    def run(name, **keys):
        stages = [stage(goals=[goal(0.4, 0)], **keys)]
        options = {"goal_radius": 0.6, "figures": name == "mixed", "tensorboard": True}
        return train(tmp_path / name, stages=stages, **options, **engine)

    mixed = run("mixed", sessions=2, repeats=3, probe_trials=[{"session": 2, "trial": 2}])
    assert list(mixed.trials["probe"]) == 2 * [0, 0, 0, 0, 1, 0]
    probes = mixed.trials[mixed.trials["probe"] == 1]
    assert list(probes["duration_s"]) == [3, 3]
    assert not probes["rewarded"].any()
    assert len(mixed.probe_steps(0)) == 30
    assert list(analysis.probe_scores(mixed)["session"]) == [2, 2]
    assert analysis.latency_curve(mixed)["mean"].iloc[1] == pytest.approx(
        mixed.trials.query("session == 2 and probe == 0")["latency_s"].mean()
    )
    # With the same starts, a last trial that is a probe adds nothing to what was learned.
    same = {"sessions": 2, "repeats": 1, "starts": [[-0.3, 0]]}
    whole = run("whole", **same, probes=[2])
    single = run("single", **same, probe_trials=[{"session": 2, "trial": 1}])
    pd.testing.assert_frame_equal(whole.trials, single.trials)


def test_a_stage_can_learn_in_a_run_that_does_not(tmp_path):
    stages = [stage(), stage("on", after="train", settings={"learning_rate": 1e-3})]
    run = train(tmp_path, stages=stages, learning_rate=0, goal_radius=0.6)
    assert not run.weights(0, "train")["actor.weight"].any()
    assert run.weights(0, "on")["actor.weight"].any()


@given(st.integers(0, 999), st.integers(1, 6))
def test_draws_are_balanced(seed, count):
    sites, starts = list(range(count)), [[0.1 * index, 0] for index in range(count)]
    goals = [{"cue": 1, "sites": sites, "draw": "session"}]
    arena = {"starts": starts, "start_order": "balanced"}
    trials = trials_of(seed=seed, arena=arena, stages=[stage(sessions=12, goals=goals, repeats=5)])
    for drawn in ([trial.start for trial in trials], [trial.goal for trial in trials[::5]]):
        assert all(len(set(drawn[i : i + count])) == count for i in range(0, 12 - count, count))
        assert count == 1 or all(map(tuple.__ne__, drawn, drawn[1:]))
    assert len({(trial.session, trial.goal) for trial in trials}) == 12


@given(st.integers(0, 999))
def test_agents_are_counterbalanced_and_keep_their_places(seed):
    sides = Counter()
    for agent in range(6):
        trials = trials_of(agent, task="t-maze", seed=seed, sessions=1)
        ((first, second),) = {
            tuple(target.position for target in trial.targets) for trial in trials
        }
        assert first != second
        sides[first] += 1
    assert list(sides.values()) == [3, 3]


def test_goals_pay_with_their_probability():
    trials = trials_of(task="t-maze", sessions=200)[:2000]
    paid = np.array([[target.reward for target in trial.targets] for trial in trials])
    assert paid.mean(axis=0) == pytest.approx([0.8, 0.2], abs=0.03)
    assert paid.prod(axis=1).mean() == pytest.approx(0.16, abs=0.03)


def test_the_environment_follows_the_protocol():
    environment = NavigationEnv(EVERY_KEY, "choose")
    starts = [tuple(environment.reset(seed=3 if not n else None)[1]["position"]) for n in range(3)]
    assert len(set(starts)) == 3
    outcomes = set()
    for seed in range(12):
        earned, info = walk(environment, (0, 0), seed)
        outcomes.add((info["cue"], info["goal"], round(earned, 2)))
    assert outcomes == {(1, 1, 0), (1, 1, 2), (2, 3, 1)}
    assert environment.action_space.high == pytest.approx(1.2)


@pytest.mark.thorough
def test_figures_show_each_stages_own_arena(tmp_path):
    run = train(tmp_path, EVERY_KEY, small=False, agents=2, hidden_units=32)

    def walls(stage):
        return sum(line.get_lw() == 2.5 for line in plots.plot_maps(run, stage).axes[0].lines)

    assert (walls("choose"), walls("drug and detour")) == (0, 1)
    assert len(analysis.record_probe(run, stage="drug and detour").settings.arena.walls) == 1
    assert {"choices.png", "latency-by-trial.png"} < {path.name for path in plots.save_figures(run)}


@pytest.mark.parametrize(
    ("arena", "stage_keys", "words"),
    [
        (POLYGON | {"vertices": [SQUARE[i] for i in (0, 2, 1, 3)]}, {}, r"crosses .* \[0, 0\]"),
        (POLYGON | {"vertices": SQUARE[:2]}, {}, "three different"),
        (POLYGON | {"vertices": SQUARE * 251}, {}, "vertices = 1,004: the limit is 1,000"),
        (POLYGON | {"size": 0.5}, {}, "at least 1"),
        (POLYGON | {"starts": []}, {}, "give starts"),
        ({"vertices": SQUARE}, {}, 'needs shape = "polygon"'),
        (POLYGON, {"starts": [[0.6, 0]]}, r"start point at \[0.6, 0.0\] is outside"),
        ({}, {"walls": WALL}, "start point .* on the wall"),
        ({}, {"obstacles": [{"centre": [-0.2, 0.2], "radius": 0.1}]}, "cue 1 .* inside the obs"),
        ({}, {"goals": [{"cue": 1, "positions": [[0, 0], [1, 0]], "draw": "agent"}]}, "outside"),
        ({}, {"goals": [{"cue": 1, "sites": [1, 2]}]}, "needs draw"),
        ({}, {"goals": [{"cue": 1, "sites": [1], "draw": "agent"}] * 2}, "2 goals are drawn"),
        ({}, {"goals": [goal(0, 0, probability=80)]}, "probability = 80: .* equal to 1"),
        ({}, {"goals": [goal(0, 0)] * 1025}, "goals = 1,025: the limit"),
        ({}, {"goals": [], "guide": True}, "guide needs a goal"),
        ({}, {"settings": {"dt": 0.05}}, "dt cannot change between stages"),
        ({}, {"settings": {"max_time": 0.01}}, "'train': max_time = 0.01"),
        ({}, {"max_time": 5}, "write settings = { max_time"),
        ({}, {"arena": {"size": 2}}, "own walls, obstacles and starts"),
        ({}, {"record": [2]}, "record has session 2"),
    ],
)
def test_refusals_name_the_cause(arena, stage_keys, words):
    with pytest.raises(InputError, match=words):
        resolve({"arena": arena, "stages": [stage(**stage_keys)]})


@ENGINES
@pytest.mark.parametrize("shape", ["square", "circle"])
def test_a_bounce_is_no_faster_than_max_speed(engine, shape, tmp_path):
    starts = [[0.799, 0.799], [-0.799, -0.799]] if shape == "square" else [[0.799, 0]]
    stages = [stage(goals=[], record=[1], starts=starts)]
    options = {"dt": 0.02, "max_speed": 0.2, "max_time": 2, "arena": {"shape": shape}}
    steps = train(tmp_path, stages=stages, sessions=1, **options, **engine).steps()
    moves = steps.groupby(["agent", "trial"])[["x", "y"]].diff()
    assert np.hypot(moves["x"], moves["y"]).max() == pytest.approx(0.2 * 0.02, rel=1e-3)
