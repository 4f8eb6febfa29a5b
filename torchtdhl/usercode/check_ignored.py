"""Find a part, a setting or an edit that the run would take no notice of."""

import inspect
from types import CodeType

from torchtdhl.circuit.agent import Agent
from torchtdhl.circuit.component import Component
from torchtdhl.errors import InputError, warn_once
from torchtdhl.models.model import Parts
from torchtdhl.models.user_modules import users_parts
from torchtdhl.settings.parts import PARTS, part_named
from torchtdhl.settings.schema import SETTINGS, Settings
from torchtdhl.settings.validation import suggestion
from torchtdhl.usercode.edits.link import (
    class_label,
    defaults_of,
    is_edited,
    linked_defaults,
    why_changed,
)


def check_nothing_is_ignored(settings: Settings, parts: Parts, agent: Agent) -> None:
    _check_further_parts_are_used(agent)
    _warn_of_unread_settings(settings, parts)
    _check_edited_defaults(agent)


def _check_further_parts_are_used(agent: Agent) -> None:
    """A misspelt keyword would otherwise pass for a part of the user's."""
    for name in sorted(users_parts(agent).keys() - PARTS.keys()):
        lead = f"{name} is no part of the standard agent"
        if why_changed(agent) is None:
            raise InputError(
                f"{lead}, whose step would never call it. {suggestion(name, PARTS)} A further part "
                "needs an agent_class of your own that uses it."
            )
        if name not in _names_in_methods(agent):
            warn_once(f"{lead}, and no method of {type(agent).__name__} seems to use it.")
    for name in ("place_cells", "cue_cells", "bump"):
        if name in agent._modules and why_changed(agent) is None:
            warn_once(
                f"The step does not use what is assigned to agent.{name}. Pass that part as in "
                f"super().build(context, {name}=...)."
            )


def _names_in_methods(agent: Agent) -> set[object]:
    methods = [inspect.unwrap(method) for _, method in inspect.getmembers(type(agent), callable)]
    waiting = [method.__code__ for method in methods if inspect.isfunction(method)]
    names: set[object] = set()
    while waiting:
        code = waiting.pop()
        names.update(code.co_names, (text for text in code.co_consts if isinstance(text, str)))
        waiting += [inner for inner in code.co_consts if isinstance(inner, CodeType)]
    return names


def _warn_of_unread_settings(settings: Settings, parts: Parts) -> None:
    for name, part in parts.items():
        # A part's `build` is given the settings, and may read any of them.
        if name == "model" or any(hasattr(module, "build") for module in part.modules()):
            continue
        _warn_of_unlike_numbers(settings, name, part)
        for setting, description in SETTINGS.items():
            is_standard = setting.startswith(part_named(name).standard_settings)
            if is_standard and getattr(settings, setting) != description.default:
                warn_once(f"{setting} does not reach your own {name}. Give that part its value.")


def _warn_of_unlike_numbers(settings: Settings, name: str, part: object) -> None:
    """The standard part would have taken these from settings that other parts share."""
    of_run = {"arena_size": settings.arena.size}
    if name != "td_error":
        of_run["time_constant"] = settings.membrane_time_constant
    if isinstance(part, Component):
        for argument, value in of_run.items():
            if argument not in part._given_arguments and part._shown.get(argument, value) != value:
                warn_once(
                    f"Your own {name} keeps its default {argument}, and not the run's {value:g}."
                )


def _check_edited_defaults(agent: Agent) -> None:
    """A run passes its settings to the modules, so their defaults are those of the settings."""
    for module in agent.modules():
        if not isinstance(module, Component) or not is_edited(type(module)):
            continue
        label = class_label(type(module))
        linked = linked_defaults().get(label, {})
        for name, default in defaults_of(type(module)).items():
            value = repr(module._shown.get(name))
            if name in module._given_arguments and default != value == linked.get(name):
                raise InputError(
                    f"The default of {name} in {label} is edited to {default}, but a run passes "
                    f"that module its own {value}. Undo the edit, and give the setting instead, or "
                    "change its default in torchtdhl/settings/."
                )
