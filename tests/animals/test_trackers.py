"""The same path as each tracker writes it, and in tables of a lab's own."""

import json
import pickle
from datetime import UTC, datetime

import h5py
import numpy as np
import pandas as pd
import pytest
from helpers import cli
from hypothesis import given
from hypothesis import strategies as st
from ndx_pose import PoseEstimation, PoseEstimationSeries
from pynwb import NWBHDF5IO, NWBFile
from swims import READING, ROWS, assert_the_path, text

import torchtdhl
from torchtdhl import InputError

PLACES = np.array(ROWS, dtype=float)[:, 1:]
AT_2_HZ = {"frame_rate": 2}


def table(header, row, above=""):
    """`row` may use t, ms, the frame n, x and y."""
    lines = [
        row.format(t=float(t), ms=int(1000 * float(t)), n=100 + n, x=x, y=y)
        for n, (t, x, y) in enumerate(ROWS)
    ]
    return above + "\n".join([header, *lines]) + "\n"


TRACKER_HEADER = """%%BEGIN_HEADER
\t\t%TrackerResolution_PixPerCM.0 ( 1 )
\t\t%ArenaCenterXY.0 ( 100 100 )
\t\t%Sample.0 ( FrameCount 1msTimeStamp Sectors RoomX RoomY ArenaX ArenaY Flags )
"""
TRACKERS = {
    "ANY-maze": (
        table(
            "Time,Head position X,Head position Y,Centre position X,Centre position Y",
            "0:00:0{t:.3f},7,7,{x},{y}",
        ),
        {},
    ),
    "EthoVision's nose": (
        table("Trial time;X center;Y center;X nose;Y nose", "{t};7;7;{x};{y}"),
        {"body_part": "nose"},
    ),
    "SLEAP": (
        table(
            "track,frame_idx,instance.score,thorax.x,thorax.y,thorax.score,tail.x,tail.y",
            "a,{n},1,7,7,1,7,7\nb,{n},1,{x},{y},0.3,7,7",
        ),
        {"body_part": "b/thorax", **AT_2_HZ},
    ),
    "a row for each point": (
        table("frame_idx,track,node,x,y", "{n},a,ear,7,7\n{n},a,back,{x},{y}"),
        {"body_part": "back", **AT_2_HZ},
    ),
    "Bonsai": (
        table(
            "Item1,Item2.Roi.X,Item2.Roi.Y,Item3.Centroid.Y,Item3.Centroid.X",
            "2021-05-06T10:00:0{t:.7f}-04:00,0,0,{y},{x}",
        ),
        {},
    ),
    "idtracker": (table("seconds,x1,y1,x2,y2", "{t},7,7,{x},{y}"), {"body_part": 2}),
    "AnimalTA": (
        table(
            "Frame;Time;X_Arena0_Ind0;Y_Arena0_Ind0;X_Arena1_Ind0;Y_Arena1_Ind0",
            "{n};{t};NA;NA;{x};{y}",
        ),
        {"body_part": "Arena1_Ind0"},
    ),
    "AnimalTA, detailed": (
        table("Frame;Time;Arena;Ind;X;Y", "{n};{t};0;0;7;7\n{n};{t};0;1;{x};{y}"),
        {"body_part": "Ind1"},
    ),
    "TopScan": (
        table(
            "Format:FrameNum CenterX(cm) CenterY(cm) NoseX(cm) NoseY(cm)\nEventRule1",
            "{n}\t{x}\t{y}\t7\t7\tArea 1\t0",
            above="Video File: C:\\a, b.mpg\nFrame Rate:\t2.00\n\n",
        ),
        {"unit": None},
    ),
    "TopScan, as CSV": (
        table("FrameNum,CenterX(cm),CenterY(cm)", "{n},{x},{y}", above="Frame Rate (fps),2\n"),
        {},
    ),
    "ezTrack": (table(",File,FPS,Start_Frame,Frame,X,Y", "0,a.avi,2.0,5,{n},{x},{y}"), {}),
    "ToxTrac, uncalibrated": (
        table(
            "Time (sec)\tArena\tTrack\tPos. X (mm)\tPos. Y (mm)\tLabel", "{t}\t1\t1\t{x}\t{y}\t1"
        ),
        {"unit": None, "scale": 0.01},
    ),
    "ToxTrac, losing the animal once": (
        table("Time (sec),Arena,Track,Pos. X,Pos. Y", "{t},1,1,{x},{y}").replace(
            "4.0,1,1", "4,1,2"
        ),
        {},
    ),
    "Tracker": (
        table("%%END_HEADER", "{n}\t{ms}\t0\t{x}\t{y}\t7\t7\t*", above=TRACKER_HEADER),
        {"unit": None, "origin": None},
    ),
    "named columns": (
        table("Zeit;Nord;Ost", "{ms};{y};{x}", above="Maus;12\n"),
        {"columns": ("zeit", "Ost", "Nord"), "time_unit": "milliseconds"},
    ),
    "numbered columns": (
        table("", "{n} 1 1 {x} {y} 1"),
        {"columns": (1, 4, 5), "time_unit": "frames", **AT_2_HZ},
    ),
    "rows as frames": (table("u,v", "{x},{y}"), {"columns": ("none", "u", "v"), **AT_2_HZ}),
    "milliseconds that fit the frame rate": (table("time,x,y", "{ms},{x},{y}"), AT_2_HZ),
    "a row of totals": (
        table("note,frame,x,y", ",{n},{x},{y}") + "Total,936,900,900\n",
        AT_2_HZ,
    ),
    "rounded times": (table("time,frame,x,y", "{t:.0f},{n},{x},{y}"), AT_2_HZ),
    "a wrong unit of time": (table("time (s),x,y", "{ms},{x},{y}"), {"time_unit": "ms"}),
}


