"""How a setting is described: its default, its meaning and the runs that it applies to."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple


class Scope(NamedTuple):
    """When a setting applies, in words and as a test of a run's settings."""

    needs: str
    holds: Callable[[Any], bool]


ALWAYS = Scope("", lambda settings: True)


class Description(NamedTuple):
    annotation: Any
    default: Any
    meaning: str = ""
    scope: Scope = ALWAYS
    # In words, a default that follows from other settings.
    usually: str = ""


def setting(default: Any, meaning: str, scope: Scope = ALWAYS, *, usually: str = "") -> Any:
    """Declare a setting, in `Settings` or in a model."""
    notes = {"meaning": meaning, "scope": scope, "usually": usually}
    return dataclasses.field(default=default, metadata=notes)
