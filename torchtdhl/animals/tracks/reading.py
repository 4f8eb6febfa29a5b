"""The options for reading tracks, a file's samples, and what there is to say about reading them."""

import math
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal

import numpy as np
import pydantic

from torchtdhl.animals.tracks.units import TIME_UNITS
from torchtdhl.errors import InputError, warn_once
from torchtdhl.settings.validation import explain, suggestion
from torchtdhl.settings.values import STRICT_KEYS, Point, Positive, Share, any_spelling

Unit = Literal["m", "cm", "mm"]
TimeUnit = Literal["s", "ms", "us", "ns", "min", "h", "frames"]


def _short_time_unit(value: Any) -> Any:
    return TIME_UNITS.get(value.strip().lower(), value) if isinstance(value, str) else value


def _whole_number_as_text(value: Any) -> Any:
    return str(value) if type(value) is int else value


def _infinity_as_largest(value: Any) -> Any:
    return NO_LIMIT if value in (math.inf, "inf") else value


def _pairs_as_table(value: Any) -> Any:
    """The flag gives words like OLD=NEW."""
    if not isinstance(value, list | tuple):
        return value
    if not all(isinstance(pair, str) and "=" in pair for pair in value):
        raise ValueError("should be pairs such as Maus=animal")
    return dict(pair.rsplit("=", 1) for pair in value)


def _missing_or_seconds(value: Any, handler: Any) -> Any:
    try:
        return handler(value.strip().lower() if isinstance(value, str) else value)
    except pydantic.ValidationError:
        raise ValueError("should be 'missing', or the time limit in seconds") from None


NO_LIMIT = 1e30
Name = Annotated[str, pydantic.BeforeValidator(_whole_number_as_text)]


@pydantic.dataclasses.dataclass(frozen=True, config=STRICT_KEYS)
class Reading:
    """What a file does not say of itself. docs/tracks.md has the meanings."""

    unit: Annotated[Unit, any_spelling(Unit)] | None = None
    scale: Positive | None = None
    origin: Point | None = None
    flip_y: bool = False
    frame_rate: Positive | None = None
    body_part: Name | None = None
    likelihood: Share | None = None
    columns: tuple[Name, Name, Name] | None = None
    time_unit: Annotated[TimeUnit, pydantic.BeforeValidator(_short_time_unit)] | None = None
    jump_speed: Annotated[Positive, pydantic.BeforeValidator(_infinity_as_largest)] | None = None
    rename: Annotated[dict[Name, str], pydantic.BeforeValidator(_pairs_as_table)] | None = None
    cells: str | None = None
    empty_latency: (
        Annotated[Literal["missing"] | Positive, pydantic.WrapValidator(_missing_or_seconds)] | None
    ) = None

    @property
    def given(self) -> list[str]:
        return [name for name in READING if getattr(self, name) is not getattr(Reading, name)]


READING = tuple(Reading.__dataclass_fields__)
# The options that only some tracks have a use for, and why another track has none.
WHY_UNUSED = {
    "frame_rate": "has times of its own, which are not at that rate (if they are the numbers of "
    "frames, add --time-unit frames)",
    "body_part": "has only one path",
    "likelihood": "has no likelihoods",
    "columns": "is not a table",
    "time_unit": "has no times in such a unit",
}


# The options that only tables of measures have a use for, and what they need.
OF_TABLES = {"cells": "a wide table that names no measure", "empty_latency": "a table of latencies"}


def take_reading_options(options: dict[str, Any], of_model: Collection[str]) -> dict[str, Any]:
    """Remove them from `options`. `of_model` names the settings of a user's model."""
    reading = {}
    for name in READING:
        # These options are newer than some models that have a setting of the same name.
        if name not in options or (name in of_model and name in ("rename", *OF_TABLES)):
            continue
        reading[name] = options.pop(name)
        if name in of_model and reading[name] is not None:
            warn_once(
                f"{name} says how to read the tracks, and does not set your model's {name}. Give "
                "that to the model itself, or rename it."
            )
    return reading


def checked_reading(options: dict[str, Any]) -> Reading:
    if unknown := options.keys() - set(READING):
        name = min(unknown)
        raise InputError(f"{name} is no option for reading tracks. {suggestion(name, READING)}")
    given = {name: value for name, value in options.items() if value is not None}
    if {"unit", "scale"} <= given.keys():
        raise InputError("Give either unit or scale, not both.")
    try:
        reading = pydantic.TypeAdapter(Reading).validate_python(given)
    except pydantic.ValidationError as error:
        raise InputError(explain(error.errors()[0])) from None
    if reading.columns and len(set(reading.columns)) < 3:
        raise InputError(f"columns = {reading.columns}: should be three different columns.")
    return reading


@dataclass
class FileReport:
    """How one file was read. Each note and warning goes on from the file's name."""

    used_options: set[str] = field(default_factory=set)
    # The keys of `rename` that named one of its columns.
    renamed: set[str] = field(default_factory=set)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Samples:
    """One trial: seconds, and positions in the file's own numbers, with NaN where lost."""

    time: np.ndarray
    position: np.ndarray
    # What the file states: the metres in its unit, and the arena's centre.
    unit: float | None = None
    origin: Point | None = None
    # Set if the samples are frames, so that a frame that has no row is known to be lost.
    frame_seconds: float | None = None
    # The file's own number for this trial, and labels that its columns give.
    number: int | None = None
    labels: dict[str, Any] = field(default_factory=dict)
