"""A lab's own words in the sheet."""

import pytest
from swims import READING, ROWS, text

import torchtdhl


def labelled(pool, folder, sheet, call=torchtdhl.measure, **options):
    for name in "abc":
        (folder / f"{name}.csv").write_text(text([["time", "x", "y"], *ROWS]))
    (folder / "sheet.txt").write_text(sheet.replace(" / ", "\n"))
    return call(folder, pool, sheet=folder / "sheet.txt", **READING, **options)


@pytest.mark.parametrize(
    "header",
    [
        "File name,Mouse,Genotype,Day,Trial no.",
        "Track,Rat ID,Treatment,DAY,trial",
        "file,Subject,Group,Session #,Trial number",
        "_TrackFile,Animal ID,Condition,day_number,Trial",
    ],
)
def test_labs_words_are_read_and_reported(header, pool, tmp_path, caplog):
    rows = "a,m1,ko,Day 2,1,20 / b,m1,ko,1,T2,21 / c,m1,ko,1,1,22"
    table = labelled(pool, tmp_path, f"{header},Weight / {rows}")
    assert table[["animal", "group", "session", "trial"]].to_numpy().tolist() == [
        ["m1", "ko", 2, 1],
        ["m1", "ko", 1, 2],
        ["m1", "ko", 1, 1],
    ]
    assert f"{header.split(',')[1]!r} is read as animal" in caplog.text
    assert "'Weight' is not used" in caplog.text


def test_replay_takes_the_days_in_order(pool, tmp_path):
    sheet = "file,Day,trial / a,2,1 / b,1,2 / c,1,1"
    table = labelled(pool, tmp_path, sheet, torchtdhl.replay, model="classic")
    assert [source[-5] for source in table["source"].unique()] == ["c", "b", "a"]


def test_replay_keeps_the_order_of_files_that_hold_several_trials(pool, tmp_path):
    for name in "ab":
        (tmp_path / f"{name}.csv").write_text(2 * text([["time", "x", "y"], *ROWS]))
    table = torchtdhl.replay(tmp_path, pool, model="classic", **READING)
    order = table[["source", "trial"]].drop_duplicates().itertuples(index=False)
    assert [f"{source[-5]}{trial}" for source, trial in order] == ["a1", "a2", "b1", "b2"]


@pytest.mark.parametrize(
    ("sheet", "label", "expected"),
    [
        (
            "file,Genotype,Treatment / a,ko,saline / b,ko,drug / c,wt,drug",
            "group",
            ["ko, saline", "ko, drug", "wt, drug"],
        ),
        ("file,Mouse,Subject / a,1,x / b,1,x / c,2,y", "animal", ["1", "1", "2"]),
        ("file,_TargetID / a,m1 / b,M1 / c,m2", "animal", ["m1", "m1", "m2"]),
        ("file,animal,Day,Session / a,m1,2,1 / b,m1,1,2 / c,m1,1,1", "session", [3, 2, 1]),
        ("file,day / a,2024-02-01 / b,2024-01-30 / c,2024-02-01", "session", [2, 1, 2]),
        ("file,day / a,01.02.24 / b,31.01.24 / c,02.02.24", "session", [2, 1, 3]),
        ("file,day / a,45322 / b,45321 / c,45324", "session", [2, 1, 3]),
        ("file,day / a,31-Dec / b,1-Jan / c,30-Dec", "session", [2, 3, 1]),
        ("file,day / a,Probe / b,1 / c,2", "session", [3, 1, 2]),
        ("file,day,Trial type / a,1,hidden / b,2,Probe / c,2,hidden", "probe", [0, 1, 0]),
        ("file,Date / a,1/31/2024 / b,2/2/2024 / c,2/1/2024", "session", [1, 3, 2]),
    ],
)
def test_crossed_columns_and_dates(sheet, label, expected, pool, tmp_path, caplog):
    assert list(labelled(pool, tmp_path, sheet)[label]) == expected
    assert caplog.messages


def test_a_sheet_in_another_language(pool, tmp_path):
    rename = {"Datei": "file", "Maus": "animal", "Tag": "day"}
    table = labelled(pool, tmp_path, "Datei;Maus;Tag / a;x;1 / b;x;2 / c;y;1", rename=rename)
    assert table[["animal", "session"]].to_numpy().tolist() == [["x", 1], ["x", 2], ["y", 1]]


def test_a_crossover_is_replayed_as_one_life(pool, tmp_path):
    sheet = "file,animal,group,day / a,m1,{},1 / b,m1,drug,2 / c,m2,drug,1"
    crossed, plain = (
        labelled(pool, tmp_path, sheet.format(first), torchtdhl.replay, model="classic")
        for first in ("saline", "drug")
    )
    assert crossed["value"].max() > 0
    assert list(crossed["value"]) == list(plain["value"])


def test_a_labels_own_name_settles_the_question(pool, tmp_path, caplog):
    rows = "a,1,m1,x,ko,1,Mon / b,2,m1,x,ko,2,Mon / c,3,m2,y,ko,1,Tue"
    table = labelled(pool, tmp_path, f"file,ID,animal,group,Genotype,session,Day / {rows}")
    assert list(table["session"]) == [1, 2, 1]
    assert list(table["group"]) == ["x", "x", "y"]
    assert "'ID', 'Genotype', 'Day' are not used" in caplog.text
