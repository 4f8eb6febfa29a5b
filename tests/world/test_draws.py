"""Drawn goals are balanced, independent, and never on one spot."""

import shutil
from collections import Counter
from dataclasses import replace
from itertools import product

import pandas as pd
import pytest
from helpers import ROOT, stage
from hypothesis import given
from hypothesis import strategies as st

import torchtdhl
from torchtdhl import InputError
from torchtdhl.options.resolve import resolve
from torchtdhl.world.draws import goal_places

DRAWS = pytest.mark.parametrize("draw", ["session", "agent"])


def layouts(goals, count, draw="session", seed=0):
    """Over one agent's sessions, or over agents."""
    goals = [{"cue": cue, **goal} for cue, goal in enumerate(goals, start=1)]
    settings = resolve({"stages": [stage(goals=goals)], "seed": seed})
    turns = [(0, turn + 1) if draw == "session" else (turn, 1) for turn in range(count)]
    only_stage = settings.stages[0]
    return [tuple(goal_places(settings, agent, only_stage, session)) for agent, session in turns]


@DRAWS
@pytest.mark.parametrize(
    ("lists", "possible"),
    [
        ([[0, 1, 2], [46, 47, 48]], 9),
        ([[0, 1], [47, 48]], 4),
        ([[8, 12, 36, 40]] * 2, 12),
        ([[8, 12, 36, 40]] * 3, 24),
    ],
)
def test_every_layout_is_about_as_likely_and_each_goal_is_balanced(lists, possible, draw):
    drawn = layouts([{"sites": sites, "draw": draw} for sites in lists], 60 * possible, draw)
    counts = Counter(drawn)
    assert len(counts) == possible
    assert 30 < min(counts.values()) <= max(counts.values()) < 90
    for goal, sites in enumerate(lists):
        assert len({layout[goal] for layout in drawn[: len(sites)]}) == len(sites)


SITES = st.lists(st.integers(0, 5), min_size=2, max_size=4, unique=True)
GOAL = st.fixed_dictionaries({"site": st.integers(0, 5)}) | st.fixed_dictionaries(
    {"sites": SITES, "draw": st.sampled_from(["session", "agent"])}
)


@given(st.lists(GOAL, min_size=2, max_size=5), st.integers(0, 9))
def test_a_drawn_goal_has_a_spot_of_its_own_or_the_task_is_refused(goals, seed):
    def has_own_spots(places):
        return all(
            places.count(at) == 1 for at, goal in zip(places, goals, strict=True) if "draw" in goal
        )

    if not any(map(has_own_spots, product(*(g.get("sites") or [g["site"]] for g in goals)))):
        with pytest.raises(InputError, match="List more places"):
            layouts(goals, 1)
        return
    by_session = layouts(goals, 8, "session", seed)
    assert all(map(has_own_spots, by_session + layouts(goals, 8, "agent", seed)))
    for index, goal in enumerate(goals):
        if goal.get("draw") != "session":
            assert len({layout[index] for layout in by_session}) == 1


@pytest.mark.parametrize("task", ["dmp", "t-maze", "water-maze"])
def test_the_built_in_tasks_draw_as_older_runs_did(task):
    settings = resolve({"task": task})
    older = replace(settings, began_before_format_3=True)
    for agent, one_stage, session in product(range(6), settings.stages, range(1, 10)):
        turn = agent, one_stage, session
        assert goal_places(settings, *turn) == goal_places(older, *turn)


def test_an_older_run_keeps_its_draws_in_analyses_and_over_two_resumes(tmp_path):
    folder = shutil.copytree(ROOT / "tests/data/format-2/drawn-goals", tmp_path / "run")
    columns = ["agent", "session", "cue", "goal_x", "goal_y"]
    stored = torchtdhl.load(folder).trials[columns]
    for agent in (0, 1):
        (folder / "agents" / f"agent-0000{agent}.safetensors").unlink()
        run = torchtdhl.resume(folder, quiet=True)
        pd.testing.assert_frame_equal(run.trials[columns], stored)
        for row in stored.dropna().itertuples():
            places = goal_places(run.settings, row.agent, run.stage("a"), row.session)
            assert places[row.cue - 1] == pytest.approx((row.goal_x, row.goal_y))
    anew = torchtdhl.train(config=folder / "config.toml", out=tmp_path / "new", quiet=True)
    assert not anew.trials[columns].equals(stored)
