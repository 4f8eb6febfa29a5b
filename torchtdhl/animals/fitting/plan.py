"""Turn a fit file into the conditions to fit, all of them checked."""

import itertools
import math
import numbers
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from torchtdhl.analysis.path_measures import MEASURES
from torchtdhl.animals.fitting.free import (
    FitCondition,
    Range,
    checked_module_number,
    is_module_number,
    settings_among,
    values_at,
)
from torchtdhl.animals.fitting.limits import LIMITS
from torchtdhl.errors import InputError, warn_once
from torchtdhl.models.declarations import given_values
from torchtdhl.models.model import Model
from torchtdhl.options.catalogue import as_options
from torchtdhl.options.grid import check_list_of_conditions, check_names, dotted, with_named_model
from torchtdhl.options.resolve import merged, names_given, resolve, with_task_beside
from torchtdhl.settings.schema import EXECUTION, Settings
from torchtdhl.settings.validation import shown, suggestion
from torchtdhl.usercode.identity import split_parts

FIT_KEYS = ("free", "conditions", "measures", "log_measures", "generations", "recover")
AGENTS_PER_CANDIDATE = 8
MAX_FREE, MAX_CONDITIONS, MAX_GENERATIONS, MAX_RECOVER, MAX_AGENTS = 20, 20, 1000, 200, 1000
# The animals are measured with these, so they are the same for every condition and candidate.
_OF_THE_TASK = ("task", "stages", "sessions", "probes", "arena", "goal_radius", "landmarks")
_OF_THE_FIT = ("agents", "seed", "tensorboard", "figures")


@dataclass(frozen=True)
class FitPlan:
    """`measures` and `log_measures` are None until the animals have settled them."""

    conditions: tuple[FitCondition, ...]
    measures: tuple[str, ...] | None
    log_measures: tuple[str, ...] | None
    generations: int | None
    recover: int
    # The time limits that nothing gives a value, so that the animals' own are taken.
    limits_left_out: tuple[str, ...] = ()

    @property
    def task(self) -> Settings:
        """For what all conditions share: the task, the seed, and what to write."""
        return self.conditions[0].settings


def make_plan(description: Mapping[str, Any], source: Path | None = None) -> FitPlan:
    common = {name: value for name, value in description.items() if value is not None}
    given = {name: common.pop(name, None) for name in FIT_KEYS}
    listed = [{}] if given["conditions"] is None else given["conditions"]
    check_list_of_conditions(listed)
    if not 1 <= len(listed) <= MAX_CONDITIONS:
        raise InputError(f"There are {len(listed)} conditions: give from 1 to {MAX_CONDITIONS}.")
    models = [table.get("model") for table in (common, *listed)]
    check_names(common, models, list(FIT_KEYS))
    common.setdefault("agents", AGENTS_PER_CANDIDATE)
    if source is not None:
        common = with_task_beside(common, source)
    conditions: list[FitCondition] = []
    left_out = set(LIMITS)
    for number, table in enumerate(listed, start=1):
        try:
            table = with_task_beside(dict(table), source) if source else dict(table)
            conditions.append(_condition(common, _ranges_in(given["free"]), table, conditions))
            options = with_named_model(merged(common, table), common.get("model"))
            left_out -= {*names_given(options), *conditions[-1].varied}
        except InputError as error:
            if given["conditions"] is None:
                raise
            raise InputError(f"Condition {number}: {error}") from None
    if not any(condition.ranges for condition in conditions):
        raise InputError(
            "Nothing is free. Under [free], give ranges like learning_rate = [0.01, 1]."
        )
    if not 2 <= (agents := conditions[0].settings.agents) <= MAX_AGENTS:
        raise InputError(f"agents = {agents}: a candidate needs from 2 to {MAX_AGENTS:,}.")
    measures = _measures("measures", given["measures"])
    if measures == ():
        raise InputError("measures = []: should name at least one measure.")
    log_measures = _measures("log_measures", given["log_measures"])
    if "persistence" in (log_measures or ()):
        raise InputError("log_measures has persistence, which can be below zero.")
    return FitPlan(
        tuple(conditions),
        measures,
        log_measures,
        _whole_number("generations", given["generations"], 1, MAX_GENERATIONS),
        _whole_number("recover", given["recover"], 0, MAX_RECOVER) or 0,
        tuple(sorted(left_out)),
    )


def _condition(
    common: dict[str, Any],
    common_free: dict[str, Any],
    table: dict[str, Any],
    done: list[FitCondition],
) -> FitCondition:
    title, own_free = table.pop("name", None), _ranges_in(table.pop("free", None))
    for name in table:
        if name in (*_OF_THE_TASK, *_OF_THE_FIT, *FIT_KEYS):
            raise InputError(f"{name} is the same for all conditions: set it above the first.")
    for fixed, freed in ((common, common_free), (table, own_free)):
        if isinstance(fixed.get("model"), Model):
            fixed = given_values(fixed["model"]) | fixed
        # A setting that can never be free gets the message that says so, further down.
        if both := (fixed.keys() & freed.keys()) - {*_OF_THE_TASK, *_OF_THE_FIT}:
            raise InputError(f"{min(both)} is both set and free. Leave one out.")
    free = {name: ends for name, ends in common_free.items() if name not in table} | own_free
    if len(free) > MAX_FREE:
        raise InputError(f"{len(free)} settings are free: the limit is {MAX_FREE}.")
    options, parts = split_parts(with_named_model(merged(common, table), common.get("model")))
    default_settings = resolve(options)
    # Some settings apply only once another is given, as `wall_push` does with a `cruise_speed`.
    given = {
        name: _range(name, ends, options, parts).value_at(0.5)
        for name, ends in free.items()
        if getattr(default_settings, name, 0) is None
    }
    ranges = tuple(_range(name, ends, options | given, parts) for name, ends in free.items())
    condition = FitCondition(
        _name(title, default_settings.model, [other.name for other in done]),
        _resolved(options, values_at(ranges, [0.5] * len(ranges))),
        parts,
        default_settings=default_settings,
        ranges=ranges,
    )
    for name in free:
        if all(name in stage.settings.given for stage in condition.settings.stages):
            raise InputError(
                f"free.{name} would change nothing, as every stage gives its own {name}. Take "
                "it out of the stages' settings."
            )
    following = _settings_that_follow(condition, options)
    ratio = options.get("expansion_ratio") if "hidden_units" in following else None
    condition = replace(condition, following=following, expansion_ratio=ratio)
    _check_corners(condition, options)
    return condition


