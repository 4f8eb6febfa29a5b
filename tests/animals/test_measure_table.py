"""Tables of measures, as labs keep them."""

import pandas as pd
import pytest
from swims import READING, ROWS, text

import torchtdhl
from torchtdhl import InputError
from torchtdhl.animals.fitting.matching import checked_trials
from torchtdhl.animals.fitting.sources import comparable_trials, read_animals
from torchtdhl.options.resolve import resolve

TASK = resolve({"task": "1pa", "sessions": 1, "probes": []})


def read_trials(sources, task, sheet=None, **reading):
    gathered = read_animals(sources, task, sheet, True, reading)
    return checked_trials(comparable_trials(gathered, task, task.dt), task)


def read(folder, content, **reading):
    (folder / "table.csv").write_text(content.replace(" / ", "\n"))
    return read_trials(folder / "table.csv", TASK, **reading)


@pytest.mark.parametrize(
    ("content", "reading"),
    [
        ("animal,session,latency_s,path_length_m,speed_m_per_s / m1,1,90,4.5,0.05", {}),
        (
            "Rat;Day;Latency (min);Distance (cm);Speed (cm/s) / m1;D1;1,5;450;5 / Mean;1;1,5;450;5",
            {},
        ),
        ("My study / ID,Day,Latency,Path length,Velocity / ,,s,m,m/min / m1,1,1:30,4.5,3", {}),
        ("Mouse,Day,Latency,Distance,Speed / m1,1,90000,450,5", {"unit": "cm", "time_unit": "ms"}),
    ],
)
def test_names_and_units(content, reading, tmp_path):
    (row,) = read(tmp_path, content, **reading).itertuples()
    assert (row.animal, row.session) == ("m1", 1)
    assert (row.latency_s, row.path_length_m, row.speed_m_per_s) == pytest.approx((90, 4.5, 0.05))


def test_a_length_without_a_unit_is_not_guessed(tmp_path, caplog):
    table = read(tmp_path, "Mouse,Day,Latency,Distance,Weight / m1,1,90,450,21")
    assert table["path_length_m"].isna().all()
    assert "'Distance' needs a unit" in caplog.text
    assert "'Weight' is not used" in caplog.text


@pytest.mark.parametrize(
    ("content", "reading", "words"),
    [
        ("Mouse,Latency / m1,9", {}, "has no session"),
        ("Mouse,Day,Latency / m1,1,slow", {}, "'Latency' = 'slow'"),
        ("Code,Day,Latency / m1,1,9", {}, "no column for the animal"),
        ("Mouse,Day,Latency / m1,1,-1", {}, "below zero"),
        ("Mouse,Day,Latency / ,1,9 / m1,1,9", {}, "has no animal"),
        ("Mouse,Day,Latency / m1,1,9 / m2,1,0:09", {}, "both numbers and clock times"),
        ("Mouse,Day,Latency,Escape latency / m1,1,9,9", {}, "could be latency_s"),
        ("Mouse,Day,Latency (frames) / m1,1,9", {}, "not in frames"),
        ("Mouse,Day,Latency / m1,0,9", {}, "run from 0"),
        ("Mouse,Day,Stage,Latency / m1,1,test,9", {}, "test"),
        ("Mouse,Day,Trial,Latency" + " / m1,1,1,9" * 6, {}, "two trials numbered 1"),
        ("Mouse,Day,Latency / m1,1,9", {"rename": {"Mouse": "animl"}}, "Did you mean 'animal'"),
        ("Mouse,Day,Latency / m1,1,9", {"cells": "weight"}, "is no measure"),
        ("Mouse,Day,Latency / m1,1,9", {"empty_latency": "never"}, "'missing', or the time limit"),
    ],
)
def test_a_doubtful_table_is_refused(content, reading, words, tmp_path):
    with pytest.raises(InputError, match=words):
        read(tmp_path, content, **reading)


@pytest.mark.parametrize("suffix", [".csv", ".parquet"])
def test_the_table_that_measure_writes_stands_in_for_its_tracks(suffix, pool, tmp_path):
    # A track with a label and a speed is still a track.
    rows = [["time", "x", "y", "Mouse", "speed"], *([*row, "m", "1"] for row in ROWS)]
    tracks = [tmp_path / f"{name}.txt" for name in "abc"]
    for track in tracks:
        track.write_text(text(rows))
    sheet, out = tmp_path / "sheet.csv", tmp_path / f"measures{suffix}"
    sheet.write_text("file,animal,session\na,=1,1\nb,=1,2\nc,007,3\n")
    torchtdhl.measure(tracks, pool, sheet=sheet, out=out, **READING)
    expected = torchtdhl.measure(tracks, pool, sheet=sheet, **READING)
    found = torchtdhl.measure(out, pool, quiet=True)
    others = ["source", "lost_share"]
    pd.testing.assert_frame_equal(found.drop(columns=others), expected.drop(columns=others))
