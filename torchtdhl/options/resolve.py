"""Layer a task, a settings file and explicit options into the settings of one run."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from torchtdhl.errors import InputError, warn_once
from torchtdhl.models.declarations import given_values, shared_defaults
from torchtdhl.models.model import Model
from torchtdhl.options.catalogue import find_model, settings_from, unmet_need
from torchtdhl.options.checks import check_settings
from torchtdhl.settings.files import read_toml
from torchtdhl.settings.rate_maps import found_beside
from torchtdhl.settings.schema import LAYER_SIZES, SETTINGS, Settings
from torchtdhl.settings.task import TASK_FILES, ArenaSettings, Stage
from torchtdhl.settings.validation import shown, suggestion, with_changes

FORMAT_VERSION = 4
# The table in which a run's config.toml describes the run itself.
PROVENANCE = "provenance"
# The table in which it says what a user's model has, as the model's code is not stored.
USER_MODEL = "user_model"


def read_options(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The options in a settings file. A task file that it names is found beside it."""
    path = Path(path).expanduser()
    options = read_toml(path)
    check_format(options.pop(PROVENANCE, {}), path)
    options.pop(USER_MODEL, None)
    return with_task_beside(options, path)


def with_task_beside(options: dict[str, Any], path: Path) -> dict[str, Any]:
    options = found_beside(options, path.parent)
    task = options.get("task")
    if not isinstance(task, str) or _built_in(task) or _is_label(options):
        return options
    beside = path.absolute().parent / Path(task).expanduser()
    return {**options, "task": str(beside)} if _is_task_file(beside) else options


def check_format(provenance: Any, path: Path) -> None:
    version = provenance.get("format_version", 1) if isinstance(provenance, dict) else None
    if not isinstance(version, int):
        raise InputError(f"{path}: {PROVENANCE}.format_version should be a whole number.")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, but this torchtdhl reads up to "
            f"version {FORMAT_VERSION}. Upgrade torchtdhl to open it."
        )


def merged(*layers: Mapping[str, Any]) -> dict[str, Any]:
    """Later layers win. Tables merge by key, and None means "not given"."""
    options: dict[str, Any] = {}
    for layer in layers:
        given = {name: value for name, value in layer.items() if value is not None}
        if given.keys() & LAYER_SIZES:
            for name in LAYER_SIZES:
                options.pop(name, None)
        for name, value in given.items():
            if isinstance(value, Mapping) and isinstance(options.get(name), Mapping):
                value = {**options[name], **value}
            options[name] = value
    return options


def resolve(options: Mapping[str, Any], config: str | os.PathLike[str] | None = None) -> Settings:
    """Validate the options and fill in every default."""
    from_file = read_options(config) if config is not None else {}
    label = Path(config or "").stem
    if options.get("task") is not None and "stages" in from_file:
        _check_same_task(options["task"], from_file.get("task", label), config)
    model = find_model(merged({"model": SETTINGS["model"].default}, from_file, options)["model"])
    given = _with_task(
        merged(from_file, given_values(model), options),
        label if "stages" in from_file else "custom",
    )
    # A task file may name the model.
    model = find_model(given.get("model", model))
    settings = settings_from(given)
    resolved_task = {
        "stages": _resolved_stages(settings, given["stages"]),
        "arena": _sized(settings.arena, given),
        "rate_maps": settings.rate_maps,
        "sessions": None,
        "probes": None,
    }
    defaults = model.defaults(with_changes(settings, resolved_task)) | shared_defaults(type(model))
    settings = settings_from(merged(defaults, given) | resolved_task)
    _check_scopes(settings, given)
    if settings.expansion_ratio is not None:
        if "hidden_units" in given:
            raise InputError("Give either hidden_units or expansion_ratio, not both.")
        units = max(1, round(settings.expansion_ratio * settings.inputs))
        settings = replace(settings, hidden_units=units, expansion_ratio=None)
    check_settings(settings, model)
    if "learning_rate" not in given:
        _warn_of_a_layers_learning_rate(settings, model)
    return settings


def names_given(options: Mapping[str, Any]) -> set[str]:
    """The settings that the options, their task or their model's instance give a value."""
    model = find_model(options.get("model", SETTINGS["model"].default))
    return set(_with_task(merged(given_values(model), options), "custom"))


def _warn_of_a_layers_learning_rate(settings: Settings, model: Model) -> None:
    if not settings.has_user_model or settings.anatomy.has_hidden_layer:
        return
    of_a_layer = Model().defaults(settings)["learning_rate"]
    if settings.learning_rate == of_a_layer and not hasattr(model, "learning_rate"):
        warn_once(
            f"{settings.model} has no hidden layer, but keeps the learning_rate of a wide one, "
            f"{settings.learning_rate:g}, and so will learn very slowly. Give it a learning_rate, "
            "or start from torchtdhl.models.Classic."
        )


