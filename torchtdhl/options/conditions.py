"""What sweeps, fits and the reproduction compare, and when two of those count as the same."""

import json
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from torchtdhl.models.model import Parts
from torchtdhl.options.catalogue import as_options
from torchtdhl.settings.schema import Settings
from torchtdhl.usercode.check import Stored
from torchtdhl.usercode.edits.record import CODE, CodeRecord, code_record
from torchtdhl.usercode.edits.sample import sample_modules
from torchtdhl.usercode.identity import identity


@dataclass(frozen=True)
class Condition:
    """A model with its settings, and with any code of the user's. A run has one condition."""

    name: str
    settings: Settings
    parts: Parts = field(default_factory=dict)
    # The value of each setting that a sweep varies, where it applies.
    swept: dict[str, Any] = field(default_factory=dict)
    # Code is never stored. A condition that was read from a folder has this in place of `parts`.
    stored_identity: Mapping[str, Any] = field(default_factory=dict)

    @property
    def varied(self) -> Collection[str]:
        """The settings whose values here win over those that a user's model was given."""
        return self.swept

    @cached_property
    def code(self) -> CodeRecord:
        return code_record(sample_modules(self.settings, self.parts), self.parts.get("model"))

    def stored_in(self, folder: object) -> Stored:
        return Stored(folder, self.stored_identity, self.varied)

    def identity(self) -> dict[str, Any]:
        """What a folder stores, to know the user's code and edits by on resuming."""
        return identity(self.parts) | {CODE: self.code}


def settings_key(settings: Settings, but_for: Collection[str] = ()) -> str:
    """Equal for the same settings. Those that do not apply to the run make no difference."""
    # Only the torch engine has the setting tf32.
    options = {"tf32": False} | as_options(settings)
    if settings.rate_maps is not None:
        options["rate_maps"] = settings.rate_maps.digest
    compared = {name: value for name, value in options.items() if name not in but_for}
    return json.dumps([compared, vars(settings.anatomy), settings.has_user_model], sort_keys=True)
