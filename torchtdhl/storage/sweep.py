"""A sweep folder: sweep.toml, and a run folder per condition."""

from pathlib import Path

import tomli_w

from torchtdhl._base.text import for_file_name
from torchtdhl.errors import InputError
from torchtdhl.options.grid import Condition
from torchtdhl.options.resolve import PROVENANCE
from torchtdhl.storage.config import (
    as_begun,
    new_provenance,
    read_stored,
    stored_options,
    stored_settings,
)
from torchtdhl.storage.disk import write_atomically
from torchtdhl.usercode.identity import identity

SWEEP, RESULTS = "sweep.toml", "results.csv"


def is_sweep(folder: Path) -> bool:
    return (folder / SWEEP).is_file()


def write_conditions(folder: Path, conditions: list[Condition]) -> None:
    listed = [
        {
            "name": condition.name,
            "swept": condition.swept,
            "settings": stored_options(folder, condition.settings),
            **({"identity": identity(condition.parts)} if condition.parts else {}),
        }
        for condition in conditions
    ]
    text = tomli_w.dumps({"conditions": listed, PROVENANCE: new_provenance()})
    write_atomically(folder / SWEEP, text.encode())


def read_conditions(folder: Path) -> list[Condition]:
    table, provenance = read_stored(folder / SWEEP)
    try:
        return [
            # Cleaned again, so that a name in a shared file cannot point outside the folder.
            Condition(
                for_file_name(entry["name"], 100),
                entry["swept"],
                as_begun(stored_settings(entry["settings"], folder), provenance),
                identity=entry.get("identity", {}),
            )
            for entry in table["conditions"]
        ]
    except (KeyError, TypeError, InputError) as error:
        raise InputError(f"{folder / SWEEP} is damaged: {error}") from None