def _built_in(task: str) -> Path | None:
    return TASK_FILES.get(task.strip().lower().replace("_", "-"))


def _is_task_file(path: Path) -> bool:
    return path.suffix.lower() == ".toml" or os.path.isfile(path)


def _check_same_task(task: Any, described: Any, config: Any) -> None:
    name = Path(str(task)).stem
    if name.lower() != str(described).lower():
        raise InputError(
            f"{config} has stages of its own (task {shown(described)}), "
            f"so it cannot be used with task {shown(name)}. Leave the task out."
        )


def _is_label(options: Mapping[str, Any]) -> bool:
    """Beside stages of its own, as in a run's config.toml, `task` need not name any file."""
    task = options.get("task", "")
    return "stages" in options and isinstance(task, str) and not task.lower().endswith(".toml")


def _with_task(options: dict[str, Any], label: str, depth: int = 0) -> dict[str, Any]:
    task = options.get("task")
    if _is_label(options):
        path = _built_in(task) if task else None
        return merged({"task": label}, read_toml(path) if path else {}, options)
    if not isinstance(task, str | os.PathLike):
        settings_from(options)
        raise InputError(f"No task is given. Name one of {', '.join(TASK_FILES)}, or a task file.")
    path = _built_in(os.fspath(task)) or Path(task).expanduser()
    if not _is_task_file(path):
        hint = suggestion(str(task), TASK_FILES)
        raise InputError(f"task = {shown(str(task))} is neither built in nor a file. {hint}")
    if depth > 8:
        raise InputError(f"Task files name each other in a circle, through {path}.")
    described = _with_task(read_options(path), path.stem, depth + 1)
    return merged(described, {**options, "task": described["task"]})


def _sized(arena: ArenaSettings, given: Mapping[str, Any]) -> ArenaSettings:
    """A polygon's size is that of the centred square around it, which the place cells cover."""
    reach = max((abs(x) for vertex in arena.vertices for x in vertex), default=0)
    return arena if not reach or _has(given["arena"], "size") else replace(arena, size=2 * reach)


def _has(table: Any, key: str) -> bool:
    return not isinstance(table, Mapping) or key in table


def _resolved_stages(settings: Settings, tables: Iterable[Any]) -> tuple[Stage, ...]:
    if not settings.stages:
        raise InputError("stages is empty: a task needs at least one stage.")
    longest = max(stage.sessions for stage in settings.stages)
    resolved: dict[str, Stage] = {}
    for stage, table in zip(settings.stages, tables, strict=True):
        if stage.name in resolved:
            raise InputError(f"Two stages are named {stage.name!r}.")
        after = next(reversed(resolved), None) if stage.after is None else stage.after
        if after is not None and after not in resolved:
            hint = suggestion(after, resolved) if resolved else "The first stage follows none."
            raise InputError(
                f"Stage {stage.name!r}: after = {shown(after)} names no earlier stage. {hint}"
            )
        goals = stage.goals
        if not _has(table, "goals"):
            if after is None:
                raise InputError(
                    f"Stage {stage.name!r} has no goals. For free exploration, write goals = []."
                )
            goals = resolved[after].goals
        _check_sessions(stage.name, "probes", stage.probes, stage.sessions)
        _check_sessions(stage.name, "record", stage.record, stage.sessions)
        probed = tuple(probe.session for probe in stage.probe_trials)
        _check_sessions(stage.name, "probe_trials", probed, stage.sessions)
        sessions = settings.sessions or longest
        probes = stage.probes
        if stage.sessions < longest:
            sessions = min(sessions, stage.sessions)
        elif settings.probes is not None:
            _check_sessions(stage.name, "probes", settings.probes, sessions)
            probes = settings.probes
        probes, record = (
            tuple(sorted({number for number in listed if number <= sessions}))
            for listed in (probes, stage.record)
        )
        resolved[stage.name] = replace(
            stage,
            after=after,
            goals=goals,
            sessions=sessions,
            probes=probes,
            record=record,
            probe_trials=tuple(probe for probe in stage.probe_trials if probe.session <= sessions),
        )
    return tuple(resolved.values())


def _check_sessions(stage: str, key: str, listed: tuple[int, ...], sessions: int) -> None:
    if listed and max(listed) > sessions:
        raise InputError(
            f"Stage {stage!r}: {key} has session {max(listed)}, but sessions run "
            f"from 1 to {sessions}."
        )


def _check_scopes(settings: Settings, given: Mapping[str, Any]) -> None:
    for name, value in given.items():
        need = unmet_need(settings, name)
        if need is not None and value != "auto":
            raise InputError(
                f"{name} = {shown(value)} does not apply to this run: it needs {need}."
            )