@pytest.mark.parametrize("tracker", TRACKERS)
def test_each_trackers_table(tracker, pool, tmp_path):
    content, reading = TRACKERS[tracker]
    (tmp_path / "a.txt").write_text(content)
    assert_the_path(tmp_path / "a.txt", pool, **reading)


TIME_COLUMNS = {
    "time_seconds": lambda t: t,
    "Elapsed time [ms]": lambda t: 1000 * t,
    "timeMs": lambda t: 1000 * t,
    "time in minutes": lambda t: t / 60,
    "Zeit (s)": lambda t: t,
    "timestamp_us": lambda t: int(1e6 * (1.7e9 + t)),
    "Video time": lambda t: f"{59 if t < 2 else 0}:{(58 + t) % 60:04.1f}",
    "Clock": lambda t: f"11:59:{58 + t} PM" if t < 2 else f"12:00:0{t - 2} AM",
    "when": lambda t: f"01/02/2024 23:59:{58 + t}" if t < 2 else f"02/02/2024 00:00:0{t - 2}",
    "Timestamp": lambda t: (pd.Timestamp("2024-12-31 23:59:58") + pd.Timedelta(t, "s")).isoformat(),
}


@given(
    time=st.sampled_from(sorted(TIME_COLUMNS)),
    place=st.sampled_from(["{}", "pos_{}", "Body {} (cm)", "{}coord", "mouse.{}", "Centroid{}"]),
    axes=st.sampled_from(["xy", "XY"]),
    order=st.permutations(range(7)),
    suffix=st.sampled_from([".csv", ".xlsx"]),
)
def test_any_names_in_any_order(pool, time, place, axes, order, suffix):
    frame = pd.DataFrame(
        {
            time: [TIME_COLUMNS[time](step / 2) for step in range(9)],
            place.format(axes[0]): PLACES[:, 0],
            place.format(axes[1]): PLACES[:, 1],
            "frame": range(9),
            "index": range(9),
            "Time in zone": [0] * 7 + [0.5, 1],
            "Day": 3,
        }
    ).iloc[:, order]
    path = pool.with_name(f"any{suffix}")
    (frame.to_csv if suffix == ".csv" else frame.to_excel)(path, index=False)
    assert_the_path(path, pool)


HEADER, SHORT = ["time", "x", "y"], ROWS[:5]
SEVERAL_TRIALS = {
    "side by side": [["trial 1", "", "", "trial 2"], ["x", "y", "t"] * 2]
    + [[*row[1:], row[0]] * 2 for row in SHORT]
    + [[*row[1:], row[0], "", "", ""] for row in ROWS[5:]],
    "numbered, and filled with zeros": [["t1", "x1", "y1", "t2", "x2", "y2"]]
    + [row * 2 for row in SHORT]
    + [[*row, "0", "0", "0"] for row in ROWS[5:]],
    "each under a header": [HEADER, *ROWS, HEADER, *SHORT],
    "by a column": [[*HEADER, "Trial"]]
    + [[*row, "1"] for row in ROWS]
    + [[*row, "2"] for row in SHORT],
}


@pytest.mark.parametrize("layout", SEVERAL_TRIALS)
def test_several_trials_in_a_file(layout, pool, tmp_path):
    (tmp_path / "a.csv").write_text(text(SEVERAL_TRIALS[layout]))
    found = torchtdhl.measure(tmp_path, pool, **READING)
    assert found[["trial", "path_length_m", "duration_s"]].to_numpy(float) == pytest.approx(
        np.array([[1, 1, 4], [2, 0.5, 2]])
    )


