"""A path through the arena, and how a file's numbers become one."""

from dataclasses import dataclass, field
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
import pydantic

from torchtdhl.errors import InputError
from torchtdhl.settings.geometry import distance_outside
from torchtdhl.settings.task import Arena
from torchtdhl.settings.values import STRICT_KEYS, Point, Positive, Share, any_spelling

Unit = Literal["m", "cm", "mm"]
METRES = {"m": 1.0, "cm": 0.01, "mm": 0.001}
# A path is refused if a tenth of it is further outside than this share of the arena's size.
_FAR_OUTSIDE = 0.15
LONGEST_S = 100_000


@pydantic.dataclasses.dataclass(frozen=True, config=STRICT_KEYS)
class Reading:
    """What a file does not say of itself. docs/animals.md has the meanings."""

    unit: Annotated[Unit, any_spelling(Unit)] | None = None
    scale: Positive | None = None
    origin: Point = (0.0, 0.0)
    flip_y: bool = False
    frame_rate: Positive | None = None
    body_part: str | None = None
    likelihood: Share = 0.6


class Samples(NamedTuple):
    """As a file has them, with NaN where lost. `unit` is in metres, if the file states it."""

    time: np.ndarray
    position: np.ndarray
    unit: float | None = None
    trial: int | None = None


@dataclass(frozen=True)
class Track:
    """Seconds on the file's own clock, and metres from the arena's centre."""

    source: str
    time: np.ndarray
    position: np.ndarray
    lost_share: float = 0.0
    labels: dict[str, Any] = field(default_factory=dict)


def as_track(source: str, samples: Samples, reading: Reading, arena: Arena) -> Track:
    """Lost samples are bridged by a straight line. Those at either end take the nearest place."""
    time, found = samples.time, np.isfinite(samples.position).all(axis=1)
    if found.sum() < 2:
        raise InputError("it has fewer than two samples with a position.")
    if np.isnan(time).any():
        raise InputError(f"its sample {np.isnan(time).argmax() + 1} has no time.")
    if (backward := np.flatnonzero(~(np.diff(time) > 0))).size:
        before, after = time[backward[0] : backward[0] + 2]
        raise InputError(
            f"its times should rise, but {after:g} follows {before:g}. A file holds one trial."
        )
    if time[-1] - time[0] > LONGEST_S or np.median(np.diff(time)) > 10:
        raise InputError(f"its times run from {time[0]:g} to {time[-1]:g}. They should be seconds.")
    given = reading.scale or (reading.unit and METRES[reading.unit])
    if given and samples.unit and not np.isclose(given, samples.unit):
        raise InputError(f"it gives positions in units of {samples.unit:g} m, not of {given:g} m.")
    raw = np.column_stack(
        [np.interp(time, time[found], axis[found]) for axis in samples.position.T]
    )
    position = (raw - reading.origin) * (given or samples.unit or 1.0)
    position[:, 1] *= -1 if reading.flip_y else 1
    if np.quantile(distance_outside(arena, position), 0.9) > _FAR_OUTSIDE * arena.size:
        (west, south), (east, north) = raw.min(axis=0), raw.max(axis=0)
        raise InputError(
            f"its path is far outside the arena, which is {arena.size:g} m across. It has x from "
            f"{west:g} to {east:g} and y from {south:g} to {north:g}. Check the unit (--unit or "
            "--scale) and the arena's centre in the file's own numbers (--origin X Y)."
        )
    labels = {} if samples.trial is None else {"trial": samples.trial}
    return Track(source, time, position, float(1 - found.mean()), labels)
