"""A path through the arena, whether an animal's or an agent's."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np


class Repairs(NamedTuple):
    """What was done about a tracker's errors."""

    # For each sample, whether its position is made up.
    is_lost: np.ndarray
    # For each step of the path, whether nobody saw the animal take it.
    is_bridged: np.ndarray
    # The places that the tracker jumped to, which count as lost.
    jumped_to: np.ndarray
    placeholders: int
    # Jumps with a sound track on both sides, which stay in the path.
    jumps_kept: int
    # The time before the animal was first seen, which is no part of the path.
    seconds_cut: float


@dataclass(frozen=True)
class Track:
    """Seconds on the file's own clock, and metres from the arena's centre."""

    source: str
    time: np.ndarray
    position: np.ndarray
    lost_share: float = 0.0
    labels: dict[str, Any] = field(default_factory=dict)
    # Its place among the trials of its file, from 1, if the file has several.
    number_in_file: int | None = None
    repairs: Repairs | None = None

    @property
    def name(self) -> str:
        return trial_name(self.source, self.number_in_file)


def trial_name(source: str, number_in_file: int | None) -> str:
    return source if number_in_file is None else f"{source}, trial {number_in_file}"
