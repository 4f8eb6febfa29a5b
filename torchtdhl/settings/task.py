"""The description of a task: an arena, and stages of sessions with their goals."""

import dataclasses
import re
from collections.abc import Collection, Mapping
from functools import lru_cache
from pathlib import Path
from typing import Annotated, Any

from pydantic import (
    BeforeValidator,
    Field,
    TypeAdapter,
    ValidationInfo,
    model_serializer,
    model_validator,
)
from pydantic.dataclasses import dataclass

from torchtdhl.settings.values import (
    ONE_OR_MANY,
    STRICT_KEYS,
    Count,
    Draw,
    Index,
    NonNegative,
    Number,
    Pathway,
    Point,
    Positive,
    Shape,
    Share,
    StartOrder,
    any_spelling,
)

TASK_FILES = {path.stem: path for path in sorted(Path(__file__).with_name("tasks").glob("*.toml"))}
SITES_PER_SIDE = 7
Site = Annotated[Index, Field(lt=SITES_PER_SIDE**2)]
NO_CUE = 0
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
class ArenaSettings:
    """Centred on the origin, with x to the east and y to the north."""

    shape: Annotated[Shape, any_spelling(Shape)] = "square"
    size: Positive = 1.6
    bounce: NonNegative = 0.01
    starts: tuple[Point, ...] = ()
    obstacles: tuple[Obstacle, ...] = ()
    walls: tuple[Wall, ...] = ()
    vertices: tuple[Point, ...] = ()
    start_order: Annotated[StartOrder, any_spelling(StartOrder)] = "random"

    @property
    def start_points(self) -> tuple[Point, ...]:
        half = self.size / 2
        return self.starts or ((half, 0.0), (-half, 0.0), (0.0, half), (0.0, -half))

    def site(self, index: int) -> Point:
        """The 7 × 7 reward sites, read like a page from the north-west."""
        return _site(self.size, index)


@lru_cache(maxsize=1024)
def _site(size: float, index: int) -> Point:
    row, column = divmod(index, SITES_PER_SIDE)
    spacing, middle = size / (SITES_PER_SIDE + 1), SITES_PER_SIDE // 2
    return round((column - middle) * spacing, 12), round((middle - row) * spacing, 12)


@dataclass(frozen=True, config=STRICT_KEYS)
class Goal:
    cue: Count
    position: Point | None = None
    site: Site | None = None
    scored: bool = True
    reward: Number | None = None
    probability: Share = 1.0
    positions: tuple[Point, ...] | None = None
    sites: tuple[Site, ...] | None = None
    draw: Annotated[Draw, any_spelling(Draw)] | None = None

    def __post_init__(self) -> None:
        places = (self.position, self.site, self.positions, self.sites)
        if sum(place is not None for place in places) != 1:
            raise ValueError(
                "needs either a position or a site, or positions or sites to draw from"
            )
        listed = self.sites if self.positions is None else self.positions
        if listed == ():
            raise ValueError("has no place to draw from")
        if listed and self.draw is None:
            raise ValueError('needs draw = "session" or "agent", to choose among its places')
        if self.draw and not listed:
            raise ValueError("has a draw, which needs a list of positions or sites")

    def candidates(self, arena: ArenaSettings) -> tuple[Point, ...]:
        """Every place that it can have."""
        if self.position is not None:
            return (self.position,)
        return self.positions or tuple(map(arena.site, self.sites or [self.site or 0]))

    def location(self, arena: ArenaSettings) -> Point:
        """The place of a goal that is not drawn."""
        (only,) = self.candidates(arena)
        return only


@dataclass(frozen=True, config=STRICT_KEYS)
class SharedStageSettings:
    """The settings that a stage may change in any model. None leaves one as it is in the run."""

    learning_rate: NonNegative | None = None
    td_time_constant: Positive | None = None
    actor_noise: NonNegative | None = None
    reward: Number | None = None
    goal_radius: Positive | None = None
    max_time: Positive | None = None
    probe_time: Positive | None = None


_SHARED, _NUMBERS = TypeAdapter(SharedStageSettings), TypeAdapter(dict[str, Number])


