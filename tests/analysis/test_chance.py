"""Chance levels and thresholds, on each shape of task that a file can state."""

import numpy as np
import pytest
from helpers import QUIET, stage, train
from scipy import stats

import torchtdhl
from torchtdhl import analysis
from torchtdhl.analysis.chance import chance_visit_ratio, learned_thresholds
from torchtdhl.options.resolve import resolve

WEST, EAST, NORTH = [-0.4, 0], [0.4, 0], [0, 0.4]


def goals_at(*places, cues=None):
    cues = cues or range(1, len(places) + 1)
    return [{"cue": cue, "position": place} for cue, place in zip(cues, places, strict=True)]


def control_run(folder, goals, agents=16, seed=0, probe_time=120, **more):
    stages = [stage(goals=goals, probes=[1], repeats=2, **more)]
    options = {"model": "control", "agents": agents, "probe_time": probe_time, "seed": seed}
    return train(folder, stages=stages, small=False, **options)


@pytest.mark.parametrize(
    ("goals", "chance", "threshold"),
    [
        (goals_at(WEST, EAST), 1 / 2, 10 / 13),
        (goals_at(WEST, WEST, EAST, EAST), 1 / 2, 10 / 13),
        (goals_at(WEST, EAST, NORTH), 1 / 3, 5 / 8),
        (goals_at(WEST, EAST, NORTH, [0, -0.4], cues=[1, 1, 2, 2]), 1 / 2, 10 / 13),
        ([{"cue": cue, "site": 8 * cue - 8} for cue in range(1, 7)], 1 / 6, 0.4),
        ([{"cue": cue, "site": 2 * cue} for cue in range(1, 17)], 1 / 16, 0.4),
        ([{"cue": cue, "sites": [8, 12, 36], "draw": "agent"} for cue in (1, 2)], 1 / 2, 10 / 13),
    ],
)
def test_chance_and_the_threshold_go_by_places(goals, chance, threshold):
    settings = resolve({"stages": [stage(goals=goals, probes=[1])]})
    assert chance_visit_ratio(settings, settings.stages[0]) == pytest.approx(chance)
    assert learned_thresholds(settings, 0, settings.stages[0], 1)[0] == pytest.approx(threshold)


def test_control_agents_learn_hardly_any_of_two_pairs(tmp_path):
    run = control_run(tmp_path, goals_at(WEST, EAST))
    assert analysis.probe_scores(run)["pairs_learned"].mean() < 0.4
    assert analysis.probe_scores(run, learned_above=0.4)["pairs_learned"].mean() > 0.8


@pytest.mark.thorough
def test_cues_on_one_place_have_no_pairs_to_learn(tmp_path):
    run = control_run(tmp_path, goals_at(WEST, WEST), agents=3)
    assert analysis.probe_scores(run)["pairs_learned"].isna().all()
    assert list(analysis.t_test_against_chance(run)["measure"]) == ["time_at_goal_share"]


def test_a_goal_beside_the_only_start_is_no_sign_of_learning(tmp_path):
    goals = [{"cue": 1, "position": [0, 0.6]}, {"cue": 2, "position": [0, -0.6], "scored": False}]
    run = control_run(tmp_path, goals, probe_time=20, starts=[[0, 0.65]])
    test = analysis.t_test_against_chance(run).iloc[0]
    assert test["mean"] > 0.6
    assert test["chance"] > 0.6
    assert test["p"] > 0.01


def random_stage(rng):
    places = rng.uniform(-0.7, 0.7, (rng.integers(1, 5), 2)).round(2).tolist()
    goals = []
    for number in range(rng.integers(1, 6)):
        goal = {"cue": int(rng.integers(1, 5)), "scored": number == 0 or bool(rng.random() < 0.7)}
        if rng.random() < 0.2:
            goal |= {"sites": rng.permutation(49)[:6].tolist(), "draw": "agent"}
        else:
            goal["position"] = places[rng.integers(len(places))]
        goals.append(goal)
    if rng.random() < 0.5:
        return {"goals": goals}
    return {"goals": goals, "starts": [np.add(places[0], 0.05).tolist()]}


def assert_rarely_above_chance(tasks, folder):
    """Half of a two-sided test's level falls on the side above chance."""
    level, above = 0.05, 0
    for seed in range(tasks):
        shape = random_stage(np.random.default_rng(seed))
        test = analysis.t_test_against_chance(control_run(folder / str(seed), seed=seed, **shape))
        above += int(test["t"][0] > 0 and test["p"][0] < level)
    print(f"{above} of {tasks} tasks are above chance")
    assert above <= stats.binom.ppf(0.99, tasks, level / 2)


@pytest.mark.thorough
def test_control_agents_are_rarely_above_chance_on_random_tasks(tmp_path):
    assert_rarely_above_chance(6, tmp_path)


@pytest.mark.slow
def test_control_agents_are_rarely_above_chance_on_many_random_tasks(tmp_path):
    assert_rarely_above_chance(60, tmp_path)


class Drifting(torchtdhl.circuit.Agent):
    def forward(self, position, *arguments):
        response = super().forward(position, *arguments)
        return response._replace(displacement=response.displacement - self.pull * position)


class Drift(torchtdhl.models.Classic):
    agent_class = Drifting
    pull: float = 0.1

    def build(self, context):
        agent = super().build(context)
        agent.pull = self.pull
        return agent


def test_chance_is_that_of_the_runs_own_naive_agents(tmp_path, caplog):
    stages = [{"name": "a", "sessions": 1, "probes": [1], "goals": [{"cue": 1, "site": 24}]}]

    def tested(name, model):
        options = {"stages": stages, "agents": 12, "probe_time": 4, "engine": "torch"}
        run = torchtdhl.train(out=tmp_path / name, model=model, **QUIET, **options)
        return analysis.t_test_against_chance(torchtdhl.load(run.path)).iloc[0]

    drifting, standard = tested("drifting", Drift()), tested("standard", "classic")
    assert drifting["chance"] > 3 * standard["chance"]
    assert drifting["p"] > 0.01
    assert tested("still", Drift(pull=0))["chance"] == standard["chance"]
    (tmp_path / "drifting" / "naive-paths.safetensors").unlink()
    analysis.t_test_against_chance(torchtdhl.load(tmp_path / "drifting"))
    assert "resume the run with your model" in caplog.text
