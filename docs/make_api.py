"""Write api.md from the public names' signatures and docstrings: `make api`."""

import dataclasses
import inspect
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import Any

PAGE = Path(__file__).with_name("api.md")
MODULES = ("", ".circuit", ".analysis", ".plots", ".examples")
INTRODUCTION = """\
# API

Every public name. `make api` writes this page from the docstrings. The keywords that `**settings`
stands for are in [settings](settings.md)."""


def call(name: str, function: Any) -> str:
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name != "self"
    ]
    return f"`{name}{inspect.Signature(parameters)}`"


def members(kind: type) -> Iterator[str]:
    ours = [base for base in kind.__mro__ if base.__module__.startswith("torchtdhl")]
    if kind.__name__ != "PopulationModule":
        ours = [base for base in ours if base.__name__ != "PopulationModule"]
    for name in dict.fromkeys(name for base in ours for name in vars(base)):
        member = inspect.getattr_static(kind, name)
        if name.startswith("_") or (not isinstance(member, property) and not callable(member)):
            continue
        if member.__doc__:
            heading = f"`{name}`" if isinstance(member, property) else call(name, member)
            yield f"- {heading}: {' '.join(inspect.cleandoc(member.__doc__).split())}"


def entry(name: str, thing: Any) -> Iterator[str]:
    yield f"### {name}"
    is_class = inspect.isclass(thing)
    if dataclasses.is_dataclass(thing):
        yield "Fields: " + ", ".join(f"`{field.name}`" for field in dataclasses.fields(thing))
    elif not (is_class and issubclass(thing, BaseException)):
        yield call(name, thing.__init__ if is_class else thing)
    yield inspect.cleandoc(thing.__doc__)
    if is_class and (listed := "\n".join(members(thing))):
        yield listed


def page() -> str:
    blocks = [INTRODUCTION]
    for module in (import_module(f"torchtdhl{suffix}") for suffix in MODULES):
        blocks.append(f"## {module.__name__}")
        for name in module.__all__:
            if callable(thing := getattr(module, name)):
                blocks += entry(name, thing)
    return "\n\n".join(blocks) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
