"""A lab's own words in the sheet."""

import pytest
from swims import READING, ROWS, text

import torchtdhl
from torchtdhl import InputError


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
    "sheet",
    [
        "file,Genotype,Treatment / a,ko,saline",
        "file,Mouse,Subject / a,1,1",
        "file,animal,Day,Session / a,m1,1,1 / b,m1,1,2 / c,m1,2,1",
    ],
)
def test_two_columns_with_one_meaning_are_asked_about(sheet, pool, tmp_path):
    with pytest.raises(InputError, match=r"both '\w+' and '\w+' could be the"):
        labelled(pool, tmp_path, sheet)


def test_a_labels_own_name_settles_the_question(pool, tmp_path, caplog):
    rows = "a,1,m1,x,ko,1,Mon / b,2,m1,x,ko,2,Mon / c,3,m2,y,ko,1,Tue"
    table = labelled(pool, tmp_path, f"file,ID,animal,group,Genotype,session,Day / {rows}")
    assert list(table["session"]) == [1, 2, 1]
    assert list(table["group"]) == ["x", "x", "y"]
    assert "'ID', 'Genotype', 'Day' are not used" in caplog.text
