"""Expand a sweep's grid and list of conditions into the settings of each run."""

import itertools
import json
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torchtdhl.errors import InputError
from torchtdhl.settings.resolve import merged, resolve, with_task_beside
from torchtdhl.settings.schema import SETTINGS, Settings
from torchtdhl.settings.validation import as_options, shown, suggestion
from torchtdhl.text import for_file_name

MAX_CONDITIONS = 2000


@dataclass(frozen=True)
class Condition:
    """`swept` has the value of each setting that the sweep varies, where it applies."""

    name: str
    swept: dict[str, Any]
    settings: Settings


def expand(description: Mapping[str, Any], source: Path | None = None) -> list[Condition]:
    """Every listed condition at every point of the grid, all of them checked."""
    common = dict(description)
    grid, listed = common.pop("grid", {}), common.pop("conditions", [{}])
    for name in common.keys() - SETTINGS.keys():
        hint = suggestion(name, [*SETTINGS, "grid", "conditions"])
        raise InputError(f"Unknown setting {shown(name)}. {hint}")
    if not isinstance(grid, Mapping):
        raise InputError(f"grid = {shown(grid)}: should be a table of lists.")
    if not isinstance(listed, list | tuple) or not all(isinstance(c, Mapping) for c in listed):
        raise InputError(f"conditions = {shown(listed)}: should be a list of tables.")
    if not listed or not (grid or any(listed)):
        raise InputError("A sweep needs a [grid] of values, or a list of [[conditions]].")
    axes = {name: _axis(name, values) for name, values in _dotted(grid)}
    if (count := len(listed) * math.prod(map(len, axes.values()))) > MAX_CONDITIONS:
        raise InputError(f"The sweep has {count:,} conditions: the limit is {MAX_CONDITIONS:,}.")
    listed_names = [
        name for condition in listed for name, _ in _dotted(condition) if name != "name"
    ]
    if clash := axes.keys() & set(listed_names):
        raise InputError(f"{min(clash)} is set both in the grid and in a condition.")

    conditions: dict[Settings, Condition] = {}
    for number, (condition, *point) in enumerate(
        itertools.product(listed, *axes.values()), start=1
    ):
        changes = dict(_dotted(condition)) | dict(zip(axes, point, strict=True))
        title = changes.pop("name", None)
        options = merged(
            common, *({n: v} if "." not in n else _nested(n, v) for n, v in changes.items())
        )
        try:
            settings = resolve(with_task_beside(options, source) if source else options)
        except InputError as error:
            raise InputError(f"Condition {number}, {shown(changes)}: {error}") from None
        if settings in conditions:
            raise InputError(f"Condition {number} is the same as {conditions[settings].name}.")
        swept = _swept_values(settings, [*listed_names, *axes], options)
        if "rate_maps" in swept and isinstance(options["rate_maps"], str):
            swept["rate_maps"] = options["rate_maps"]
        named = list(axes) if title is not None else changes
        words = [str(title)] * (title is not None) + [f"{n}={swept.get(n)}" for n in named]
        name = f"{number:03d}-{for_file_name(' '.join(words) or 'default', 80)}"
        conditions[settings] = Condition(name, swept, settings)
    return list(conditions.values())


def _dotted(table: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """`arena = {size = …}` is the same as `arena.size = …`."""
    for name, value in table.items():
        if isinstance(value, Mapping):
            yield from ((f"{name}.{key}", inner) for key, inner in value.items())
        else:
            yield name, value


def _nested(dotted: str, value: Any) -> dict[str, Any]:
    table, _, key = dotted.partition(".")
    return {table: {key: value}}


def _axis(name: str, values: Any) -> Any:
    values = values.tolist() if hasattr(values, "tolist") else values
    if not isinstance(values, list | tuple | range) or not values:
        raise InputError(f"grid.{name} = {shown(values)}: should be a list of at least one value.")
    return values


def _swept_values(settings: Settings, names: list[str], given: dict[str, Any]) -> dict[str, Any]:
    """Values as resolved, so that `ReLU` and `8192.0` read `relu` and `8192`."""
    resolved = dict(_dotted(as_options(settings)))
    resolved["sessions"] = max(stage.sessions for stage in settings.stages)
    if given.get("expansion_ratio") is not None:
        resolved["expansion_ratio"] = float(given["expansion_ratio"])
    values = {name: resolved.get(name, given.get(name)) for name in names}
    return {
        name: json.dumps(value, ensure_ascii=False)
        if isinstance(value, list | tuple | dict)
        else value
        for name, value in values.items()
        if value is not None
    }