def _settings_that_follow(condition: FitCondition, options: dict[str, Any]) -> tuple[str, ...]:
    """Those that differ somewhere in the ranges, though they are not free."""
    size, middle, following = len(condition.ranges), as_options(condition.settings), set()
    ends = [0.5 + side * axis for axis in np.eye(size) for side in (-0.5, 0.5)]
    for point in [*ends, *np.random.default_rng(0).random((2 * size, size))]:
        # Values that clash are refused or passed over later.
        with suppress(InputError):
            there = as_options(_resolved(options, condition.values_at(point)))
            following |= {name for name in middle if there.get(name, middle[name]) != middle[name]}
    return tuple(sorted(following - {*condition.varied}))


def _name(title: Any, model: str, taken: list[str]) -> str:
    if title is None:
        names = (model if copy == 1 else f"{model} {copy}" for copy in itertools.count(1))
        return next(name for name in names if name not in taken)
    name = str(title)
    if not name.strip() or name.splitlines() != [name] or len(name) > 100:
        raise InputError(f"name = {shown(title)}: should be up to 100 characters on one line.")
    if name in taken:
        raise InputError(f"name = {shown(title)} is taken by another condition.")
    return name


def _ranges_in(free: Any) -> dict[str, Any]:
    if free is not None and not isinstance(free, Mapping):
        raise InputError(f"free = {shown(free)}: should be a table of ranges.")
    return dict(dotted(free or {}))


def _range(name: str, ends: Any, options: dict[str, Any], parts: dict[str, Any]) -> Range:
    ends = ends.tolist() if hasattr(ends, "tolist") else ends
    lead = f"free.{name} = {shown(ends)}"
    if not isinstance(ends, list | tuple) or len(ends) != 2 or not all(map(_is_number, ends)):
        raise InputError(f"{lead}: should be two numbers, [low, high].")
    low, high = map(float, ends)
    if not low < high:
        raise InputError(f"{lead} is empty: its first number should be the lower.")
    if name.partition(".")[0] in _OF_THE_TASK:
        raise InputError(f"{lead}: that describes the task, and cannot be fitted.")
    if name in (*_OF_THE_FIT, *EXECUTION):
        raise InputError(f"{lead}: that says how the fit runs, and cannot be fitted.")
    if name == "expansion_ratio":
        raise InputError(f"{lead}: free hidden_units in its place.")
    if is_module_number(name):
        are_whole = all(type(x) is int for x in (checked_module_number(parts, name), *ends))
        if are_whole:
            warn_once(
                f"{name} takes only whole values. For fractions, write its range as {[low, high]}."
            )
        return Range(name, low, high, is_whole=are_whole)
    try:
        at_ends = [getattr(resolve(merged(options, {name: end})), name) for end in ends]
    except InputError as error:
        raise InputError(f"{lead}: {error}") from None
    if not all(map(_is_number, at_ends)):
        raise InputError(f"{lead}: only a number can be free. Compare others as [[conditions]].")
    return Range(name, low, high, is_whole=isinstance(at_ends[0], int))


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


def _resolved(options: dict[str, Any], values: dict[str, float]) -> Settings:
    return resolve(merged(options, settings_among(values)))


def _check_corners(condition: FitCondition, options: dict[str, Any]) -> None:
    """A limit may join two settings, such as a time constant and dt."""
    size = len(condition.ranges)
    for first, second in itertools.combinations(range(size), 2):
        for shares in ((0, 1), (1, 0), (0, 0), (1, 1)):
            point = [0.5] * size
            point[first], point[second] = shares
            values = condition.values_at(point)
            try:
                condition.model_at(settings_among(values))
            except InputError as error:
                names = condition.ranges[first].name, condition.ranges[second].name
                raise InputError(f"The ranges of {' and '.join(names)} clash: {error}") from None
    for share in (0, 1):
        at_end = _resolved(options, condition.values_at([share] * size))
        if at_end.anatomy != condition.settings.anatomy:
            raise InputError(
                "The model has other parts at the end of a range than in its middle. Narrow the "
                "range, and compare the two as [[conditions]]."
            )


def _measures(key: str, names: Any) -> tuple[str, ...] | None:
    if names is None:
        return None
    names = [names] if isinstance(names, str) else names
    if not isinstance(names, list | tuple):
        raise InputError(f"{key} = {shown(names)}: should be a list of measures.")
    for name in names:
        if name not in MEASURES:
            raise InputError(f"{key} has {shown(name)}. {suggestion(str(name), MEASURES)}")
    return tuple(dict.fromkeys(names))


def _whole_number(key: str, value: Any, lowest: int, highest: int) -> int | None:
    if value is None:
        return None
    if isinstance(value, str) and value.strip().isdecimal():
        value = int(value)
    if not _is_number(value) or value != int(value) or not lowest <= value <= highest:
        raise InputError(
            f"{key} = {shown(value)}: should be a whole number from {lowest} to {highest:,}."
        )
    return int(value)
