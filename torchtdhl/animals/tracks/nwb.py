"""A SpatialSeries of an NWB file, cut into the file's trials if it has any."""

from pathlib import Path
from typing import Any

import numpy as np

from torchtdhl._base.text import counted
from torchtdhl.animals.tracks.cells import MAX_BYTES
from torchtdhl.animals.tracks.choice import choose_path
from torchtdhl.animals.tracks.clock import Clock, seconds_of
from torchtdhl.animals.tracks.lost import lose_unlikely
from torchtdhl.animals.tracks.reading import FileReport, Reading, Samples
from torchtdhl.animals.tracks.units import METRES
from torchtdhl.errors import InputError


def read_nwb(path: Path, reading: Reading, report: FileReport) -> list[Samples]:
    try:
        from pynwb import NWBHDF5IO
        from pynwb.behavior import SpatialSeries
    except ImportError:
        raise InputError("it needs pynwb: install torchtdhl with its nwb extra.") from None

    with NWBHDF5IO(path, "r") as reader:
        file = reader.read()
        found = {
            _full_name(item): item
            for item in file.objects.values()
            if isinstance(item, SpatialSeries) and item.data.shape[1:] in ((2,), (3,))
        }
        if not found:
            raise InputError("it has no SpatialSeries of x and y.")
        names = sorted(found)
        series = found[names[choose_path(names, reading, report)]]
        if 8 * series.data.size > MAX_BYTES:
            raise InputError(f"its positions are over the limit of {MAX_BYTES / 1e6:g} MB.")
        stamps = np.array(series.get_timestamps(), dtype=float)
        position = series.get_data_in_units()[:, :2].astype(float)
        # The extension for poses, ndx-pose, keeps a confidence beside each position.
        if getattr(series, "confidence", None) is not None:
            software = str(getattr(series.parent, "source_software", "")).lower()
            lose_unlikely(position, series.confidence[:], "sleap" not in software, reading, report)
        unit, trials = METRES.get(series.unit.lower()), None
        if file.trials is not None:
            trials = file.trials["start_time"][:], file.trials["stop_time"][:]
    if len(stamps) < 2:
        return [Samples(stamps, position)]
    # NWB's times should be seconds, but converters write frame numbers if they have no video.
    clock = Clock(np.arange(len(stamps)), stamps, may_be_frames=True)
    time, frame_seconds = seconds_of(clock, reading, report)
    if trials is None:
        return [Samples(time, position, unit, frame_seconds=frame_seconds)]
    if not np.array_equal(time, stamps):
        report.warnings.append("the trials' start and stop are read in the timestamps' unit too.")
    cut = [
        Samples(time[within], position[within], unit, None, frame_seconds, number)
        for number, within in enumerate(_within_trials(stamps, *trials), start=1)
        if len(within) > 1
    ]
    if empty := len(trials[0]) - len(cut):
        report.warnings.append(f"there is no path in {counted(empty, 'trial')}.")
    return cut or [Samples(time[:0], position[:0])]


def _full_name(series: Any) -> str:
    """Two animals' series may differ only in the names of what holds them."""
    names = []
    while series.parent is not None:
        names.append(series.name)
        series = series.parent
    return "/".join(reversed(names))


def _within_trials(time: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> list[np.ndarray]:
    # A sample on the border of two trials goes to the later, if recording begins with a trial.
    side: Any = "left" if time[0] in starts else "right"
    return [
        np.arange(
            np.searchsorted(time, start, side if start in stops else "left"),
            np.searchsorted(time, stop, side if stop in starts else "right"),
        )
        for start, stop in zip(starts, stops, strict=True)
    ]