@dataclass(frozen=True, config=STRICT_KEYS)
class StageSettings(SharedStageSettings):
    """With the values of the model's own settings. In a file they stand beside the others."""

    of_model: dict[str, Number] = dataclasses.field(default_factory=dict, hash=False)

    @model_validator(mode="before")
    @classmethod
    def _from_a_file(cls, table: Any, info: ValidationInfo) -> Any:
        """The context of the validation names the model's settings that a stage may change."""
        if not isinstance(table, Mapping):
            return table
        names = info.context or ()
        shared = _SHARED.validate_python({key: table[key] for key in table if key not in names})
        of_model = {name: table[name] for name in names if table.get(name) is not None}
        return vars(shared) | {"of_model": _NUMBERS.validate_python(of_model)}

    @property
    def given(self) -> dict[str, float]:
        values = vars(self) | self.of_model
        del values["of_model"]
        return {name: value for name, value in values.items() if value is not None}

    @model_serializer
    def _as_in_a_file(self) -> dict[str, float]:
        return self.given


_SHARES = TypeAdapter(dict[str, Share], config=STRICT_KEYS)
_STANDARD_GROUPS = ("hidden", "place_cells", "bump")


@dataclass(frozen=True, config=STRICT_KEYS)
class Silence:
    """The share of each group of cells that is held at zero. A user's parts are in `of_parts`."""

    hidden: Share = 0.0
    place_cells: Share = 0.0
    bump: Share = 0.0
    of_parts: dict[str, Share] = dataclasses.field(default_factory=dict, hash=False)

    @model_validator(mode="before")
    @classmethod
    def _from_a_file(cls, table: Any) -> Any:
        if not isinstance(table, Mapping):
            return table
        shares = _SHARES.validate_python(table)
        for name in ("hidden_layer", "activation"):
            if name in shares:
                shares["hidden"] = shares.pop(name)
        standard = {name: shares.pop(name) for name in _STANDARD_GROUPS if name in shares}
        return standard | {"of_parts": shares}

    @model_serializer
    def _as_in_a_file(self) -> dict[str, float]:
        return {name: getattr(self, name) for name in _STANDARD_GROUPS} | self.of_parts


def _name(value: Any) -> Any:
    if isinstance(value, str) and (not value.strip() or _UNPRINTABLE.search(value)):
        raise ValueError("should be some text on one line")
    return value


@dataclass(frozen=True, config=STRICT_KEYS)
class ProbeTrial:
    """A probe that takes the place of one trial of a training session."""

    session: Count
    trial: Count


@dataclass(frozen=True, config=STRICT_KEYS)
class Stage:
    name: Annotated[str, Field(max_length=100), BeforeValidator(_name)]
    sessions: Count
    after: str | None = None
    probes: Annotated[tuple[Count, ...], ONE_OR_MANY] = ()
    goals: tuple[Goal, ...] = ()
    repeats: Count | None = None
    silence: Silence = Field(default_factory=Silence)
    freeze: Annotated[tuple[Annotated[str, any_spelling(Pathway)], ...], ONE_OR_MANY] = ()
    remap: bool = False
    settings: StageSettings = Field(default_factory=StageSettings)
    starts: Annotated[tuple[Point, ...], Field(min_length=1)] | None = None
    obstacles: tuple[Obstacle, ...] | None = None
    walls: tuple[Wall, ...] | None = None
    guide: bool = False
    record: Annotated[tuple[Count, ...], ONE_OR_MANY] = ()
    probe_trials: tuple[ProbeTrial, ...] = ()

    def probes_in(self, session: int) -> Collection[int]:
        """The numbers of the session's trials that are probes."""
        if session in self.probes:
            return range(1, self.trials_per_session + 1)
        return {probe.trial for probe in self.probe_trials if probe.session == session}

    @property
    def sessions_with_a_probe(self) -> list[int]:
        return sorted({*self.probes, *(probe.session for probe in self.probe_trials)})

    @property
    def cues(self) -> list[int]:
        """In the order of their first goals. Free exploration shows no cue."""
        return list(dict.fromkeys(goal.cue for goal in self.goals)) or [NO_CUE]

    @property
    def trials_per_session(self) -> int:
        cues = len({goal.cue for goal in self.goals})
        return max(cues, 1) * (self.repeats or (6 if cues == 1 else 1))

    @property
    def scored_cues(self) -> list[int]:
        return list(dict.fromkeys(goal.cue for goal in self.goals if goal.scored)) or [NO_CUE]

    @property
    def has_choices(self) -> bool:
        return len(self.goals) > len(self.cues)
