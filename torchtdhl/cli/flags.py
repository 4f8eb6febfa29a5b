"""A flag for each setting, derived from the schema.

Flags arrive as text, so that one validator words the errors of flags, files and Python alike.
"""

import dataclasses
import re
import tomllib
from collections.abc import Iterable
from typing import Annotated, Any

import tyro

from torchtdhl.errors import InputError
from torchtdhl.models.declarations import declared_settings
from torchtdhl.models.model import Model
from torchtdhl.options.catalogue import ALL_SETTINGS
from torchtdhl.options.topics import TOPICS
from torchtdhl.settings.description import Description
from torchtdhl.settings.schema import SETTINGS
from torchtdhl.usercode.model_file import load_model, names_a_file

_STRUCTURED = ("arena", "stages", "probes")


def flag(meaning: str, value: str | None = None) -> Any:
    return tyro.conf.arg(help=meaning, metavar=value, help_behavior_hint="")


def default_text(setting: Description) -> str:
    plain = "" if setting.default is None else str(setting.default).lower()
    return setting.usually or plain


def _flag_type(name: str, setting: Description) -> Any:
    default = default_text(setting)
    meaning = f"{setting.meaning} (default: {default})".strip() if default else setting.meaning
    if setting.annotation is bool:
        return Annotated[bool | None, tyro.conf.DisallowNone, flag(meaning)]
    if name in _STRUCTURED:
        placeholder = "TOML"
    elif name == "rate_maps":
        placeholder = "FILE"
    elif isinstance(setting.default, str):
        placeholder = "NAME"
    else:
        placeholder = "N"
    return Annotated[str | None, flag(meaning, placeholder)]


def _dataclass_of(fields: list[Any]) -> Any:
    # Without the blank docstring, tyro would print the one that a dataclass is given.
    return dataclasses.make_dataclass("Settings", fields, namespace={"__doc__": " "})


def setting_flags(names: Iterable[str], model: Model | None = None) -> Any:
    """A dataclass of dataclasses, which `--help` shows as a box of flags for each topic."""
    wanted, topics, settings = set(names), TOPICS, ALL_SETTINGS
    if model is not None:
        # A user's model has its own settings in place of those of the built-in models.
        declared = declared_settings(type(model))
        topics = {topic: names for topic, names in TOPICS.items() if names[0] in SETTINGS}
        topics[type(model).__name__] = list(declared)
        wanted, settings = wanted | declared.keys(), SETTINGS | declared
    boxes: list[Any] = []
    for topic, in_topic in topics.items():
        flags = [
            (name, _flag_type(name, settings[name]), dataclasses.field(default=None))
            for name in in_topic
            if name in wanted
        ]
        if flags:
            box = Annotated[_dataclass_of(flags), tyro.conf.arg(name=topic)]  # type: ignore[valid-type]
            boxes.append((f"topic_{len(boxes)}", box))
    return Annotated[_dataclass_of(boxes), tyro.conf.OmitArgPrefixes, tyro.conf.arg(name="")]


SETTINGS_WITH_FLAGS = [name for name in ALL_SETTINGS if name != "task"]
AllSettings: Any = setting_flags(SETTINGS_WITH_FLAGS)
ModelFile = Annotated[str | None, flag("your own model, if the work used one", "FILE.py:CLASS")]
Out = Annotated[str | None, flag("a new folder (default: a dated one under runs/)", "DIR")]
Scheduler = Annotated[str | None, flag("run on the Dask cluster at this address", "ADDRESS")]
Quiet = Annotated[tyro.conf.FlagCreatePairsOff[bool], flag("print only warnings and errors")]


def toml_value(name: str, text: str) -> Any:
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        raise InputError(f"{name} = {text!r}: should be a TOML value.") from None


def given_options(flags: Any) -> dict[str, Any]:
    options = {
        name: value
        for box in vars(flags).values()
        for name, value in vars(box).items()
        if value is not None
    }
    texts = ["device"]
    if names_a_file(options.get("model")):
        options["model"] = load_model(options["model"])
        declared = declared_settings(type(options["model"]))
        texts += [name for name, setting in declared.items() if isinstance(setting.default, str)]
    for name, text in options.items():
        if name in _STRUCTURED:
            if name == "probes" and not text.startswith("["):
                text = f"[{text}]"
            options[name] = toml_value(name, text)
        elif isinstance(text, str) and re.fullmatch(r"-?\d{1,30}", text) and name not in texts:
            options[name] = int(text)
    return options
