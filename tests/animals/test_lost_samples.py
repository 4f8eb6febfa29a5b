"""Jumps, placeholders and absent rows, and the clean tracks that must not be taken for them."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import torchtdhl

PLATFORM = (0.5, 0)


def swim(rate=25, seconds=12):
    """Up the west side at 0.1 m/s, far from the platform."""
    time = np.arange(rate * seconds + 1) / rate
    return time, np.column_stack([np.full(len(time), -0.5), -0.6 + 0.1 * time])


def measured(pool, time, position, clock="time", **reading):
    path = pool.with_name("lost.csv")
    pd.DataFrame({clock: time, "x": position[:, 0], "y": position[:, 1]}).to_csv(path, index=False)
    return torchtdhl.measure(path, pool, quiet=True, **reading).iloc[0]


@given(
    rate=st.sampled_from([5, 25, 60]),
    errors=st.lists(
        st.tuples(
            st.floats(0.05, 0.8),
            st.floats(0, 0.1),
            st.sampled_from([PLATFORM, (0, 0), (-1, -1), (-999, -999), (0.9, 0.1), (np.nan, 0)]),
        ),
        min_size=1,
        max_size=3,
    ),
)
def test_errors_anywhere_leave_the_true_path(pool, rate, errors):
    time, true = swim(rate)
    position = true.copy()
    for start, share, place in errors:
        first = int(start * len(time))
        position[first : first + 1 + int(share * len(time))] = place
    row = measured(pool, time, position)
    assert (row.path_length_m, row.reached, row.crossings) == pytest.approx((1.2, 0, 0))
    assert row.lost_share == pytest.approx((position != true).any(axis=1).mean())


@pytest.mark.parametrize("wrong", [slice(0, 3), slice(-3, None)])
def test_a_jump_at_either_end(wrong, pool, caplog):
    time, position = swim()
    position[wrong] = PLATFORM
    row = measured(pool, time, position)
    assert (row.reached, row.path_length_m) == pytest.approx((0, 1.2 - 3 * 0.004))
    assert "Treated 3 samples as lost" in caplog.text


def test_the_threshold_is_an_option(pool):
    time, position = swim(rate=5)
    position[20, 0] += 0.2
    assert measured(pool, time, position).lost_share == 0
    assert measured(pool, time, position, jump_speed=0.5).path_length_m == pytest.approx(1.2)
    position[20], position[40] = PLATFORM, (-1, -1)
    assert measured(pool, time, position, jump_speed=np.inf).lost_share == 0


def test_a_tracker_that_catches_up_loses_no_side_of_the_track(pool, caplog):
    time, position = swim()
    position[150:, 0] += 0.3
    assert measured(pool, time, position).lost_share == 0
    assert "Kept 1 jump" in caplog.text


@given(seed=st.integers(0, 999), rate=st.sampled_from([1, 5, 30, 120]), speed=st.floats(0.05, 1.5))
def test_a_clean_track_is_left_alone(pool, seed, rate, speed):
    """It starts at 0,0, pauses, and jitters."""
    generator = np.random.default_rng(seed)
    phase = np.cumsum(np.repeat([1, 1, 0, 1], 25) * speed / rate / 0.6)
    position = 0.4 * np.column_stack([np.sin(phase - phase[0]), np.sin(2 * (phase - phase[0])) / 2])
    position[1:] += generator.normal(0, 0.004, (99, 2))
    row = measured(pool, np.arange(100) / rate, position)
    assert row.lost_share == 0
    assert row.path_length_m == pytest.approx(np.hypot(*np.diff(position, axis=0).T).sum())


def test_a_placeholder_within_reach_is_told_from_a_real_visit(pool, caplog):
    time = np.arange(21.0)
    through_the_centre = np.column_stack([np.arange(-10, 11) * 0.05, np.zeros(21)])
    assert measured(pool, time, through_the_centre).lost_share == 0
    beside_it = through_the_centre + np.array([0, 0.4])
    beside_it[10] = 0
    assert measured(pool, time, beside_it).path_length_m == pytest.approx(1)
    assert "Treated 1 sample at 0,0 or -1,-1 as lost" in caplog.text


@pytest.mark.parametrize("form", ["empty cells", "no rows", "no frames", "empty frames"])
def test_a_mostly_lost_track_is_warned_of(form, pool, caplog):
    time, position = swim()
    position[50:250] = np.nan
    found = np.isfinite(position[:, 0])
    if form == "empty cells":
        row = measured(pool, time, position)
    elif form == "no rows":
        row = measured(pool, time[found], position[found])
    elif form == "no frames":
        row = measured(pool, np.flatnonzero(found), position[found], "frame", frame_rate=25)
    else:
        row = measured(pool, [None] * len(time), position, "note", frame_rate=25)
    assert (row.duration_s, row.lost_share) == pytest.approx((12, 200 / 301))
    assert "66% of the samples are lost" in caplog.text
