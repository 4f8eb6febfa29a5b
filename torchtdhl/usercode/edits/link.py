"""The link between the kernels and the source that they stand in for.

`linked_sources.toml` has the fingerprint that each class had when the engines were last found to
agree, and the defaults that it had. `make link-kernels` renews it.
"""

import inspect
import tomllib
from collections.abc import Callable, Iterator
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any, TypeVar

from torch import nn
from torch.nn.modules import module as torch_modules

from torchtdhl.circuit.agent import Agent
from torchtdhl.circuit.rules import ThreeFactorRule, TwoFactorRule
from torchtdhl.models.silencing import Silencing
from torchtdhl.usercode.edits.fingerprint import fingerprint
from torchtdhl.usercode.edits.sources import SOURCES_AT_IMPORT, is_tracked

LINK_FILE = Path(__file__).with_name("linked_sources.toml")
_BETWEEN_TRIALS = ("after_trial", "after_session", "measures")
Kernel = TypeVar("Kernel", bound=Callable[..., Any])


@cache
def linked_fingerprints() -> dict[str, str]:
    return tomllib.loads(LINK_FILE.read_text(encoding="utf-8"))["fingerprints"]


def linked_defaults() -> dict[str, dict[str, str]]:
    return tomllib.loads(LINK_FILE.read_text(encoding="utf-8"))["defaults"]


def current_fingerprints() -> dict[str, str]:
    """Of every class in the tracked files."""
    return {class_label(kind): fingerprint(kind) for kind in _tracked_classes()}


def _tracked_classes() -> Iterator[type]:
    for path in SOURCES_AT_IMPORT:
        module = import_module(f"torchtdhl.{path.parent.name}.{path.stem}")
        for value in vars(module).values():
            if isinstance(value, type) and value.__module__ == module.__name__:
                yield value


def current_defaults() -> dict[str, dict[str, str]]:
    """The defaults of each tracked class's arguments."""
    return {
        class_label(kind): defaults_of(kind) for kind in _tracked_classes() if defaults_of(kind)
    }


def defaults_of(kind: type) -> dict[str, str]:
    if not issubclass(kind, nn.Module):
        return {}
    arguments = inspect.signature(kind.__init__).parameters.values()
    return {a.name: repr(a.default) for a in arguments if isinstance(a.default, int | float | str)}


def edited_classes() -> list[str]:
    current, linked = current_fingerprints(), linked_fingerprints()
    return [label for label in current if current[label] != linked.get(label)]


def class_label(kind: type) -> str:
    """Such as "TDError in circuit/td_error.py"."""
    if not is_tracked(kind.__module__):
        return kind.__name__
    path = kind.__module__.removeprefix("torchtdhl.").replace(".", "/")
    return f"{kind.__name__} in {path}.py"


def is_edited(kind: type) -> bool:
    """Whether a class of the tracked files is new or changed, in its file or by a script."""
    if not is_tracked(kind.__module__):
        return False
    return fingerprint(kind) != linked_fingerprints().get(class_label(kind))


def has_hooks(module: nn.Module) -> bool:
    return bool(module._forward_hooks or module._forward_pre_hooks or global_hooks())


def has_users_hooks(module: nn.Module) -> bool:
    """The hook that silences a part is the package's."""
    hooks = [*module._forward_hooks.values(), *module._forward_pre_hooks.values(), *global_hooks()]
    return not all(isinstance(hook, Silencing) for hook in hooks)


def global_hooks() -> list[Callable[..., Any]]:
    """The forward hooks that PyTorch calls for every module."""
    before, after = torch_modules._global_forward_pre_hooks, torch_modules._global_forward_hooks
    return [*before.values(), *after.values()]


def replaced_methods(module: nn.Module) -> list[str]:
    """Those that were replaced in this one instance."""
    return [name for name in vars(module) if callable(getattr(type(module), name, None))]


def why_changed(module: nn.Module) -> str | None:
    """Why a module may not compute what the linked source does. Its submodules do not count."""
    label = class_label(type(module))
    if not is_tracked(type(module).__module__):
        return f"{label} is your own module"
    if is_edited(type(module)):
        return f"{label} is edited"
    if methods := replaced_methods(module):
        return f"{label} has another {methods[0]} than its class"
    if has_hooks(module):
        return f"{label} has a forward hook"
    return None


def methods_between_trials(agent: Agent) -> list[str]:
    """Those of the three that may do something."""
    if is_edited(Agent):
        return list(_BETWEEN_TRIALS)
    return [
        name
        for name in _BETWEEN_TRIALS
        if name in vars(agent) or getattr(type(agent), name) is not getattr(Agent, name)
    ]


def why_step_changed(agent: Agent) -> str | None:
    """`why_changed`, but a subclass may add methods, and those that are called between trials."""
    if type(agent) is Agent or is_tracked(type(agent).__module__):
        return why_changed(agent)
    label, kinds = class_label(type(agent)), type(agent).__mro__
    if next(kind for kind in kinds if is_tracked(kind.__module__)) is not Agent:
        return why_changed(agent)
    if is_edited(Agent):
        return f"{class_label(Agent)} is edited"
    for kind in kinds:
        if kind in Agent.__mro__:
            continue
        for name, value in vars(kind).items():
            is_pythons = name.startswith("__") and not callable(value)
            is_step = hasattr(Agent, name) or name in Agent.__annotations__ or name in vars(agent)
            is_step = is_step or name in agent._modules
            if is_step and not is_pythons and name not in (*_BETWEEN_TRIALS, "__init__"):
                return f"{label} has its own {name}"
    if methods := replaced_methods(agent):
        return f"{label} has another {methods[0]} than its class"
    return f"{label} has a forward hook" if has_hooks(agent) else None


def first_change(root: nn.Module) -> str | None:
    """`why_changed`, for a module and all that it holds."""
    for module in root.modules():
        if change := why_changed(module):
            return change
    return None


def is_papers_rule(rule: nn.Module | None) -> bool:
    """Its change is then known to be proportional to the third factor and to the rates."""
    return isinstance(rule, TwoFactorRule | ThreeFactorRule) and why_changed(rule) is None


class StandIns:
    """A decorator by which each of an engine's kernels names the modules that it stands in for."""

    def __init__(self) -> None:
        self.classes: set[type] = set()

    def __call__(self, *classes: type[nn.Module]) -> Callable[[Kernel], Kernel]:
        self.classes.update(classes)
        return lambda kernel: kernel

    def why_not_for(self, module: nn.Module) -> str | None:
        """Why no kernel may stand in for this module, if none may."""
        if change := why_changed(module):
            return change
        if type(module) not in self.classes:
            return f"{class_label(type(module))} has no kernel"
        return None
