"""`measure --figures`."""

import numpy as np
import pytest
from helpers import cli
from swims import READING, ROWS, text

import torchtdhl
from torchtdhl import InputError
from torchtdhl.animals.gather import gather
from torchtdhl.animals.plots import contact_sheets
from torchtdhl.options.resolve import resolve


def write_track(path):
    rows = [[row[0], "-", "-"] if index == 4 else row for index, row in enumerate(ROWS)]
    path.parent.mkdir(exist_ok=True)
    path.write_text(text([["time", "x", "y"], *rows]))


def test_a_panel_shows_the_path_its_goal_and_its_bridges(pool, tmp_path):
    write_track(tmp_path / r"$\a{$.csv")
    reading = {"unit": "cm", "origin": (100, 110), "flip_y": True}
    paths = gather(tmp_path, resolve({"task": pool}), None, True, reading).paths
    (figure,) = contact_sheets.contact_sheets(paths)
    figure.canvas.draw()
    (axes,) = figure.axes
    path, _start, _end, bridges, _jumps = (line.get_xydata() for line in axes.lines)
    assert path[[0, -1]] == pytest.approx(np.array([[-0.5, 0.1], [0.5, 0.1]]))
    assert (np.nanmin(bridges[:, 0]), np.nanmax(bridges[:, 0])) == pytest.approx((-0.125, 0.125))
    assert (tuple(axes.patches[-1].center), axes.patches[-1].radius) == ((0.5, 0), 0.1)
    assert axes.get_title().endswith("4.0 s, 11% lost")


def test_every_track_is_drawn_and_nothing_is_overwritten(pool, tmp_path, monkeypatch):
    monkeypatch.setattr(contact_sheets, "PER_SHEET", 2)
    for name in "abc":
        write_track(tmp_path / "tracks" / f"{name}.csv")
    figures = tmp_path / "figures"
    command = ("measure", tmp_path / "tracks", "--task", pool, "--figures", figures)
    reading = ("--unit", "cm", "--origin", 100, 100)
    assert cli(*command, *reading, "--out", tmp_path / "a.csv") == 0
    assert sorted(path.name for path in figures.iterdir()) == ["tracks-1.png", "tracks-2.png"]
    assert cli(*command, *reading, "--out", tmp_path / "b.csv") == 2
    assert not (tmp_path / "b.csv").exists()


def test_a_track_that_is_refused_for_its_origin_is_still_drawn(pool, tmp_path):
    write_track(tmp_path / "a.csv")
    with pytest.raises(InputError, match=r"far outside.*See the figures in"):
        torchtdhl.measure(tmp_path, pool, figures=tmp_path / "f", **READING | {"origin": None})
    assert (tmp_path / "f" / "tracks-1.png").exists()
