"""The settings that models share together with each model's own, to and from plain options."""

from collections.abc import Mapping
from typing import Any

from torchtdhl.errors import InputError
from torchtdhl.models import BUILT_IN_MODELS
from torchtdhl.models.declarations import (
    checked_value,
    declared_settings,
    stage_settings_of,
    with_values,
)
from torchtdhl.models.model import Model
from torchtdhl.settings.description import Description, Scope
from torchtdhl.settings.schema import LAYER_SIZES, SETTINGS, Settings
from torchtdhl.settings.validation import as_plain_data, shown, suggestion, validated
from torchtdhl.settings.values import squashed


def _only_for(model: str, description: Description) -> Description:
    scope = description.scope
    needs = f"model {model}, with {scope.needs}" if scope.needs else f"model {model}"
    return description._replace(
        scope=Scope(needs, lambda settings: settings.model == model and scope.holds(settings))
    )


def _listed(names: list[str]) -> str:
    return f"{', '.join(names[:-1])} or {names[-1]}"


_OF_BUILT_IN_MODELS = {
    name: _only_for(model, description)
    for model, model_class in BUILT_IN_MODELS.items()
    for name, description in declared_settings(model_class).items()
}
_BUILT_IN_STAGE_SETTINGS = tuple(
    name for model_class in BUILT_IN_MODELS.values() for name in stage_settings_of(model_class)
)
# Every setting that has a flag.
ALL_SETTINGS = SETTINGS | _OF_BUILT_IN_MODELS
ALL_SETTINGS["model"] = SETTINGS["model"]._replace(
    meaning=f"{_listed(list(BUILT_IN_MODELS))}; as a flag, also your own FILE.py:CLASS"
)


def find_model(given: Any) -> Model:
    """The model that the option `model` stands for."""
    if isinstance(given, Model):
        if not isinstance(given.has_critic, bool):
            raise InputError(f"has_critic = {shown(given.has_critic)}: should be True or False.")
        if given.anatomy().learns_by_gradient:
            raise InputError("A model of your own cannot start from A2C, which has no circuit.")
        return given
    if isinstance(given, type) and issubclass(given, Model):
        raise InputError(f"model should be an instance: write model={given.__name__}().")
    return BUILT_IN_MODELS[_built_in_name(given)]()


def _built_in_name(given: Any) -> str:
    for name in BUILT_IN_MODELS:
        if isinstance(given, str) and squashed(given) == squashed(name):
            return name
    names = _listed([repr(name) for name in BUILT_IN_MODELS])
    raise InputError(
        f"model = {shown(given)}: should be {names}. For a model of your own, pass the flag "
        "--model FILE.py:CLASS, or from Python a torchtdhl.Model. No file can load code."
    )


def settings_from(options: Mapping[str, Any]) -> Settings:
    """Validate each option on its own. Those that are not given get their plain defaults."""
    given_model = options.get("model", SETTINGS["model"].default)
    model, has_user_model = find_model(given_model), isinstance(given_model, Model)
    if has_user_model:
        name, declared = type(model).__name__, declared_settings(type(model))
        stage_settings = stage_settings_of(type(model))
    else:
        # Another model's setting is known, so that the error can say which model it needs.
        name, declared = _built_in_name(given_model), _OF_BUILT_IN_MODELS
        stage_settings = _BUILT_IN_STAGE_SETTINGS
    for key in options:
        if key not in SETTINGS and key not in declared:
            hint = suggestion(str(key), [*SETTINGS, *declared])
            raise InputError(f"Unknown setting {shown(key)}. {hint}")
    model_settings = {key: description.default for key, description in declared.items()}
    for key, description in declared.items():
        if key in options or has_user_model:
            value = options.get(key, description.default)
            model_settings[key] = checked_value(key, description, value)
    has_layer_size = any(options.get(key) is not None for key in LAYER_SIZES)
    anatomy = with_values(model, model_settings).anatomy_in_run(has_layer_size)
    shared = {key: value for key, value in options.items() if key in SETTINGS}
    if not anatomy.has_learning_rate:
        shared.setdefault("learning_rate", 0.0)
    of_model = {
        "model": name,
        "anatomy": anatomy,
        "has_user_model": has_user_model,
        "model_settings": model_settings,
    }
    settings = validated(shared | of_model, stage_settings)
    for stage in settings.stages:
        for key, value in stage.settings.of_model.items():
            try:
                checked_value(key, declared[key], value)
            except InputError as error:
                raise InputError(f"Stage {stage.name!r}: {error}") from None
    return settings


def unmet_need(settings: Settings, name: str) -> str | None:
    """What the run would need for a setting to apply to it, or None if the setting applies."""
    if settings.has_user_model and name in settings.model_settings:
        return None
    scope = ALL_SETTINGS[name].scope
    return None if scope.holds(settings) else scope.needs


def as_options(settings: Settings) -> dict[str, Any]:
    """The settings that apply, as plain data that resolves to the same settings."""
    options = as_plain_data(settings) | settings.model_settings
    return {
        name: value
        for name, value in options.items()
        if value is not None and unmet_need(settings, name) is None
    }
