"""The array that the `rate_maps` setting names. It travels with the settings, as to a cluster."""

import hashlib
import io
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import PlainSerializer, PlainValidator

from torchtdhl.errors import warn_once

MAX_CELLS, MAX_VALUES = 4096, 50_000_000
STORED_PREFIX = "rate-maps-"


@dataclass(frozen=True)
class RateMaps:
    digest: str
    source: str = field(compare=False)
    rates: np.ndarray = field(compare=False, repr=False)

    @property
    def stored_name(self) -> str:
        return f"{STORED_PREFIX}{self.digest}.npy"

    def as_file(self) -> bytes:
        buffer = io.BytesIO()
        np.save(buffer, self.rates, allow_pickle=False)
        return buffer.getvalue()


def _opened(path: Path) -> np.ndarray:
    """Mapped, so that a wrong size is refused before it is read."""
    try:
        return np.lib.format.open_memmap(path, mode="r")
    except OSError as error:
        raise ValueError(f"cannot be read: {error.strerror}") from None
    except (ValueError, EOFError, SyntaxError):
        raise ValueError(
            "should be a whole .npy file of numbers, as numpy.save writes. A pickle is never loaded"
        ) from None


def _read(value: Any) -> RateMaps:
    if isinstance(value, RateMaps):
        return value
    is_path = isinstance(value, str | os.PathLike)
    given = _opened(Path(value).expanduser()) if is_path else np.ma.asarray(value)
    if given.dtype.kind not in "biuf":
        raise ValueError("should be a .npy file, or an array, of real numbers")
    if given.ndim != 3 or not len(given) or min(given.shape[1:]) < 2:
        raise ValueError(
            f"has the shape {list(given.shape)}, not [cells, y, x] with 2 or more bins a side"
        )
    if len(given) > MAX_CELLS or given.size > MAX_VALUES:
        raise ValueError(f"is over the limit of {MAX_CELLS:,} cells or {MAX_VALUES:,} values")
    if np.ma.is_masked(given):
        warn_once("rate_maps has masked bins. Their rates are taken as 0.")
    with np.errstate(over="ignore"):
        rates = np.array(np.ma.filled(given, 0), dtype="<f4", order="C")
    if len(faults := np.argwhere(~np.isfinite(rates))):
        raise ValueError(
            f"has a rate that is not finite, first at {faults[0].tolist()}. Set unvisited bins to 0"
        )
    digest = hashlib.sha256(repr(rates.shape).encode() + rates.tobytes()).hexdigest()[:16]
    name = Path(value).name if is_path else ""
    if (
        name.startswith(STORED_PREFIX)
        and len(name) == len(expected_name := f"{STORED_PREFIX}{digest}.npy")
        and name != expected_name
    ):
        raise ValueError("is a run's copy, and has been changed since")
    return RateMaps(digest, os.fspath(value) if is_path else digest, rates)


RateMapsSetting = Annotated[
    Any,
    PlainValidator(lambda v: v if v is None else _read(v)),
    PlainSerializer(lambda v: v and v.source),
]


def found_beside(options: dict[str, Any], folder: Path) -> dict[str, Any]:
    """A file's relative `rate_maps` starts from that file's folder."""
    if not isinstance(name := options.get("rate_maps"), str):
        return options
    return {**options, "rate_maps": str(folder.absolute() / Path(name).expanduser())}
