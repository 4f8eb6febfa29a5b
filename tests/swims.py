"""One made-up path, and ways to check that a file of it was read rightly."""

import pytest

import torchtdhl

TASK = """goal_radius = 0.1
[arena]
shape = "circle"
size = 2
[[stages]]
name = "train"
sessions = 3
probes = [3]
goals = [{ cue = 1, position = [0.5, 0] }]
"""
# Due east at 0.25 m/s, in centimetres from a corner.
ROWS = [[f"{step / 2:.1f}", f"{50 + 12.5 * step:.1f}", "100.0"] for step in range(9)]
READING = {"unit": "cm", "origin": (100, 100), "quiet": True}


def text(rows, delimiter=",", end="\n"):
    return "".join(delimiter.join(row) + end for row in rows)


def assert_the_path(path, task, lost=0, **reading):
    (row,) = torchtdhl.measure(path, task, **READING | reading).itertuples()
    found = (row.latency_s, row.duration_s, row.path_length_m, row.lost_share)
    assert found == pytest.approx((3.6, 4, 1, lost / 9))
