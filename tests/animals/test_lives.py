"""Agents live the animals' own experiment, and both are measured alike."""

import numpy as np
import pandas as pd
import pytest
from helpers import QUIET
from hypothesis import given, settings
from hypothesis import strategies as st
from shrink import shrink_fits

import torchtdhl
from torchtdhl import InputError
from torchtdhl.animals.fitting.animals import Animals
from torchtdhl.animals.fitting.job import SimulationJob
from torchtdhl.animals.fitting.limits import limits_to_take
from torchtdhl.animals.fitting.matching import checked_trials
from torchtdhl.animals.fitting.sources import comparable_trials, read_animals
from torchtdhl.options.resolve import resolve
from torchtdhl.training.scheduling.jobs import Hooks
from torchtdhl.world.protocol import place_goals

STAGE = {"name": "train", "sessions": 3, "repeats": 3, "goals": [{"cue": 1, "site": 17}]}
TASK = {"model": "classic", "goal_radius": 0.25, "max_time": 6, "probe_time": 4, "whole_move": True}
MEASURES = (
    *("latency_s", "reached", "speed_m_per_s", "mean_distance_m", "near_wall_s"),
    *("path_efficiency", "heading_error_deg", "quadrant_target_share", "persistence"),
)
HABITS = (
    *("own starts", "own goals", "a probe trial", "missing trials", "time on the goal"),
    *("guided after the limit", "a slow camera", "a fast camera", "trials counted on"),
)


def gaps(sources, task, sheet=None, measures=MEASURES, **options):
    """Between each animal and the agent that has its noise, in SDs."""
    gathered = read_animals(sources, task, sheet, True, {})
    trials = checked_trials(comparable_trials(gathered, task, task.dt), task)
    animals = Animals(trials, task, measures, options.get("log_measures", ["latency_s"]))
    offsets = animals.log_offsets[animals.measure_indices]
    agents = SimulationJob(task, {}, animals.lives, measures, offsets).run("cpu", Hooks()).means
    assert (np.isnan(agents) == np.isnan(animals.everyone.means)).all()
    return np.nan_to_num((agents - animals.everyone.means) / animals.everyone.sd)


def as_a_lab_would_save(run, habits, folder, random):
    rows, all_steps = [], run.steps().groupby(["agent", "session", "trial"])
    for trial in run.trials.itertuples():
        if "missing trials" in habits and trial.agent and random.random() < 0.25:
            continue
        (goal,) = place_goals(run.settings, trial.agent, run.settings.stages[0], trial.session)
        steps = all_steps.get_group((trial.agent, trial.session, trial.trial))
        path = np.vstack([(0, trial.start_x, trial.start_y), steps[["time_s", "x", "y"]]])
        if not trial.probe:
            path = path[: round(trial.latency_s / 0.1) + 1]
            if trial.rewarded and "time on the goal" in habits:
                path = np.vstack([path, path[-1] + np.outer(np.arange(1, 30), (0.1, 0, 0))])
            if not trial.rewarded and "guided after the limit" in habits:
                to_goal = np.linspace(path[-1], (10, *goal.position), 41)
                path = np.vstack([path, path[-1] + (0.1, 0, 0), to_goal[2:]])
        if "a slow camera" in habits:
            path = path[sorted({*range(0, len(path), 3), len(path) - 1})]
        elif "a fast camera" in habits:
            time = np.linspace(0, path[-1, 0], 2 * len(path) - 1)
            path = np.column_stack([np.interp(time, path[:, 0], axis) for axis in path.T])
        pd.DataFrame(path, columns=["time", "x", "y"]).to_csv(folder / f"{trial.Index}.csv")
        number = trial.trial + 3 * (trial.session - 1) * ("trials counted on" in habits)
        labels = (f"m{trial.agent}", trial.session, number, trial.probe)
        rows.append((trial.Index, *labels, *goal.position))
    columns = ["file", "animal", "session", "trial", "probe", "goal_x", "goal_y"]
    pd.DataFrame(rows, columns=columns).to_csv(folder / "sheet.csv", index=False)


@settings(max_examples=8)
@given(seed=st.integers(0, 999), habits=st.sets(st.sampled_from(HABITS), min_size=3))
def test_no_habit_makes_a_gap_at_the_true_settings(seed, habits, tmp_path_factory):
    """The animals are agents with the same noise, so each should have the measures of its twin."""
    stage, folder = STAGE | {"record": [1, 2, 3]}, tmp_path_factory.mktemp("tracks")
    # Nothing says where a missing trial began, so twins would part there.
    if "own starts" in habits and "missing trials" not in habits:
        stage["starts"] = [[0.6, -0.6], [-0.5, -0.7]]
    if "own goals" in habits:
        stage["goals"] = [{"cue": 1, "sites": [16, 18, 24], "draw": "agent"}]
    if "a probe trial" in habits:
        stage["probe_trials"] = [{"session": 2, "trial": 2}]
    options = TASK | {"seed": seed, "agents": 6, "max_speed": 0.45}
    run = torchtdhl.train(out=tmp_path_factory.mktemp("run"), stages=[stage], **options, **QUIET)
    as_a_lab_would_save(run, habits, folder, np.random.default_rng(seed))
    found = gaps(folder, resolve(options | {"stages": [STAGE]}), folder / "sheet.csv")
    # A slow camera may miss an entry, and an animal escapes within its last step.
    assert np.sqrt((found.mean(axis=0) ** 2).mean()) < 0.1
    assert np.median(np.abs(found)) < 0.05


