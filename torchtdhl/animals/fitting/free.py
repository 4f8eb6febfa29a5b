"""The settings that a fit may vary, and a model at any values of them.

A fit works in the unit cube: along each side, 0 is a range's low end and 1 its high end.
"""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import Tensor

from torchtdhl.errors import InputError
from torchtdhl.models.build import model_of
from torchtdhl.models.declarations import with_values
from torchtdhl.models.model import Parts
from torchtdhl.options.catalogue import as_options
from torchtdhl.options.checks import check_settings
from torchtdhl.options.conditions import Condition
from torchtdhl.options.resolve import merged, resolve
from torchtdhl.settings.parts import ALL_PATHWAYS
from torchtdhl.settings.schema import SETTINGS, Settings
from torchtdhl.settings.validation import suggestion, with_changes

Values = dict[str, float]


def is_module_number(name: str) -> bool:
    """A name with a dot, such as `actor_rule.decay`, is a number in a user's module."""
    return "." in name


@dataclass(frozen=True)
class Range:
    name: str
    low: float
    high: float
    is_whole: bool = False

    @property
    def is_logarithmic(self) -> bool:
        return self.low > 0

    @property
    def _ends(self) -> tuple[float, float]:
        """A whole number stands for all that round to it, at a range's ends too."""
        margin = 0.5 if self.is_whole else 0
        return self.low - margin, self.high + margin

    def value_at(self, share: float) -> float:
        low, high = self._ends
        value = low * (high / low) ** share if self.is_logarithmic else low + (high - low) * share
        # Six digits read well in a settings file, and are finer than any fit.
        value = min(max(float(f"{value:.6g}"), self.low), self.high)
        return round(value) if self.is_whole else value

    def on_its_scale(self, shares: np.ndarray) -> np.ndarray:
        """The values, or their logarithms."""
        low, high = np.log(self._ends) if self.is_logarithmic else self._ends
        return low + (high - low) * shares

    def nearest_whole(self, shares: np.ndarray) -> np.ndarray:
        values, (low, high) = self.on_its_scale(shares), self.on_its_scale(np.array([0, 1]))
        wholes = (
            (np.exp(values) if self.is_logarithmic else values).round().clip(self.low, self.high)
        )
        values = np.log(wholes) if self.is_logarithmic else wholes
        return (values - low) / (high - low)


@dataclass(frozen=True, kw_only=True)
class FitCondition(Condition):
    """One model in a fit. `settings` have each free setting at the middle of its range."""

    # With the free settings as they would be without a fit.
    default_settings: Settings
    ranges: tuple[Range, ...]
    # The settings that are not free, but whose defaults depend on one that is.
    following: tuple[str, ...] = ()
    expansion_ratio: float | None = None

    @property
    def varied(self) -> list[str]:
        return [free.name for free in self.ranges]

    def values_at(self, point: Sequence[float] | np.ndarray) -> Values:
        return values_at(self.ranges, point)

    def as_run(self, points: np.ndarray) -> np.ndarray:
        """The points, moved to whole numbers where a setting needs those."""
        points = points.copy()
        for dimension, free in enumerate(self.ranges):
            if free.is_whole:
                points[:, dimension] = free.nearest_whole(points[:, dimension])
        return points

    def model_at(self, values: Values) -> tuple[Settings, Parts]:
        """Raises InputError if the values, each valid, do not go together."""
        if self.following:
            values = self._defaults_that_follow(values) | values
        shared = {name: value for name, value in values.items() if name in SETTINGS}
        of_model = {name: values[name] for name in values.keys() & self.settings.model_settings}
        settings = with_changes(
            self.settings, shared | {"model_settings": self.settings.model_settings | of_model}
        )
        check_settings(settings, model_of(settings, self.parts))
        parts = with_module_numbers(self.parts, values)
        if "model" in parts:
            parts["model"] = with_values(parts["model"], shared | of_model)
        return settings, parts

    def _defaults_that_follow(self, values: Values) -> Values:
        options = as_options(self.settings)
        options = {name: value for name, value in options.items() if name not in self.following}
        more = {"model": self.parts.get("model"), "expansion_ratio": self.expansion_ratio}
        resolved = resolve(merged(options, more, settings_among(values)))
        return {name: getattr(resolved, name) for name in self.following}


def settings_among(values: Values) -> Values:
    return {name: value for name, value in values.items() if not is_module_number(name)}


def values_at(ranges: Sequence[Range], point: Sequence[float] | np.ndarray) -> Values:
    return {
        free.name: free.value_at(float(share)) for free, share in zip(ranges, point, strict=True)
    }


def without_learning(settings: Settings) -> Settings:
    if not settings.anatomy.pathways:
        stages = tuple(
            replace(stage, settings=replace(stage.settings, learning_rate=0.0))
            for stage in settings.stages
        )
        return replace(settings, stages=stages, learning_rate=0.0)
    frozen = (ALL_PATHWAYS,)
    return replace(settings, stages=tuple(replace(s, freeze=frozen) for s in settings.stages))


def with_module_numbers(parts: Parts, values: Values) -> Parts:
    """The user's own modules stay as they are: those that change are copied."""
    changed = dict(parts)
    for name, value in values.items():
        if not is_module_number(name):
            continue
        part = name.partition(".")[0]
        if changed[part] is parts[part]:
            changed[part] = copy.deepcopy(parts[part])
        owner, attribute = _owner_of(changed, name)
        if isinstance(getattr(owner, attribute), Tensor):
            getattr(owner, attribute).data.fill_(value)
        else:
            setattr(owner, attribute, value)
    return changed


def checked_module_number(parts: Parts, name: str) -> Any:
    """The number that the module has now."""
    part = name.partition(".")[0]
    if part == "model":
        raise InputError(
            f"free.{name}: a model's number is free under its own name, once it has an annotation."
        )
    if part not in parts:
        raise InputError(f"free.{name}: {part} is no module of your own in this fit.")
    owner, attribute = _owner_of(parts, name)
    numbers = _numbers_in(owner)
    if attribute not in numbers:
        hint = suggestion(attribute, numbers) if numbers else "It has none."
        raise InputError(f"free.{name}: {type(owner).__name__} has no such number. {hint}")
    return getattr(owner, attribute)


def _owner_of(parts: Parts, name: str) -> tuple[Any, str]:
    part, *path, attribute = name.split(".")
    owner = parts[part]
    for step in path:
        if not hasattr(owner, step):
            raise InputError(f"free.{name}: {type(owner).__name__} has no {step}.")
        owner = getattr(owner, step)
    return owner, attribute


def _numbers_in(owner: Any) -> list[str]:
    held: Mapping[str, Any] = {name: getattr(owner, name, None) for name in dir(owner)}
    return [
        name
        for name, value in held.items()
        if not name.startswith("_")
        and (
            (type(value) in (int, float) and math.isfinite(value))
            or (isinstance(value, Tensor) and value.numel() == 1 and value.is_floating_point())
        )
    ]
