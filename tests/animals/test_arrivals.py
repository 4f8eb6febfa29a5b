"""A tracker's noise makes no events, and only staying on the goal is an escape."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from swims import TASK

import torchtdhl

GOAL, WEST, NORTH = (0.5, 0), (-0.5, 0), (0.5, 0.6)
RATE, LIMIT = 10, 30


@pytest.fixture(scope="module")
def task(tmp_path_factory):
    path = tmp_path_factory.mktemp("arrivals") / "task.toml"
    path.write_text(f"max_time = {LIMIT}\n{TASK}")
    return path


def through(*stops):
    """A track that is at each place at its time."""
    times, places = zip(*stops, strict=True)
    time = np.arange(RATE * times[-1] + 1) / RATE
    x, y = (np.interp(time, times, axis) for axis in np.transpose(places))
    return pd.DataFrame({"time": time, "x": x, "y": y})


def measured(track, task):
    return torchtdhl.measure(track, task, quiet=True).iloc[0]


BRUSH = [(0, WEST), (5, GOAL), (8, NORTH)]


@pytest.mark.parametrize(
    ("stops", "first_entry", "escape"),
    [
        ([(0, WEST), (5, GOAL)], 4.5, 4.5),
        ([(0, WEST), (5, GOAL), (15, GOAL)], 4.5, 4.5),
        # The animal rests, and is then carried off while the camera runs.
        ([(0, WEST), (5, GOAL), (15, GOAL), (18, NORTH), (LIMIT, WEST)], 4.5, 4.5),
        ([*BRUSH, (LIMIT, WEST)], 4.5, None),
        ([*BRUSH, (11, GOAL), (13, GOAL)], 4.5, 10.5),
        ([(0, WEST), (5, (0.35, 0))], None, 5),
        ([(0, WEST), (LIMIT - 3, NORTH), (LIMIT, (0.5, 0.15))], None, None),
    ],
)
def test_the_first_entry_and_the_escape(stops, first_entry, escape, task):
    track = through(*stops)
    row = measured(track, task)
    assert row.first_entry_s == pytest.approx(first_entry or np.nan, nan_ok=True)
    assert row.reached == (escape is not None)
    assert row.latency_s == pytest.approx(escape or LIMIT)
    steps = torchtdhl.replay(track, task, model="classic", whole_move=True, quiet=True)
    rewarded = steps["time_s"][steps["reward"] > 0]
    assert rewarded.min() == pytest.approx(escape or np.nan, abs=0.25, nan_ok=True)


@pytest.mark.parametrize("rows_are_absent", [False, True])
def test_a_bridge_over_the_goal_is_no_entry(rows_are_absent, task):
    track = through((0, (0.5, -0.6)), (6, NORTH), (12, WEST))
    track.loc[15:45, ["x", "y"]] = np.nan
    row = measured(track.dropna() if rows_are_absent else track, task)
    assert (row.reached, row.crossings) == (0, 0)


def test_a_stay_that_the_tracker_leaps_to_across_gaps_is_no_escape(task):
    track = through((0, (-0.5, -0.6)), (12, (-0.5, 0.6)))
    track.loc[30:89, ["x", "y"]] = np.nan
    track.loc[40:79, ["x", "y"]] = GOAL
    row = measured(track, task)
    assert (row.reached, row.crossings, row.path_length_m) == pytest.approx((0, 0, 1.2))


def test_doubtful_endings_and_units_are_warned_of(task, caplog):
    lost = through((0, WEST), (5, GOAL), (8, GOAL))
    lost.loc[36:, ["x", "y"]] = np.nan
    guided = through((0, WEST), (LIMIT, NORTH), (LIMIT + 5, GOAL))
    torchtdhl.measure([lost, guided], task, quiet=True)
    assert "lost near the goal until the end" in caplog.text
    assert "after the task's max_time" in caplog.text
    torchtdhl.measure(guided, task, unit="cm", quiet=True)
    assert "Check --unit" in caplog.text


@pytest.mark.parametrize("seen_at", [(np.nan, np.nan), GOAL])
def test_the_trial_begins_when_the_animal_is_seen(seen_at, task, caplog):
    track = through((0, WEST), (8, WEST), (13, GOAL))
    track.loc[:79, ["x", "y"]] = seen_at
    row = measured(track, task)
    assert (row.latency_s, row.duration_s, row.crossings) == pytest.approx((4.5, 5, 1))
    assert "at 8.0 s" in caplog.text


@given(seed=st.integers(0, 999))
def test_jitter_makes_no_crossings_and_no_heading(seed, task):
    track = through((0, WEST), (10, WEST), (15, (0.4, 0)), (25, (0.4, 0)))
    is_still = ~track["time"].between(10, 15)
    track.loc[is_still, ["x", "y"]] += np.random.default_rng(seed).normal(0, 0.004, (200, 2))
    row = measured(track, task)
    assert (row.crossings, row.reached) == (1, 1)
    assert row.heading_error_deg < 6
