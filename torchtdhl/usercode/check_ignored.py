"""Find a part, a setting or an edit that the run would take no notice of."""

import difflib
import inspect
from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from types import CodeType

import torch
from torch import nn

from torchtdhl.circuit.agent import Agent
from torchtdhl.circuit.component import Component
from torchtdhl.circuit.place_cells import SpatialCells
from torchtdhl.errors import InputError, warn_once
from torchtdhl.models.build import build_agent
from torchtdhl.models.model import Model, Parts
from torchtdhl.models.user_modules import users_parts
from torchtdhl.settings.parts import PARTS, part_named
from torchtdhl.settings.schema import SETTINGS, Settings
from torchtdhl.settings.validation import suggestion
from torchtdhl.usercode.attributes import plain_attributes
from torchtdhl.usercode.edits.link import (
    class_label,
    defaults_of,
    is_edited,
    linked_defaults,
    why_changed,
)
from torchtdhl.usercode.trial_steps import AGENTS_TRIED


def check_nothing_is_ignored(settings: Settings, parts: Parts, agent: Agent) -> None:
    _check_further_parts_are_used(agent)
    _warn_of_unread_settings(settings, parts, agent)
    _warn_of_misspelt_names(type(agent), ("after_trial", "after_session", "measures"), Agent)
    if "model" in parts:
        _warn_of_misspelt_names(type(parts["model"]), SETTINGS, Model)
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
        if name not in _names_in_methods(type(agent)):
            warn_once(f"{lead}, and no method of {type(agent).__name__} seems to use it.")
    for name in ("place_cells", "cue_cells", "bump"):
        if name in agent._modules and why_changed(agent) is None:
            warn_once(
                f"The step does not use what is assigned to agent.{name}. Pass that part as in "
                f"super().build(context, {name}=...)."
            )


def _names_in_methods(owner: type) -> set[object]:
    # A method that a subclass overrides may still be called, through super().
    members = (getattr(base, name, None) for base in owner.__mro__ for name in vars(base))
    methods = [inspect.unwrap(method) for method in members if callable(method)]
    waiting = [method.__code__ for method in methods if inspect.isfunction(method)]
    names: set[object] = set()
    while waiting:
        code = waiting.pop()
        names.update(code.co_names, (text for text in code.co_consts if isinstance(text, str)))
        waiting += [inner for inner in code.co_consts if isinstance(inner, CodeType)]
    return names


def _warn_of_unread_settings(settings: Settings, parts: Parts, agent: Agent) -> None:
    """A part has not read a setting if it is built just the same with that setting's default."""
    for name, part in users_parts(agent).items():
        beginnings = part_named(name).standard_settings
        if hasattr(part, "membrane"):
            beginnings += ("membrane_",)
        for setting, description in SETTINGS.items():
            if (
                not setting.startswith(beginnings)
                or getattr(settings, setting) == description.default
            ):
                continue
            # A build that fails with the default does read the setting.
            with suppress(Exception):
                usual = replace(settings, **{setting: description.default})
                rebuilt = users_parts(build_agent(usual, range(AGENTS_TRIED), parts))[name]
                if _are_alike(part, rebuilt):
                    warn_once(
                        f"{setting} does not reach your own {name}. Give that part its value."
                    )
        is_given_no_size = (
            isinstance(part, SpatialCells) and "arena_size" not in part._given_arguments
        )
        if is_given_no_size and part.arena_size != settings.arena.size:
            warn_once(
                f"Your own {name} keeps its default arena_size, and not the run's "
                f"{settings.arena.size:g}."
            )


def _are_alike(first: nn.Module, second: nn.Module) -> bool:
    tensors = ([*module.buffers(), *module.parameters()] for module in (first, second))
    return plain_attributes(first) == plain_attributes(second) and all(map(torch.equal, *tensors))


def _warn_of_misspelt_names(owner: type, known: Collection[str], base: type) -> None:
    """Of the attributes that `owner` adds to `base`, if no method of it uses them."""
    used = _names_in_methods(owner) | set(getattr(owner, "__annotations__", ()))
    for name in set(dir(owner)) - set(dir(base)) - set(known) - used:
        if close := difflib.get_close_matches(name, known, n=1, cutoff=0.9):
            warn_once(f"{owner.__name__}.{name} has no effect. Did you mean {close[0]!r}?")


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