def test_a_whole_experiment_in_one_table(pool, tmp_path):
    rows = [[mouse, "wt", day, *row] for mouse in "ab" for day in "21" for row in ROWS]
    (tmp_path / "a.csv").write_text(text([["Mouse", "Genotype", "Day", *HEADER], *rows]))
    found = torchtdhl.measure(tmp_path, pool, **READING)
    assert found[["animal", "group", "session"]].to_numpy().tolist() == [
        [mouse, "wt", day] for mouse in "ab" for day in (2, 1)
    ]


def test_each_sheet_is_a_trial_and_an_empty_one_takes_no_other_with_it(pool, tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as workbook:
        for name, rows in {"1": ROWS, "2": [], "3": SHORT}.items():
            pd.DataFrame(rows, columns=HEADER).to_excel(workbook, sheet_name=name, index=False)
        pd.DataFrame({"Hardware": ["off"]}).to_excel(workbook, sheet_name="Notes", index=False)
    (tmp_path / "sheet.csv").write_text("file,rat\na,r1\na,r2\na,r3\n")
    found = torchtdhl.measure(tmp_path, pool, sheet=tmp_path / "sheet.csv", **READING)
    assert found[["animal", "duration_s"]].to_numpy().tolist() == [["r1", 4], ["r3", 2]]
    assert list(found.attrs["failures"]) == [f"{tmp_path / 'a.xlsx'}, trial 2"]


@pytest.mark.parametrize("axes", [None, ["frame", "track", "node", "xy"]])
def test_sleaps_analysis_file(axes, pool, tmp_path):
    tracks, scores = np.zeros((2, 2, 3, 9)), np.full((2, 3, 9), 0.4)
    tracks[1, :, 2], scores[1, 2, 4] = PLACES.T, 0.1
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["track_names"], file["node_names"] = [b"a", b"b"], [b"nose", b"ear", b"back"]
        file["point_scores"] = scores
        file["tracks"] = tracks.transpose(3, 0, 2, 1) if axes else tracks
        if axes:
            file["tracks"].attrs["dims"] = json.dumps(axes)
    assert_the_path(tmp_path, pool, body_part="b/back", **AT_2_HZ)
    assert_the_path(tmp_path, pool, lost=1, body_part="b/back", likelihood=0.2, **AT_2_HZ)
    with pytest.raises(InputError, match=r"'a/back', 'b/back'. Choose one, with --body-part"):
        assert_the_path(tmp_path, pool, body_part="back", **AT_2_HZ)


def test_sleaps_file_that_is_not_transposed(pool, tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["track_names"], file["node_names"] = [b"a"], [b"back"]
        file["tracks"], file.attrs["transpose"] = PLACES[:, None, :, None], False
    assert_the_path(tmp_path, pool, **AT_2_HZ)


def test_simbas_confidences(pool, tmp_path):
    rows = [[x, y, "0.1" if time == "1.0" else "0.9"] for time, x, y in ROWS]
    (tmp_path / "a.csv").write_text(text([["Nose_x", "Nose_y", "Nose_p"], *rows]))
    assert_the_path(tmp_path, pool, lost=1, **AT_2_HZ)


def test_poses_in_nwb(pool, tmp_path, caplog):
    file = NWBFile("test", "test", datetime.now(UTC))
    module = file.create_processing_module("behavior", "poses")
    for animal, places in (("a", PLACES[::-1] / 2 + 50), ("b", PLACES)):
        series = PoseEstimationSeries(
            name="back",
            data=places,
            unit="pixels",
            reference_frame="corner",
            timestamps=np.arange(9.0),
            confidence=np.array([1, 1, 0.5, 0.7, 1, 1, 1, 1, 1]),
        )
        module.add(PoseEstimation(name=animal, pose_estimation_series=[series]))
    with NWBHDF5IO(tmp_path / "a.nwb", "w") as writer:
        writer.write(file)
    with pytest.raises(InputError, match=r"a/back.*b/back"):
        assert_the_path(tmp_path, pool, **AT_2_HZ)
    assert_the_path(tmp_path, pool, lost=1, body_part="b/back", **AT_2_HZ)
    assert_the_path(tmp_path, pool, lost=2, body_part="b", likelihood=0.8, **AT_2_HZ)
    torchtdhl.measure(tmp_path, pool, body_part="b", **READING)
    assert "If they count frames, give --frame-rate" in caplog.text


@pytest.mark.parametrize(
    ("option", "value"),
    [("frame_rate", 25), ("likelihood", 0.5), ("body_part", "nose"), ("time_unit", "ms")],
)
def test_an_option_is_used_or_warned_of(option, value, pool, tmp_path, caplog):
    (tmp_path / "a.csv").write_text(table("time,frame,x,y", "0:0{t},{n},{x},{y}"))
    flag = f"--{option.replace('_', '-')} does not apply to"
    assert_the_path(tmp_path, pool, **{option: value})
    assert flag in caplog.text
    caplog.clear()
    # Beside a file that does use it, the warning names only the other.
    clock = "frame" if option == "frame_rate" else "time"
    header = f"{clock},nose.x,nose.y,nose.likelihood"
    (tmp_path / "b.csv").write_text(table(header, "{n},{x},{y},1"))
    assert len(torchtdhl.measure(tmp_path, pool, **READING, **{option: value})) == 2
    assert f"{flag} {tmp_path / 'a.csv'}" in caplog.text


@pytest.mark.parametrize(
    ("content", "reading", "words"),
    [
        (table("Zeit,Ost,Nord", "{t},{x},{y}"), {}, "'Zeit', 'Ost', 'Nord'. Name them with --col"),
        (table("Zeit,x,y", "{t},{x},{y}"), {}, r"'Zeit', 'x', 'y', is known as times.*--columns"),
        (table("", "{t},{x},{y},1"), {}, "4 columns with no names"),
        (table("a,b,c", "{t},{x},{y}"), {"columns": ("a", "b", "d")}, "no single column 'd'"),
        (table("time,x,y", "{ms},{x},{y}"), {}, "--time-unit ms"),
        (table("PC time,Cam time,x,y", "{t},{t},{x},{y}"), {}, "any of 'PC time', 'Cam time'"),
        (table("time,x1,y1,x2,y2", "{t},{x},{y},7,7"), {}, "'1', '2'. Choose one"),
        (table("time,x1,y1", "{t},{x},{y}"), {"body_part": "2"}, "none of its paths"),
        (table("time,x,y", "0:00:0{t:.0f}:{n},{x},{y}"), {}, "not like 1:02:03.5"),
        (table("time,x,y", "{t:.0f},{x},{y}"), {}, "If they are rounded"),
        (table("time,x (cm),y (mm)", "{t},{x},{y}"), {}, "different units"),
        (table("time,x,y", "{t},{x},{y}"), {"time_unit": "days"}, "time_unit = 'days'"),
        (table("time,x,y", "{t},{x},{y}"), {"columns": ("x", "y")}, "columns"),
        (table("time,x,y", "{t},{x},{y}"), {"jump_speed": 0}, "jump_speed = 0"),
    ],
)
def test_a_refusal_says_what_to_do(content, reading, words, pool, tmp_path):
    (tmp_path / "a.csv").write_text(content)
    with pytest.raises(InputError, match=words):
        torchtdhl.measure(tmp_path, pool, **READING | reading)


@given(st.integers(0, 1000), st.sampled_from([b"", b"\x93NUMPY\x01\0", b"\0", b"\x80\x04"]))
def test_a_binary_file_is_called_binary(pool, seed, start):
    path = pool.with_name("binary.dat")
    path.write_bytes(start + np.random.default_rng(seed).bytes(900))
    with pytest.raises(InputError, match="binary file"):
        torchtdhl.measure(path, pool, **READING)


def test_deeplabcuts_hdf5_is_never_unpickled(pool, tmp_path, monkeypatch, caplog):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_group("df").attrs["pandas_type"] = np.void(pickle.dumps("frame_table"))
    monkeypatch.setattr(pickle, "loads", None)
    with pytest.raises(InputError, match=r"pickles.*CSV"):
        torchtdhl.measure(tmp_path, pool, **READING)
    (tmp_path / "a.csv").write_text(text([HEADER, *ROWS]))
    (tmp_path / "a.pickle").touch()
    assert_the_path(tmp_path, pool)
    assert "a.h5, for the CSV" in caplog.text
    assert "1 × .pickle" in caplog.text


def test_columns_by_flag(pool, tmp_path, capsys):
    (tmp_path / "a.csv").write_text(TRACKERS["named columns"][0])
    reading = ("--unit", "cm", "--origin", 100, 100, "--time-unit", "ms", "--jump-speed", "inf")
    command = ("measure", tmp_path / "a.csv", "--task", pool, "--out", tmp_path / "out.csv")
    assert cli(*command, *reading, "--columns", "Zeit", "Ost", 2) == 0
    assert pd.read_csv(tmp_path / "out.csv")["latency_s"][0] == pytest.approx(3.6)
