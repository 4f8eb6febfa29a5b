from dataclasses import replace

import numpy as np
import pytest
from helpers import train
from scipy import stats

from torchtdhl import InputError, analysis, plots
from torchtdhl.models.build import build_agent
from torchtdhl.models.stages import enter_stage


def test_maps_face_the_north_west_goal(north_west):
    maps = analysis.spatial_maps(north_west)[1]
    row, column = np.unravel_index(np.nanargmax(maps.value), maps.value.shape)
    assert np.hypot(maps.centres[column] + 0.6, maps.centres[row] - 0.6) < 0.3
    x, y = np.meshgrid(maps.centres, maps.centres)
    heading = maps.policy / np.linalg.norm(maps.policy, axis=2, keepdims=True)

    def agreement(corner):
        offset = corner - np.dstack([x, y])
        return np.nanmean((heading * offset).sum(axis=2) / np.linalg.norm(offset, axis=2))

    others = [(0.6, 0.6), (0.6, -0.6), (-0.6, -0.6)]
    assert agreement((-0.6, 0.6)) > 0.15 + max(map(agreement, others))
    assert (np.isnan(maps.value) == (maps.visits == 0)).all()
    assert maps.visits.sum() == 8 * 6 * 600


def test_probe_scores_come_from_the_stored_path(north_west):
    steps = north_west.probe_steps(3).query("session == 10")
    expected = (np.hypot(steps["x"] + 0.6, steps["y"] - 0.6) < 0.1).mean()
    scores = analysis.probe_scores(north_west).query("session == 10 and agent == 3")
    assert scores["time_at_goal_share"].item() == pytest.approx(expected)
    assert expected > 0


def test_statistics_take_the_agent_as_the_unit(small_run):
    trials = small_run.trials.copy()
    ratios = np.array([0.2, 0.5, 0.9])
    trials["visit_ratio"] = ratios[trials["agent"]]
    trials["latency_s"] = 10.0 * trials["agent"] + trials["trial"]
    run = replace(small_run, trials=trials)
    assert list(analysis.latency_curve(run).loc[0, ["mean", "q25", "q75", "n"]]) == [
        13.5,
        8.5,
        18.5,
        3,
    ]
    assert analysis.probe_summary(run)["sem"][0] == pytest.approx(stats.sem(ratios))
    assert list(analysis.probe_scores(run)["pairs_learned"][:3]) == [0, 6, 6]
    assert analysis.t_test_against_chance(run)["p"][0] == pytest.approx(
        stats.ttest_1samp(ratios, 1 / 6).pvalue
    )
    halved = replace(run, trials=trials.assign(visit_ratio=trials["visit_ratio"] / 2))
    expected = stats.ttest_ind(ratios, ratios / 2, equal_var=False).statistic
    assert analysis.t_test_between(run, halved)["t"][1] == pytest.approx(expected)
    unfinished = replace(run, trials=trials.iloc[:-1])
    assert list(analysis.probe_summary(unfinished)["n"]) == [3, 2]


def test_only_scored_goals_count(tmp_path):
    run = train(tmp_path, "schema", probe_time=20)
    new = run.trials.query("stage == 'two-new-pairs' and probe == 1 and cue >= 7 and agent == 0")
    scores = analysis.probe_scores(run).query("stage == 'two-new-pairs' and agent == 0")
    assert len(new) == 2
    assert scores["time_at_goal_s"].item() == pytest.approx(new["time_at_goal_s"].mean())


def test_dimensionality(tmp_path):
    def measured(name):
        return analysis.dimensionality(
            train(tmp_path / name, activation=name, hidden_units=1024, agents=1, sessions=1)
        )

    assert 20 <= measured("linear") <= 26
    assert measured("relu") > 55


def test_rate_maps_are_the_layers_own_rates(small_run):
    rates = analysis.rate_maps(small_run, range(96), cue=2, agent=1, bins=4)
    recording = analysis.record_probe(small_run, 1, cue=2, start=(0.6, -0.2))
    np.testing.assert_allclose(rates[:, 1, 3], recording.activity["hidden"][0], atol=1e-5)
    assert len(plots.plot_rate_maps(small_run, [0, 5]).axes) == 3


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda run: analysis.spatial_maps(run, session=3), r"\[2, 4\]"),
        (lambda run: analysis.spatial_maps(run, stage="trian"), "Did you mean 'train'"),
        (lambda run: analysis.record_probe(run, agent=3), "from 0 to 2"),
        (lambda run: analysis.record_probe(run, cue=7), "cue = 7"),
        (lambda run: analysis.record_probe(run, start=(2, 0)), "outside the arena"),
        (lambda run: analysis.record_probe(run, path="a.gif"), "path = 'a.gif' is no argument"),
        (lambda run: analysis.latency_curve(run, "speed"), "should be one of"),
    ],
)
def test_bad_requests(call, words, small_run):
    with pytest.raises(InputError, match=words):
        call(small_run)


def test_lesions_are_nested_and_of_the_asked_size(small_run):
    agent, silenced = build_agent(small_run.settings, [0]), []
    for share in (0.25, 0.5):
        lesion = small_run.stage()
        enter_stage(
            agent,
            0,
            small_run.settings,
            0,
            replace(lesion, silence=replace(lesion.silence, hidden=share)),
        )
        silenced.append(set(np.flatnonzero(agent.hidden_alive[0] == 0)))
    assert list(map(len, silenced)) == [24, 48]
    assert silenced[0] < silenced[1]


@pytest.mark.thorough
def test_with_one_goal_the_statistics_take_time_at_the_goal(north_west):
    shares = analysis.probe_scores(north_west).query("session == 10")["time_at_goal_share"]
    assert analysis.probe_summary(north_west)["mean"].iloc[-1] == pytest.approx(shares.mean())
    against = analysis.t_test_against_chance(north_west).iloc[-1]
    assert against["chance"] == pytest.approx(np.pi * 0.1**2 / 1.6**2, rel=0.01)
    assert against["p"] == pytest.approx(stats.ttest_1samp(shares, against["chance"]).pvalue)
    halved = north_west.trials.eval("time_at_goal_s = time_at_goal_s / 2")
    between = analysis.t_test_between(north_west, replace(north_west, trials=halved))
    assert between["difference"].iloc[-1] == pytest.approx(shares.mean() / 2)
