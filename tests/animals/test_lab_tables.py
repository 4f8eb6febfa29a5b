"""One experiment gives the same trials, however a lab lays out its table."""

import numpy as np
import pandas as pd
import pytest
from helpers import cli
from hypothesis import given
from hypothesis import strategies as st

import torchtdhl
from torchtdhl import InputError

TASK = """max_time = 60
probe_time = 30
[[stages]]
name = "train"
sessions = 3
repeats = 2
goals = [{ cue = 1, site = 8 }]
probe_trials = [{ session = 3, trial = 2 }]
[[stages]]
name = "reversal"
sessions = 2
repeats = 2
goals = [{ cue = 1, site = 40 }]
"""
KEYS = ["animal", "session", "trial"]


@pytest.fixture(scope="module")
def task(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "task.toml"
    path.write_text(TASK)
    return path


def read(task, content, **options):
    path = task.with_name("table.csv")
    path.write_text(content.replace(" / ", "\n"), encoding="utf-8")
    return torchtdhl.measure(path, task, **{"quiet": True} | options)


def experiment(seed, mice=4):
    index = pd.MultiIndex.from_product([[f"m{n}" for n in range(mice)], [1, 2], [1, 2]], names=KEYS)
    latencies = np.random.default_rng(seed).uniform(3, 59, len(index)).round(1)
    return pd.Series(latencies, index, name="latency_s")


def column_for_each_trial(truth):
    wide = truth.unstack(["session", "trial"])
    wide.columns = [f"D{day}T{trial}" for day, trial in wide.columns]
    return wide.rename_axis("Rat")


def with_summaries(truth):
    wide = column_for_each_trial(truth)
    summaries = wide.agg(["mean", "sem"]).rename({"mean": "Mean", "sem": "SEM"})
    return pd.concat([wide, summaries]).rename_axis("Rat").assign(Mean=lambda t: t.mean(axis=1))


def with_merged_cells(truth):
    table = truth.reset_index().astype({"session": str})
    table["session"] = table["session"].mask(table.duplicated(["animal", "session"]))
    return table.assign(animal=table["animal"].mask(table["animal"].duplicated())).set_index(KEYS)


LAYOUTS = {
    "long": lambda truth: truth.to_frame(),
    "merged cells": with_merged_cells,
    "a column for each trial": column_for_each_trial,
    "summaries": with_summaries,
    "two rows of titles": lambda truth: truth.unstack(["session", "trial"]),
    "a column for each day": lambda truth: truth.unstack("session").add_prefix("Day "),
    "a row for each day": lambda truth: truth.unstack("trial").add_prefix("Trial "),
    "a column for each animal": lambda truth: truth.unstack("animal"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@given(seed=st.integers(0, 99), form=st.sampled_from([",.", ";,", "\t.", "frame", "xlsx"]))
def test_every_layout_gives_the_same_trials(task, layout, seed, form):
    truth = experiment(seed)
    table = LAYOUTS[layout](truth)
    if form == "frame":
        found = torchtdhl.measure(table, task, quiet=True)
    elif form == "xlsx":
        table.to_excel(task.with_name("table.xlsx"))
        found = torchtdhl.measure(task.with_name("table.xlsx"), task, quiet=True)
    else:
        found = read(task, table.to_csv(sep=form[0], decimal=form[1]))
    assert len(found) == len(truth)
    assert found.set_index(KEYS)["latency_s"].to_dict() == truth.to_dict()


@pytest.mark.parametrize(
    ("content", "groups"),
    [
        (",ko,,wt / Day,a,b,c / 1,30,6,12", ["ko", "ko", "wt"]),
        ("Day,a,b,c / ,ko,ko,wt / 1,30,6,12", ["ko", "ko", "wt"]),
        ("Day,a,b,c / ,(min),(min),(min) / 1,0.5,0.1,0.2", 3 * [None]),
        ("Day,a,b,c / ,-,-,- / 1,30,6,12", 3 * [None]),
        ("a,b,c,Day / 30,6,12,1", 3 * [None]),
    ],
)
def test_the_titles_above_a_column_for_each_animal(content, groups, task):
    table = read(task, content)
    assert list(table["animal"]) == ["a", "b", "c"]
    assert list(table["latency_s"]) == pytest.approx([30, 6, 12])
    assert list(table["group"]) == groups


@pytest.mark.parametrize("cell", ["", "-", "NA", "0", ">60", "60+", "timeout"])
@pytest.mark.parametrize("reached", [False, True])
def test_a_time_out_counts_at_the_limit(cell, reached, task, caplog):
    rows = ["Mouse,Day,Trial,Latency,Reached", "a,1,1,50,1", f"a,1,2,{cell},0", "a,2,1,20,1"]
    rows = rows if reached else [row.rpartition(",")[0] for row in rows]
    assert list(read(task, " / ".join(rows))["latency_s"]) == [50, 60, 20]
    if not reached and cell in ("", "-", "NA", "0"):
        assert "1 cell. Each is taken as a time-out at 60 s" in caplog.text


@pytest.mark.parametrize(
    ("rows", "option", "expected"),
    [
        ("Latency / a,1,1,50 / a,1,2,", "missing", np.nan),
        ("Latency / a,1,1,50 / a,1,2,", 90, 90),
        # This table writes its time-outs as 60, so the empty cell is something else.
        ("Latency / a,1,1,60 / a,1,2,", None, np.nan),
        ("Latency,Duration / a,1,1,20,22 / a,1,2,,45", None, 45),
        ("Latency,Distance (m) / a,1,1,50,9 / a,1,2,,12", None, 60),
        ("Latency,Distance (m) / a,1,1,50,9 / a,1,2,,", None, np.nan),
    ],
)
def test_a_time_out_is_told_from_a_missing_trial(rows, option, expected, task):
    table = read(task, f"Mouse,Day,Trial,{rows}", empty_latency=option)
    np.testing.assert_equal(table["latency_s"].iloc[1], expected)


@pytest.mark.parametrize(
    "rows",
    [
        "m1,ko,1,9 / m1,,2,9 / m2,wt,1,9 / m2,,2,9",
        "m1,ko,1,9 / M1,ko,2,9 / m2,wt,1,9 / m2,wt,2,9",
        "m 1,ko,1,9 / m\u00a01,ko,2,9 / m2\u00a0,wt,1,9 / m2,wt,2,9",
        "m1,ko,1,9 / m1,KO,2,9 / m2,wt,1,9 / m2,wt,2,9",
        "m1,ko,1,9 / m1,ko,2,9 / m2,wt,1,9 / m2,wt,2,9 / Mean,,1,9 / SEM,,1,0",
        "m1,ko,1,9 / m1,ko,2,9 / m2,wt,1,9 / m2,wt,2,9 / wt s.e.m.,wt,1,9 / p value,,1,0.1",
    ],
)
def test_one_animal_is_one_animal(rows, task, capsys):
    table = read(task, f"Mouse,Group,Day,Latency / {rows}", quiet=False)
    assert list(table.groupby(["group", "animal"]).size()) == [2, 2]
    assert "4 trials of 2 animals (ko: 1; wt: 1).\n  train: 2 sessions of 1 trial" in (
        capsys.readouterr().err
    )


@pytest.mark.parametrize(
    ("rows", "animals"),
    [
        ("1,drug,1,9 / 1,saline,2,9 / 2,saline,1,9 / 2,drug,2,9", 2),
        ("1,drug,1,9 / 1,saline,1,9 / 1,saline,2,9 / 1,drug,2,9", 2),
        ("a1,x,1,9 / A1,x,1,9 / a1,x,2,9 / A1,x,2,9", 2),
    ],
)
def test_a_crossover_and_reused_names(rows, animals, task, capsys):
    read(task, f"Mouse,Group,Day,Latency / {rows}", quiet=False)
    assert f"4 trials of {animals} animals" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("columns", "cells", "measure", "expected"),
    [
        ("Path efficiency (%)", ["45", "80"], "path_efficiency", [0.45, 0.8]),
        ("Efficiency", ["45%", "0.5%"], "path_efficiency", [0.45, 0.005]),
        ("Efficiency (%)", ["0.45", "1"], "path_efficiency", [0.45, 1]),
        ("Latency", ["00:45:00", "01:00:00"], "latency_s", [45, 60]),
        ("Probe,Latency", ["x,>30", "x,0"], "latency_s", [30, np.nan]),
        ("Duration,% time near wall", ["40,25", "10,50"], "near_wall_s", [10, 5]),
        ("% time near wall", ["25", "50"], "near_wall_share", [0.25, 0.5]),
        ("Duration,Target quadrant (s)", ["40,10", "10,5"], "quadrant_target_share", [0.25, 0.5]),
        ("Persistence", ["-0.2", "0.7"], "persistence", [-0.2, 0.7]),
        ("Distance (mm)", ['"10,650"', "980"], "path_length_m", [10.65, 0.98]),
        ("Distance (mm)", ['"10,650.5"', "1 200"], "path_length_m", [10.6505, 1.2]),
        ("Distance (m)", ['"10,650"', '"9,125"'], "path_length_m", [10.65, 9.125]),
    ],
)
def test_values_as_spreadsheets_write_them(columns, cells, measure, expected, task):
    table = read(task, f"Mouse,Day,{columns} / a,1,{cells[0]} / b,1,{cells[1]}")
    assert list(table[measure]) == pytest.approx(expected, nan_ok=True)


def test_days_and_probes_find_their_place_in_the_task(task):
    rows = [f"a,{day},{trial},20,50" for day in range(1, 6) for trial in (1, 2)]
    table = read(task, " / ".join(["Mouse,Day,Trial,Latency,Target quadrant (%)", *rows]))
    assert list(table["stage"]) == 6 * ["train"] + 4 * ["reversal"]
    assert list(table["session"][::2]) == [1, 2, 3, 1, 2]
    assert list(table["probe"]) == [0] * 5 + [1] + [0] * 4
    assert list(table["quadrant_target_s"][4:6]) == [10, 15]


@pytest.mark.parametrize(
    "titles",
    ["Mouse,Day 2,Day 3,Probe,Reversal day 1", ",Acquisition,,,Reversal / Rat,D2,D3,Probe,D1"],
)
def test_a_wide_table_with_a_probe_a_reversal_and_unnamed_means(titles, task):
    table = read(task, f"{titles} / a,50,30,12,55 / b,40,20,9,45 / c,40,20,9,45 / ,45,25,10,50")
    assert len(table) == 12
    assert table[["stage", "session", "probe", "latency_s"]][:4].to_numpy().tolist() == [
        ["train", 2, 0, 50],
        ["train", 3, 0, 30],
        ["train", 4, 1, 12],
        ["reversal", 1, 0, 55],
    ]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("Mouse,Day,Latency,Target quadrant (%) / a,1,10,50", "a share of the trial's latency"),
        ("Mouse,Day,Latency / a,1,999", "over the time limit of 60 s"),
        ("Cage,Mouse,Day 1,Day 2 / A,1,50,40 / B,1,30,20", "--rename Cage=animal"),
        ("Mouse,Phase,Day,Latency / a,train,1,50", "--rename Phase=stage"),
        ("Mouse,Day,Latency / a,1,50 / a,Probe,9 / a,2,30", "another day has that number"),
        (
            "Mouse,Day,Latency / a,1-May,9 / a,2-May,9 / b,2-May,9 / b,3-May,9",
            "one date is a different session",
        ),
    ],
)
def test_a_guess_that_could_mislead_is_warned_of(content, words, task, caplog):
    read(task, content)
    assert words in caplog.text


def test_another_language_needs_only_flags(task, tmp_path, capsys):
    table, out = tmp_path / "tabelle.csv", tmp_path / "out.csv"
    table.write_text("Maus;Tag 1;Tag 2\nx;410,5;200\ny;520;310,5\n")
    assert cli("measure", table, "--out", out) == 2
    assert "--rename" in (message := capsys.readouterr().err)
    assert "--columns" not in message
    flags = ("--rename", "Maus=animal", "Tag=day", "--cells", "Distance (cm)")
    assert cli("measure", table, "--task", task, "--out", out, *flags) == 0
    assert list(pd.read_csv(out)["path_length_m"]) == pytest.approx([4.105, 2, 5.2, 3.105])


def test_a_table_has_no_paths_to_replay(task):
    with pytest.raises(InputError, match="no paths to replay"):
        torchtdhl.replay(experiment(0).to_frame(), task, model="classic")