@pytest.mark.thorough_after(1)
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"engine": "torch"},
        {"model": "nonlinear", "hidden_units": 64, "eligibility_time": 0.5},
        {"model": "a2c", "hidden_units": 16},
        {"model": "reservoir", "hidden_units": 32, "shared_reservoir": False},
        {"model": "one_shot", "hidden_units": 32},
    ],
    ids=str,
)
def test_a_simulation_measures_what_a_stored_run_does(options, tmp_path):
    goals = [{"cue": 1, "sites": [16, 24], "draw": "session"}, {"cue": 2, "site": 32}]
    stage = STAGE | {"probes": [3], "record": [1], "guide": True, "repeats": 1, "goals": goals}
    options = TASK | {"stages": [stage], "goal_radius": 0.6, "agents": 4} | options
    run = torchtdhl.train(out=tmp_path, **QUIET, **options)
    measures = ("latency_s", "mean_distance_m", "near_wall_s", "heading_error_deg")
    assert np.abs(gaps(run, run.settings, measures=measures)).max() < 1e-3


def test_a_sessions_mean_meets_the_logarithm_of_the_agents_mean(tmp_path):
    run = torchtdhl.train(out=tmp_path, stages=[STAGE], agents=6, **TASK, **QUIET)
    means = run.trials.groupby(["agent", "session"])["latency_s"].mean()
    table = means.rename_axis(["animal", "session"]).reset_index()
    assert np.abs(gaps(table, run.settings, measures=("latency_s",))).max() < 1e-3


def latencies(limit):
    """A third of the trials run out of time."""
    random = np.random.default_rng(0)
    rows = [
        (f"m{animal}", day + 1, trial + 1, min(limit, limit * random.gamma(3, 0.3)))
        for animal, day, trial in np.ndindex(8, 3, 3)
    ]
    return pd.DataFrame(rows, columns=["animal", "session", "trial", "latency_s"])


def test_the_time_limit_is_the_animals(tmp_path, monkeypatch, caplog):
    shrink_fits(monkeypatch.setattr)
    description = {"model": "classic", "stages": [STAGE], "free": {"actor_noise": [0.1, 1]}}
    with pytest.raises(InputError, match="stopped after 3 s, but agents would have max_time = 15"):
        torchtdhl.fit(description, latencies(3), max_time=15, out=tmp_path, **QUIET)
    result = torchtdhl.fit(description, latencies(3), out=tmp_path, **QUIET)
    assert "the animals' max_time = 3 s" in caplog.text
    assert result.gaps["agents"].max() <= 3
    assert resolve({}, result.best).max_time == 3


def test_a_probe_without_an_entry_counts_at_its_length_and_a_short_day_is_told_of(caplog):
    table = latencies(6).query("session < 3 or trial == 1").assign(probe=lambda t: t.session == 3)
    table.loc[table["probe"], "latency_s"] = [1, 2, 3, 1, 2, np.nan, np.nan, np.nan]
    task = resolve(TASK | {"stages": [STAGE]})
    trials = comparable_trials(read_animals(table, task, None, True, {}), task, task.dt)
    assert list(checked_trials(trials, task).query("probe == 1")["latency_s"][-4:]) == [2, 4, 4, 4]
    assert "no animal has more than 1 of the task's 3 trials" in caplog.text


@pytest.mark.parametrize(
    ("probe_latencies", "limits", "words"),
    [
        ([1, 2, 3, 7, 7, 7, 7, 7], {"probe_time": 7}, "the animals' probe_time = 7 s"),
        ([1, 2, 3, 4, 5, 6, 7, 8], {}, "the default, as the data show no limit: probe_time = 60 s"),
    ],
)
def test_a_limit_that_is_left_out_is_always_told_of(probe_latencies, limits, words, caplog):
    table = latencies(6).query("session < 3 or trial == 1").assign(probe=lambda t: t.session == 3)
    table.loc[table["probe"], "latency_s"] = probe_latencies
    task = resolve({"model": "classic", "stages": [STAGE]})
    trials = read_animals(table, task, None, True, {}).table()
    assert limits_to_take(trials, task, ["probe_time"]) == limits
    assert words in caplog.text


def test_agents_take_a_runs_own_goal_and_other_differences_are_told_of(tmp_path, caplog):
    runs = [
        torchtdhl.train(out=tmp_path / str(site), stages=[stage], agents=2, **TASK, **QUIET)
        for site in (8, 40)
        for stage in [STAGE | {"goals": [{"cue": 1, "site": site}]}]
    ]
    task = resolve(TASK | {"stages": [STAGE], "goal_radius": 0.1})
    gathered = read_animals(runs, task, None, True, {})
    trials = checked_trials(comparable_trials(gathered, task, task.dt), task)
    lives = Animals(trials, task, ["latency_s"], []).lives
    goals = {life.schedule(task, 0)[0].targets[0].position for life in lives}
    assert goals == {place_goals(r.settings, 0, r.settings.stages[0], 1)[0].position for r in runs}
    assert "has another goal_radius than the task" in caplog.text
    assert "had no goal in common" in caplog.text
