"""SLEAP's analysis files, which are the only HDF5 files besides NWB that are read."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from torchtdhl.animals.tracks.cells import MAX_BYTES
from torchtdhl.animals.tracks.choice import choose_path
from torchtdhl.animals.tracks.clock import Clock, seconds_of
from torchtdhl.animals.tracks.lost import lose_unlikely
from torchtdhl.animals.tracks.reading import FileReport, Reading, Samples
from torchtdhl.animals.tracks.units import need_scale
from torchtdhl.errors import InputError

HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# The order of the axes, unless a dataset states its own.
# They are reversed in a file whose attribute `transpose` is false.
_AXES = {"tracks": ["track", "xy", "node", "frame"], "point_scores": ["track", "node", "frame"]}
_DEEPLABCUT = (
    "DeepLabCut's HDF5 files hold pickles, which are not safe to load. Give the CSV that "
    "DeepLabCut writes beside this file (save_as_csv=True)."
)


def read_hdf5(path: Path, reading: Reading, report: FileReport) -> list[Samples]:
    try:
        import h5py
    except ImportError:
        raise InputError(
            "it is an HDF5 file. To read SLEAP's, install torchtdhl with its sleap extra. "
            f"{_DEEPLABCUT}"
        ) from None

    with h5py.File(path, "r") as file:
        if any("pandas_type" in getattr(item, "attrs", ()) for item in file.values()):
            raise InputError(f"it was saved by pandas. {_DEEPLABCUT}")
        if "df_with_missing" in file:
            raise InputError(f"it is DeepLabCut's. {_DEEPLABCUT}")
        if not all(isinstance(file.get(name), h5py.Dataset) for name in ("tracks", "node_names")):
            raise InputError(
                "it is an HDF5 file, but not one of SLEAP's analysis files. Export the track as "
                "such a file, or as CSV."
            )
        return [_chosen_node(file, reading, report)]


def _chosen_node(file: Any, reading: Reading, report: FileReport) -> Samples:
    sizes = dict(zip(_axes(file, "tracks"), file["tracks"].shape, strict=True))
    if 16 * sizes["frame"] > MAX_BYTES:
        raise InputError(f"its positions are over the limit of {MAX_BYTES / 1e6:g} MB.")
    animals, nodes = _names(file, "track_names"), _names(file, "node_names")
    if len(animals) != sizes["track"]:
        # A project without tracking has one track, and no name for it.
        animals = [""] if sizes["track"] == 1 else [str(n + 1) for n in range(sizes["track"])]
    if sizes["xy"] != 2 or sizes["node"] != len(nodes):
        raise InputError(f"its tracks have the shape {file['tracks'].shape}, which is not SLEAP's.")
    names = [f"{animal}/{node}".lstrip("/") for animal in animals for node in nodes]
    track, node = divmod(choose_path(names, reading, report), len(nodes))
    need_scale(reading.scale or reading.unit)

    def over_frames(dataset: str, **more: int) -> np.ndarray:
        index = {"track": track, "node": node, "frame": slice(None), **more}
        return file[dataset][tuple(index[axis] for axis in _axes(file, dataset))].astype(float)

    position = np.column_stack([over_frames("tracks", xy=0), over_frames("tracks", xy=1)])
    if "point_scores" in file:
        lose_unlikely(position, over_frames("point_scores"), False, reading, report)
    time, frame_seconds = seconds_of(Clock(np.arange(len(position))), reading, report)
    return Samples(time, position, frame_seconds=frame_seconds)


def _axes(file: Any, dataset: str) -> list[str]:
    stated = file[dataset].attrs.get("dims")
    if stated is None:
        return _AXES[dataset] if file.attrs.get("transpose", True) else _AXES[dataset][::-1]
    return json.loads(stated) if isinstance(stated, str | bytes) else list(map(_text, stated))


def _names(file: Any, dataset: str) -> list[str]:
    return list(map(_text, file[dataset][()])) if dataset in file else []


def _text(name: Any) -> str:
    return name.decode(errors="replace") if isinstance(name, bytes) else str(name)
