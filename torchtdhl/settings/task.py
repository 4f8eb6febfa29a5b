"""The description of a task: an arena, and stages of sessions with their goals."""

import re
from typing import Annotated, Any

from pydantic import BeforeValidator, Field
from pydantic.dataclasses import dataclass

from torchtdhl.settings.values import (
    ONE_OR_MANY,
    STRICT_KEYS,
    Count,
    Index,
    NonNegative,
    Pathway,
    Point,
    Positive,
    Shape,
    Share,
    any_spelling,
)

SITES_PER_SIDE = 7
_UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff]")


@dataclass(frozen=True, config=STRICT_KEYS)
class Obstacle:
    centre: Point
    radius: Positive


@dataclass(frozen=True, config=STRICT_KEYS)
class Wall:
    start: Annotated[Point, Field(alias="from")]
    end: Annotated[Point, Field(alias="to")]


@dataclass(frozen=True, config=STRICT_KEYS)
class Arena:
    """Centred on the origin, with x to the east and y to the north."""

    shape: Annotated[Shape, any_spelling(Shape)] = "square"
    size: Positive = 1.6
    bounce: NonNegative = 0.01
    starts: tuple[Point, ...] = ()
    obstacles: tuple[Obstacle, ...] = ()
    walls: tuple[Wall, ...] = ()

    @property
    def start_points(self) -> tuple[Point, ...]:
        half = self.size / 2
        return self.starts or ((half, 0.0), (-half, 0.0), (0.0, half), (0.0, -half))

    def site(self, index: int) -> Point:
        """The 7 × 7 reward sites, read like a page from the north-west."""
        row, column = divmod(index, SITES_PER_SIDE)
        spacing, middle = self.size / (SITES_PER_SIDE + 1), SITES_PER_SIDE // 2
        return round((column - middle) * spacing, 12), round((middle - row) * spacing, 12)


@dataclass(frozen=True, config=STRICT_KEYS)
class Goal:
    cue: Count
    position: Point | None = None
    site: Annotated[Index, Field(lt=SITES_PER_SIDE**2)] | None = None
    scored: bool = True

    def __post_init__(self) -> None:
        if (self.position is None) == (self.site is None):
            raise ValueError("needs either a position or a site")

    def location(self, arena: Arena) -> Point:
        return self.position if self.position is not None else arena.site(self.site or 0)


@dataclass(frozen=True, config=STRICT_KEYS)
class Silence:
    """The share of each group of cells that is held at zero."""

    hidden: Share = 0.0
    place_cells: Share = 0.0
    bump: Share = 0.0


def _name(value: Any) -> Any:
    if isinstance(value, str) and (not value.strip() or _UNPRINTABLE.search(value)):
        raise ValueError("should be some text on one line")
    return value


@dataclass(frozen=True, config=STRICT_KEYS)
class Stage:
    name: Annotated[str, Field(max_length=100), BeforeValidator(_name)]
    sessions: Count
    after: str | None = None
    probes: Annotated[tuple[Count, ...], ONE_OR_MANY] = ()
    goals: tuple[Goal, ...] = ()
    repeats: Count | None = None
    silence: Silence = Field(default_factory=Silence)
    freeze: Annotated[tuple[Annotated[Pathway, any_spelling(Pathway)], ...], ONE_OR_MANY] = ()
    remap: bool = False

    @property
    def trials_per_session(self) -> int:
        return len(self.goals) * (self.repeats or (6 if len(self.goals) == 1 else 1))

    @property
    def scored_cues(self) -> list[int]:
        return [goal.cue for goal in self.goals if goal.scored]
