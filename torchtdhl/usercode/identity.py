"""How a user's modules and model are recognised. They are code, which is never stored."""

import re
from collections.abc import Container, Mapping
from typing import Any

from torch import nn

from torchtdhl.errors import InputError
from torchtdhl.models.declarations import declared_settings, given_values, with_values
from torchtdhl.models.model import Model, Parts
from torchtdhl.settings.parts import PARTS, usual_name
from torchtdhl.settings.schema import SETTINGS, Settings
from torchtdhl.settings.validation import shown
from torchtdhl.usercode.attributes import described, plain_attributes

_OTHER_MODULES = "was trained with other modules than those given."


def is_part(name: str, value: Any) -> bool:
    if name == "model":
        return isinstance(value, Model)
    # Of the settings, only those that are named after a part take a module.
    return isinstance(value, nn.Module) and (name in PARTS or name not in SETTINGS)


def split_parts(options: Mapping[str, Any]) -> tuple[dict[str, Any], Parts]:
    """Separate a user's code from settings. `activation` may be either, and a `model` is both."""
    settings: dict[str, Any] = {}
    parts: Parts = {}
    for name, value in options.items():
        if value is None:
            continue
        if is_part(name, value):
            if usual_name(name) in parts:
                raise InputError("hidden and hidden_layer are the same part: pass only one.")
            parts[usual_name(name)] = value
        elif isinstance(value, type) and issubclass(value, nn.Module):
            raise InputError(f"{name} should be an instance: write {name}={value.__name__}().")
        elif name in PARTS and name not in SETTINGS and not _is_models_setting(name, options):
            raise InputError(f"{name} = {value!r}: should be an instance of torch.nn.Module.")
        else:
            settings[name] = value
    if "model" in parts:
        settings["model"] = parts["model"]
    if "bump" in parts:
        settings["bump"] = True
    return settings, parts


def _is_models_setting(name: str, options: Mapping[str, Any]) -> bool:
    model = options.get("model")
    return isinstance(model, Model) and name in declared_settings(type(model))


def part_names(parts: Parts) -> dict[str, str]:
    """Modules as PyTorch prints them, which includes whatever `extra_repr` reports."""
    names = {}
    for name, part in parts.items():
        if isinstance(part, Model):
            names[name] = f"{type(part).__name__}()"
        else:
            names[name] = re.sub(r" at 0x\w+|\n *", "", repr(part))
    return names


def identity(parts: Parts) -> dict[str, dict[str, str]]:
    """The entries for a run's provenance."""
    attributes = {}
    for name, part in parts.items():
        if isinstance(part, Model):
            settings = {*SETTINGS, *declared_settings(type(part))}
            for attribute in sorted(vars(part).keys() - settings):
                attributes[f"model.{attribute}"] = described(getattr(part, attribute))
        else:
            attributes |= plain_attributes(part, name)
            for path, submodule in part.named_modules(prefix=name):
                attributes[f"{path}.training"] = repr(submodule.training)
    return {"modules": part_names(parts), "module_attributes": attributes}


def check_same_parts(provenance: Mapping[str, Any], parts: Parts, source: object) -> None:
    for name, part in parts.items():
        if not is_part(name, part):
            raise InputError(
                f"{name} = {shown(part)} is no argument of this call. Further keywords are only "
                "for the model and the modules of your own that a run used."
            )
    stored, given = provenance.get("modules", {}), identity(parts)
    if stored != given["modules"]:
        raise other_parts_error(stored, source)
    # Format 1 stored no attributes.
    for key, text in provenance.get("module_attributes", {}).items():
        if (now := given["module_attributes"].get(key, text)) != text:
            raise InputError(f"{source} {_OTHER_MODULES} {key} was {text}, and is {now}.")


def other_parts_error(stored_names: Mapping[str, str], source: object) -> InputError:
    wanted = ", ".join(f"{name}={kind}" for name, kind in stored_names.items())
    advice = f"Pass {wanted} again, from Python." if wanted else "It used no modules of yours."
    if stored_names.keys() == {"model"}:
        name = stored_names["model"].removesuffix("()")
        advice = f"Pass {wanted} again, or the flag --model FILE.py:{name}."
    return InputError(f"{source} {_OTHER_MODULES} {advice}")


def check_same_model(
    settings: Settings, model: Model, source: object, but_for: Container[str] = ()
) -> None:
    """A stored run keeps its values, so a model that is passed again must not ask for others."""
    lead = f"{source} was trained with another {settings.model} than the one given."
    anatomy = with_values(model, vars(settings)).anatomy_in_run(settings.anatomy.has_hidden_layer)
    for name, stored in vars(settings.anatomy).items():
        if getattr(anatomy, name) != stored:
            raise InputError(f"{lead} {name} was {stored}.")
    for name, value in given_values(model).items():
        stored = getattr(settings, name, None)
        if name not in but_for and described(value) != described(stored) and value != stored:
            raise InputError(f"{lead} {name} was {shown(stored)}, and is {shown(value)}.")
