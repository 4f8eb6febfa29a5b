"""Read the settings that a model's class declares, and check values for them."""

import copy
import dataclasses
import inspect
from collections.abc import Mapping
from typing import Any, ClassVar, TypeVar, get_origin, get_type_hints

from pydantic import ConfigDict, TypeAdapter, ValidationError

from torchtdhl.errors import InputError, first_line, warn_once
from torchtdhl.settings.description import Description
from torchtdhl.settings.parts import PARTS_OF_FORMAT_3
from torchtdhl.settings.schema import OF_THE_BODY, SETTINGS, Settings
from torchtdhl.settings.validation import explain, shown

AnyModel = TypeVar("AnyModel")
_CLASS_OPTIONS = ("has_critic", "agent_class", "stage_settings")
# Names that mean something else in a model, in a call, in a file or in a sweep's results.
_RESERVED = {
    *("build", "defaults", "check", "stored_shapes", "working_copies", "anatomy_in_run"),
    *("model_settings", "of_model", "user_model", "provenance"),
    *("out", "config", "scheduler", "quiet", "path", "description", "grid", "conditions", "name"),
    *PARTS_OF_FORMAT_3,
    *("condition", "status", "stage", "agent", "diverged"),
    *(field.name for field in dataclasses.fields(Settings)),
    *dir(Settings),
} - set(OF_THE_BODY)


def declared_settings(model_class: type) -> dict[str, Description]:
    """The model's own settings: its annotated attributes, but for the package's settings."""
    declared = {}
    for name, annotation in _annotations(model_class).items():
        is_shared = name in SETTINGS and name not in OF_THE_BODY
        if is_shared or name.startswith("_") or get_origin(annotation) is ClassVar:
            continue
        lead = f"{model_class.__name__}.{name}"
        if name == "cruise_speed":
            warn_once(
                f"{lead} has an annotation, so it is your model's own setting, and gives no body. "
                "For a body, leave the annotation out."
            )
        check_setting_name(name, lead)
        if not hasattr(model_class, name):
            raise InputError(f"{lead} is a setting, so it needs a default.")
        default = getattr(model_class, name)
        if isinstance(default, dataclasses.Field):
            declared[name] = Description(annotation, default.default, **default.metadata)
        else:
            declared[name] = Description(annotation, default)
    return declared


def check_setting_name(name: str, source: str) -> None:
    if name in _RESERVED:
        raise InputError(f"{source} cannot be a setting, as torchtdhl uses that name. Rename it.")


def _annotations(model_class: type) -> dict[str, Any]:
    annotations: dict[str, Any] = {}
    for base in reversed(model_class.__mro__):
        written = inspect.get_annotations(base)
        written = {name: written[name] for name in written if name not in _CLASS_OPTIONS}
        # The hints of this class alone: those of `Model` name what is imported only for mypy.
        holder = type("Holder", (), {"__annotations__": written, "__module__": base.__module__})
        try:
            annotations |= get_type_hints(holder, include_extras=True)
        except NameError as error:
            raise InputError(f"{base.__name__} has an annotation that fails: {error}.") from None
    return annotations


def shared_defaults(model_class: type) -> dict[str, Any]:
    """The defaults that a model's class gives to the package's settings."""
    return {name: getattr(model_class, name) for name in SETTINGS if hasattr(model_class, name)}


def is_none_by_default(model_class: type, name: str) -> bool:
    return hasattr(model_class, name) and getattr(model_class, name) is None


def stage_settings_of(model_class: type) -> tuple[str, ...]:
    """The model's own settings that a stage may change."""
    names, declared = getattr(model_class, "stage_settings", ()), declared_settings(model_class)
    lead = f"{model_class.__name__}.stage_settings"
    if not isinstance(names, tuple | list):
        raise InputError(f"{lead} = {shown(names)}: should be a list of names.")
    for name in names:
        if name not in declared or type(declared[name].default) not in (int, float):
            raise InputError(
                f"{lead} has {shown(name)}, which is not one of the model's own settings with a "
                "number as its default."
            )
    return tuple(names)


def given_values(model: Any) -> dict[str, Any]:
    """The settings that an instance was given, as in `MyModel(gain=2)`."""
    declared = declared_settings(type(model))
    defaults = shared_defaults(type(model)) | {name: declared[name].default for name in declared}
    given = {}
    for name, value in vars(model).items():
        if name not in declared and name not in SETTINGS:
            continue
        # A dataclass copies every default into the instance.
        if name in defaults and value is defaults[name]:
            continue
        if value is None and defaults.get(name) is not None:
            raise InputError(f"{name} = None: only a setting whose default is None can be None.")
        given[name] = value
    return given


def checked_value(name: str, description: Description, value: Any) -> Any:
    """The value as its annotation has it. It must be one that config.toml can hold."""
    if value is None and description.default is None:
        return None
    config = ConfigDict(allow_inf_nan=False, arbitrary_types_allowed=True)
    try:
        value = TypeAdapter(description.annotation, config=config).validate_python(value)
    except ValidationError as error:
        raise InputError(explain({**error.errors()[0], "loc": (name,)})) from None
    except Exception as error:
        raise InputError(f"{name} cannot be checked: {first_line(error)}") from None
    if type(value) not in (bool, int, float, str):
        raise InputError(
            f"{name} = {shown(value)}: a model's setting should be a number, text, True or False. "
            "Leave out the annotation of an attribute that is no setting."
        )
    return value


def with_values(model: AnyModel, values: Mapping[str, Any]) -> AnyModel:
    """A copy of the model, in which each setting that it names has the run's value."""
    configured, declared = copy.copy(model), declared_settings(type(model))
    for name, value in values.items():
        if name in declared or (name in SETTINGS and hasattr(model, name)):
            vars(configured)[name] = value
    return configured
