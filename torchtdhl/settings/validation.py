"""Turn plain options into `Settings`, or into one message about what is wrong."""

import dataclasses
import difflib
import reprlib
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from pydantic import TypeAdapter, ValidationError

from torchtdhl.errors import InputError
from torchtdhl.settings.schema import SETTINGS, Settings
from torchtdhl.settings.task import (
    ArenaSettings,
    Goal,
    Obstacle,
    ProbeTrial,
    SharedStageSettings,
    Stage,
)

_ADAPTER = TypeAdapter(Settings)
_TABLES = {
    "arena": ArenaSettings,
    "obstacles": Obstacle,
    "stages": Stage,
    "goals": Goal,
    "probe_trials": ProbeTrial,
    "settings": SharedStageSettings,
}
# The paper's symbols are too short for a spelling match.
_SYMBOLS = {
    "k": "excitatory_inputs",
    "tau_g": "td_time_constant",
    "eta": "learning_rate",
    "lr": "learning_rate",
    "theta": "threshold",
    "gamma": "discount",
    "units": "hidden_units",
    "r": "reward",
}
_EXPECTED = {
    "tuple_type": "should be a list, in square brackets",
    "dataclass_type": "should be a table of keys and values",
}
_SHORT = reprlib.Repr()
_SHORT.maxstring = 80


def shown(value: Any) -> str:
    return _SHORT.repr(value)


def suggestion(word: str, known: Iterable[str]) -> str:
    names = list(known)
    close = difflib.get_close_matches(_SYMBOLS.get(word.lower(), word.lower()), names, n=1)
    if close:
        return f"Did you mean {close[0]!r}?"
    if len(names) > 20:
        return "`torchtdhl train --help` lists the settings."
    return f"Choose from {', '.join(map(repr, names))}."


def stage_named(settings: Settings, name: str) -> Stage:
    stages = {stage.name: stage for stage in settings.stages}
    if name not in stages:
        raise InputError(f"The task has no stage {name!r}. {suggestion(str(name), stages)}")
    return stages[name]


def validated(values: Mapping[str, Any], stage_settings: Collection[str] = ()) -> Settings:
    """`values` are fields of `Settings`. A stage may also have the model's `stage_settings`."""
    try:
        return _ADAPTER.validate_python(dict(values), context=stage_settings)
    except ValidationError as error:
        # A misspelt key also makes the right one go missing, and is the better clue.
        first = min(error.errors(), key=lambda problem: problem["type"] == "missing")
        raise InputError(explain(first, values.get("model_settings", ()), stage_settings)) from None


def with_changes(settings: Settings, changes: Mapping[str, Any]) -> Settings:
    """A validated copy, in which some of the settings that models share are different."""
    values = {field.name: getattr(settings, field.name) for field in dataclasses.fields(settings)}
    return validated({**values, **changes})


def as_plain_data(settings: Settings) -> dict[str, Any]:
    """The settings that models share, as numbers, text, lists and tables."""
    shared = SETTINGS.keys() - settings.model_settings.keys()
    return _ADAPTER.dump_python(
        settings, mode="json", include=shared, by_alias=True, exclude_none=True
    )


def _keys_of(table: str | None) -> list[str]:
    if table is None:
        return list(SETTINGS)
    if table == "walls":
        return ["from", "to"]
    return [field.name for field in dataclasses.fields(_TABLES[table])]


def _misplaced(
    key: str, table: str | None, model_settings: Iterable[str], changeable: list[str]
) -> str:
    """Advice for a real key in the wrong table."""
    arena_keys = _keys_of("arena")
    if table in ("stages", "settings") and (key == "arena" or key in arena_keys):
        return (
            "All stages share one [arena]. A stage can have its own walls, obstacles and starts, "
            "as keys of the stage itself."
        )
    if table is None or key not in (*SETTINGS, *model_settings):
        return ""
    if table == "settings":
        return f"{key} cannot change between stages; only {', '.join(changeable)} can."
    advice = f"{key} is a setting of the run: put it above the first table in square brackets."
    if table == "stages" and key in changeable:
        advice += f" For this stage alone, write settings = {{ {key} = … }}."
    return advice


def explain(
    problem: Mapping[str, Any],
    model_settings: Iterable[str] = (),
    stage_settings: Iterable[str] = (),
) -> str:
    location, kind = problem["loc"], problem["type"]
    parts = (f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in location)
    name = "".join(parts).lstrip(".")
    if kind == "unexpected_keyword_argument":
        tables = [part for part in location[:-1] if isinstance(part, str)]
        table = tables[-1] if tables else None
        key = location[-1]
        changeable = [*_keys_of("settings"), *stage_settings]
        known = changeable if table == "settings" else _keys_of(table)
        hint = _misplaced(key, table, model_settings, changeable) or suggestion(key, known)
        return f"Unknown setting {shown(name)}. {hint}"
    if kind == "missing":
        return f"{name} is missing."
    reason = _EXPECTED.get(kind) or problem["msg"].removeprefix("Value error, ")
    if problem.get("ctx", {}).get("le") == 1e30 or problem.get("ctx", {}).get("ge") == -1e30:
        reason = "should be a finite number, at most 1e30 in size"
    return f"{name} = {shown(problem['input'])}: {reason.removeprefix('Input ')}."
