"""One path, in each form that labs save it in."""

import csv
from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pytest
from helpers import cli
from hypothesis import given
from hypothesis import strategies as st
from pynwb import NWBHDF5IO, NWBFile
from pynwb.behavior import SpatialSeries
from swims import READING, ROWS, assert_the_path, text

import torchtdhl
from torchtdhl import InputError


@given(
    delimiter=st.sampled_from([",", ";", "\t"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "latin-1"]),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    names=st.sampled_from(
        [["Time", "X", "Y"], ["Trial time", "X center", "Y center"], ["t (s)", "x_cm", "y_cm"]]
    ),
    lost=st.sets(st.integers(1, 6), max_size=3),
    mark=st.sampled_from(["-", "", "NaN"]),
    more=st.sets(st.sampled_from(["commas", "metadata", "units", "empty", "quotes"])),
)
def test_a_file_as_labs_save_it(pool, delimiter, encoding, end, names, lost, mark, more):
    rows = [[row[0], mark, mark] if index in lost else row for index, row in enumerate(ROWS)]
    if "commas" in more and (delimiter != "," or "quotes" in more):
        rows = [[cell.replace(".", ",") for cell in row] for row in rows]
    metadata = [["Number of header lines:", "5"], ["Versuch", "größer; x, y"], []]
    rows = (
        metadata * ("metadata" in more) + [names] + [["s", "cm", "cm"]] * ("units" in more) + rows
    )
    if "empty" in more:
        rows[-3:-3] = [[], ["", "", ""]]
    if "quotes" in more:
        rows = [[f'"{cell}"' for cell in row] for row in rows]
    path = pool.with_name("track.txt")
    path.write_bytes(text(rows, delimiter, end).encode(encoding))
    assert_the_path(path, pool, len(lost))


def test_old_ethovision_excel_and_no_header(pool, tmp_path):
    old = [["Track file", "a.trk"], ["Samples", "9"], ["Sample no.", "Time", "X", "Y", "ZONES"]]
    old += [[str(index), *row, "west"] for index, row in enumerate(ROWS, 1)]
    (tmp_path / "old.csv").write_text(text(old))
    (tmp_path / "bare.txt").write_text(text(ROWS, "  "))
    xt = [
        ["Number of header lines:", 3, ""],
        ["Trial time", "X center", "Y center"],
        ["s", "cm", "cm"],
    ]
    xt += [list(map(float, row)) for row in ROWS]
    pd.DataFrame(xt).to_excel(tmp_path / "xt.xlsx", header=False, index=False)
    assert_the_path(tmp_path / "old.csv", pool)
    assert_the_path(tmp_path / "bare.txt", pool)
    assert_the_path(tmp_path / "xt.xlsx", pool, unit=None)


def test_deeplabcut(pool, tmp_path):
    rows = [["scorer", *["net"] * 6], ["bodyparts", *["nose"] * 3, *["back"] * 3]]
    rows += [["coords", *["x", "y", "likelihood"] * 2]]
    rows += [[str(i), "0", "0", "1", row[1], row[2], "0.9"] for i, row in enumerate(ROWS)]
    rows[6][4:] = "999", "999", "0.1"
    (tmp_path / "a.csv").write_text(text(rows))
    needed = {"scale": 0.01, "frame_rate": 2, "body_part": "back"}
    assert_the_path(tmp_path / "a.csv", pool, lost=1, unit=None, flip_y=True, **needed)
    for name in needed:
        with pytest.raises(InputError, match=f"--{name.replace('_', '-')}"):
            assert_the_path(tmp_path / "a.csv", pool, unit=None, **needed | {name: None})


def test_nwb_is_cut_into_its_trials(pool, tmp_path):
    file = NWBFile("test", "test", datetime.now(UTC))
    places = np.tile(np.array(ROWS, dtype=float)[:, 1:] - 100, (2, 1))
    file.add_acquisition(
        SpatialSeries(name="rat", data=places, rate=2.0, reference_frame="centre", conversion=0.01)
    )
    file.add_trial(0.0, 4.5)
    file.add_trial(4.5, 9.0)
    with NWBHDF5IO(tmp_path / "a.nwb", "w") as writer:
        writer.write(file)
    table = torchtdhl.measure(tmp_path, pool, quiet=True)
    assert list(table["trial"]) == [1, 2]
    assert list(table["latency_s"]) == pytest.approx([3.6, 3.6])


CLEAN = text([["time", "x", "y"], *ROWS])


@pytest.mark.parametrize(
    ("content", "reading", "words"),
    [
        (CLEAN, {"unit": "m"}, "unit"),
        (CLEAN, {"origin": (0, 0)}, "origin"),
        (CLEAN.replace("x", "x (mm)"), {}, "units of 0.001 m"),
        (CLEAN.replace(".", ","), {}, "decimal mark"),
        (CLEAN.replace(",", ";").replace("62.5", "62,5"), {}, "points and commas"),
        (CLEAN.replace("62.5", "6x"), {}, "sample 2 has x = '6x'"),
        (CLEAN.replace("time,x,y", "time,x,y,X"), {}, "2 columns named x"),
        (CLEAN + text(ROWS), {}, "times should rise"),
        ("a,b\n1,2\n", {}, "names the columns"),
        (CLEAN.replace("0.5,", ",", 1), {}, "sample 2 has no time"),
        ("", {}, "empty"),
        ("PK\3\4", {}, "not a workbook"),
        (CLEAN, {"unit": "inch"}, "unit = 'inch'"),
    ],
)
def test_a_doubtful_file_names_the_cause(content, reading, words, pool, tmp_path):
    (tmp_path / "a.csv").write_text(content)
    with pytest.raises(InputError, match=words):
        torchtdhl.measure(tmp_path / "a.csv", pool, **READING | reading)


def test_a_folder_with_a_sheet_and_one_bad_file(pool, tmp_path, caplog):
    for name, content in (("t10", CLEAN), ("t2", CLEAN), ("bad", "?"), ("unlisted", CLEAN)):
        (tmp_path / f"{name}.csv").write_text(content)
    sheet, out = tmp_path / "sheet.csv", tmp_path / "out" / "measures.csv"
    sheet.write_text("File;Animal;Session;Notes\nt2.csv;=1+1;1;\nT10;007;3;ok\nbad;x;1;\n")
    command = ["measure", tmp_path, "--task", pool, "--sheet", sheet, "--out", out]
    assert cli(*command, "--unit", "cm", "--origin", 100, 100) == 1
    rows = list(csv.DictReader(out.read_text().splitlines()))
    assert [(row["animal"], row["probe"]) for row in rows] == [("'=1+1", "0"), ("007", "1")]
    assert "bad.csv is left out" in caplog.text
    assert "unlisted.csv is left out: it is not in the sheet" in caplog.text
    assert cli(*command) == 2
    assert len(out.read_text().splitlines()) == 3
