"""A manifest lists the conditions of a folder: sweep.toml in a sweep, and fit.toml in a fit.

A run, alone or in a reproduction, has one condition, and its config.toml says the same of that.
"""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import tomli_w

from torchtdhl._base.text import for_file_name
from torchtdhl.errors import InputError
from torchtdhl.options.conditions import Condition
from torchtdhl.options.resolve import PROVENANCE
from torchtdhl.storage.config import (
    as_begun,
    new_provenance,
    read_config,
    read_stored,
    stored_options,
    stored_settings,
)
from torchtdhl.storage.disk import write_atomically
from torchtdhl.storage.folders import SWEEP

Table = dict[str, Any]


def write_manifest(
    path: Path, entries: Iterable[tuple[Condition, Table]], about: Mapping[str, Any] | None = None
) -> None:
    """Each condition comes with what its kind of folder adds to it. `about` is of the whole."""
    listed = [
        {
            "name": condition.name,
            **added,
            "identity": condition.identity(),
            "settings": stored_options(path.parent, condition.settings),
        }
        for condition, added in entries
    ]
    table = {**(about or {}), "conditions": listed, PROVENANCE: new_provenance()}
    write_atomically(path, tomli_w.dumps(table).encode())


@contextmanager
def reading_manifest(path: Path) -> Iterator[tuple[list[tuple[Condition, Table]], Table]]:
    """What `write_manifest` was given. A key that the caller then misses counts as damage too."""
    table, provenance = read_stored(path)
    try:
        entries = []
        for entry in table["conditions"]:
            settings = as_begun(stored_settings(entry["settings"], path.parent), provenance)
            identity = entry.get("identity", {})
            entries.append((Condition(entry["name"], settings, stored_identity=identity), entry))
        yield entries, table
    except (KeyError, TypeError, InputError) as error:
        raise InputError(f"{path} is damaged: {error}") from None


def read_run_condition(folder: Path) -> Condition:
    settings, provenance = read_config(folder)
    return Condition(folder.name, settings, stored_identity=provenance)


def write_sweep(folder: Path, conditions: list[Condition]) -> None:
    write_manifest(folder / SWEEP, [(each, {"swept": each.swept}) for each in conditions])


def read_sweep(folder: Path) -> list[Condition]:
    with reading_manifest(folder / SWEEP) as (entries, _):
        return [
            # Cleaned again, so that a name in a shared file cannot point outside the folder.
            replace(condition, name=for_file_name(condition.name, 100), swept=entry["swept"])
            for condition, entry in entries
        ]
