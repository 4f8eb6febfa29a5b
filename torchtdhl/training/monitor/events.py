"""A TensorBoard event file that takes each point once, across resumes."""

import struct
import time
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from google.protobuf.message import DecodeError
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard import summary as summaries

from torchtdhl._base.text import for_markdown
from torchtdhl.storage.disk import writing


class EventLog:
    """Writes in the caller's thread, so that a full disk is an error and not a hang."""

    def __init__(self, folder: Path) -> None:
        self._logged = {
            (value.tag, event.step)
            for path in folder.glob("events.out.tfevents.*")
            for event in read_events(path)
            for value in event.summary.value
        }
        # The name sorts after earlier files, and carries no host name.
        self._path = folder / f"events.out.tfevents.{time.time():.6f}.{uuid.uuid4().hex[:8]}"
        self._pending: list[Any] = []

    def has(self, tag: str, step: int) -> bool:
        return (tag, step) in self._logged

    def scalar(self, tag: str, step: int, value: float) -> None:
        self._add(Summary(value=[Summary.Value(tag=tag, simple_value=value)]), step)

    def image(self, tag: str, step: int, png: bytes) -> None:
        width, height = struct.unpack(">II", png[16:24])
        image = Summary.Image(width=width, height=height, colorspace=4, encoded_image_string=png)
        self._add(Summary(value=[Summary.Value(tag=tag, image=image)]), step)

    def histogram(self, tag: str, step: int, low: float, high: float, counts: np.ndarray) -> None:
        edges = np.linspace(low, high, len(counts) + 1)
        middles = (edges[:-1] + edges[1:]) / 2
        totals = (counts.sum(), counts @ middles, counts @ middles**2)
        self._add(summaries.histogram_raw(tag, low, high, *totals, edges[1:], counts), step)

    def text(self, tag: str, text: str) -> None:
        self._add(summaries.text(tag, for_markdown(text)), 0)

    def hyperparameters(self, values: dict[str, Any]) -> None:
        # With no experiment summary, TensorBoard takes its columns from all runs, not the first.
        _, session_start, _ = summaries.hparams(values, {})
        self._add(session_start, 0)

    def _add(self, summary: Any, step: int) -> None:
        if not self.has(summary.value[0].tag, step):
            self._logged.add((summary.value[0].tag, step))
            self._pending.append(Event(wall_time=time.time(), step=step, summary=summary))

    def flush(self) -> None:
        events, self._pending = self._pending, []
        if not events:
            return
        if not self._path.exists():
            events.insert(0, Event(wall_time=time.time(), file_version="brain.Event:2"))
        with writing(self._path), self._path.open("ab") as file:
            writer = RecordWriter(file)
            for event in events:
                writer.write(event.SerializeToString())


def read_events(path: Path) -> list[Any]:
    """The whole records of a file: each is a length, a checksum, the event and a checksum.

    TensorBoard's own loader would import TensorFlow if present, and checks bytes in Python.
    """
    data, events, start = path.read_bytes(), [], 0
    with suppress(DecodeError):
        while start + 12 <= len(data):
            end = start + 12 + int.from_bytes(data[start : start + 8], "little")
            if end + 4 > len(data):
                break
            events.append(Event.FromString(data[start + 12 : end]))
            start = end + 4
    return events
