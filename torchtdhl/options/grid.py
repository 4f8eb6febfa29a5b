"""Expand a sweep's grid and list of conditions into the settings of each run."""

import itertools
import json
import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from torchtdhl._base.text import for_file_name
from torchtdhl.errors import InputError
from torchtdhl.models.declarations import declared_settings, given_values
from torchtdhl.models.model import Model
from torchtdhl.options.catalogue import ALL_SETTINGS, as_options
from torchtdhl.options.conditions import Condition, settings_key
from torchtdhl.options.resolve import merged, resolve, with_task_beside
from torchtdhl.settings.parts import PARTS, usual_name
from torchtdhl.settings.schema import Settings
from torchtdhl.settings.validation import shown, suggestion
from torchtdhl.usercode.identity import identity, is_part, part_names, split_parts

MAX_CONDITIONS = 2000


def expand(description: Mapping[str, Any], source: Path | None = None) -> list[Condition]:
    """Every listed condition at every point of the grid, all of them checked."""
    common = dict(description)
    grid, listed = common.pop("grid", {}), common.pop("conditions", [{}])
    if not isinstance(grid, Mapping):
        raise InputError(f"grid = {shown(grid)}: should be a table of lists.")
    check_list_of_conditions(listed)
    axes = {name: _axis(name, values) for name, values in dotted(grid)}
    varied_models = [*(condition.get("model") for condition in listed), *axes.get("model", [])]
    check_names(common, [common.get("model"), *varied_models], ["grid", "conditions"])
    if not listed or not (grid or any(listed)):
        raise InputError("A sweep needs a [grid] of values, or a list of [[conditions]].")
    if (count := len(listed) * math.prod(map(len, axes.values()))) > MAX_CONDITIONS:
        raise InputError(f"The sweep has {count:,} conditions: the limit is {MAX_CONDITIONS:,}.")
    listed_names = [name for table in listed for name, _ in dotted(table) if name != "name"]
    if clash := axes.keys() & set(listed_names):
        raise InputError(f"{min(clash)} is set both in the grid and in a condition.")
    swept_names = [*listed_names, *axes]
    for model in varied_models:
        swept_names += _values_in(model)

    conditions: dict[str, Condition] = {}
    for number, (table, *point) in enumerate(itertools.product(listed, *axes.values()), start=1):
        changes = dict(dotted(table)) | dict(zip(axes, point, strict=True))
        title = changes.pop("name", None)
        changes = _values_in(changes.get("model")) | changes
        options = merged(common, *(_nested(name, value) for name, value in changes.items()))
        try:
            options, parts = split_parts(with_named_model(options, common.get("model")))
            settings = resolve(with_task_beside(options, source) if source else options)
        except InputError as error:
            raise InputError(f"Condition {number}, {shown(changes)}: {error}") from None
        if (key := settings_key(settings) + repr(identity(parts))) in conditions:
            raise InputError(f"Condition {number} is the same as {conditions[key].name}.")
        swept = _swept_values(settings, swept_names, options)
        modules = {name: part for name, part in parts.items() if name != "model"}
        for name, printed in part_names(modules).items():
            swept |= {each: printed for each in changes if usual_name(each) == name}
        if "rate_maps" in swept and isinstance(options["rate_maps"], str):
            swept["rate_maps"] = options["rate_maps"]
        if title is None:
            words = [f"{name}={swept.get(name)}" for name in changes]
        else:
            words = [str(title), *(f"{name}={swept.get(name)}" for name in axes)]
        folder_name = f"{number:03d}-{for_file_name(' '.join(words) or 'default', 80)}"
        conditions[key] = Condition(folder_name, settings, parts, swept)
    return list(conditions.values())


def check_list_of_conditions(listed: Any) -> None:
    if not isinstance(listed, list | tuple) or not all(isinstance(c, Mapping) for c in listed):
        raise InputError(f"conditions = {shown(listed)}: should be a list of tables.")


def check_names(common: Mapping[str, Any], models: list[Any], other_keys: list[str]) -> None:
    """Each name must be a setting of the package or of one of `models`, or in `other_keys`."""
    known = [*ALL_SETTINGS, *other_keys]
    for model in models:
        if isinstance(model, Model):
            known += declared_settings(type(model))
    for name, value in common.items():
        if name not in known and name not in PARTS and not is_part(name, value):
            raise InputError(f"Unknown setting {shown(name)}. {suggestion(str(name), known)}")


def with_named_model(options: dict[str, Any], loaded: Any) -> dict[str, Any]:
    """A condition in a file may name the model that the flag or the call has brought."""
    if isinstance(loaded, Model) and options.get("model") == type(loaded).__name__:
        return options | {"model": loaded}
    if isinstance(loaded, Model) and isinstance(options.get("model"), str):
        # That model's own settings are for its own conditions.
        own = declared_settings(type(loaded)).keys() - ALL_SETTINGS.keys()
        return {name: value for name, value in options.items() if name not in own}
    return options


def names_its_model(description: Mapping[str, Any], loaded: Any) -> bool:
    """Whether the grid or a condition names that model, beside others to compare it with."""
    grid, listed = description.get("grid"), description.get("conditions")
    names = [table.get("model") for table in listed or () if isinstance(table, Mapping)]
    if isinstance(grid, Mapping) and isinstance(grid.get("model"), list | tuple):
        names += grid["model"]
    return isinstance(loaded, Model) and type(loaded).__name__ in names


def _values_in(model: Any) -> dict[str, Any]:
    """`MyModel(gain=2)` in a condition varies `gain` too."""
    return given_values(model) if isinstance(model, Model) else {}


def dotted(table: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """`arena = {size = …}` is the same as `arena.size = …`."""
    for name, value in table.items():
        if isinstance(value, Mapping):
            yield from ((f"{name}.{key}", inner) for key, inner in value.items())
        else:
            yield name, value


def _nested(name: str, value: Any) -> dict[str, Any]:
    table, dot, key = name.partition(".")
    return {table: {key: value}} if dot else {name: value}


def _axis(name: str, values: Any) -> Any:
    values = values.tolist() if hasattr(values, "tolist") else values
    if not isinstance(values, list | tuple | range) or not values:
        raise InputError(f"grid.{name} = {shown(values)}: should be a list of at least one value.")
    return values


def _swept_values(settings: Settings, names: list[str], given: dict[str, Any]) -> dict[str, Any]:
    """Values as resolved, so that `ReLU` and `8192.0` read `relu` and `8192`."""
    resolved = dict(dotted(as_options(settings)))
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
