"""A fit's folder: what was asked, the animals, and the fitted settings."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
import tomli_w

from torchtdhl._base.text import for_file_name, from_csv
from torchtdhl.analysis.paths import SessionPath
from torchtdhl.animals.fitting.free import FitCondition, Range, Values, is_module_number
from torchtdhl.animals.fitting.plan import FitPlan
from torchtdhl.errors import InputError
from torchtdhl.options.resolve import PROVENANCE
from torchtdhl.settings.schema import OUTSIDE_THE_EXPERIMENT
from torchtdhl.storage.config import new_provenance, stored_options, stored_settings
from torchtdhl.storage.disk import write_atomically
from torchtdhl.storage.folders import ANIMALS, FIT
from torchtdhl.storage.manifest import reading_manifest, write_manifest
from torchtdhl.storage.run import SUMMARY
from torchtdhl.storage.tables import write_csv
from torchtdhl.usercode.identity import identity

ANIMAL_PATHS = "animal_paths.csv"
SIMULATIONS, BEST, FITTED, REPORT = "simulations.jsonl", "best.toml", "fitted", "report.txt"
CHECKSUMS, _INPUTS = "checksums.json", (FIT, ANIMALS, ANIMAL_PATHS)
_TEXT = (
    *("source", "animal", "group", "stage", "condition", "true_condition"),
    *("setting", "combination", "note", "measure"),
)
# These say how a fit was run, and are no part of the fitted model.
_NOT_IN_BEST = ("tf32", *OUTSIDE_THE_EXPERIMENT)


def write_fit(
    folder: Path,
    plan: FitPlan,
    trials: pd.DataFrame,
    paths: Sequence[SessionPath],
) -> None:
    """A folder that has fit.toml has all that a resume needs. Any other is left empty."""
    try:
        _write_inputs(folder, plan, trials, paths)
    except BaseException:
        for name in _INPUTS:
            (folder / name).unlink(missing_ok=True)
        raise


def check_inputs(folder: Path) -> None:
    """Note the inputs' checksums if there are none yet, and refuse inputs that have changed."""
    path, found = folder / CHECKSUMS, {}
    try:
        for name in _INPUTS:
            # Another system's line ends are no change.
            content = (folder / name).read_bytes().replace(b"\r\n", b"\n")
            found[name] = hashlib.sha256(content).hexdigest() if content.endswith(b"\n") else "cut"
        stored = json.loads(path.read_bytes()) if path.exists() else found
        changed = [name for name in _INPUTS if found[name] == "cut" or found[name] != stored[name]]
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"The fit in {folder} cannot be read: {error}") from None
    if changed:
        raise InputError(
            f"{folder / changed[0]} has been changed or cut since the fit began, so the stored "
            "simulations may not suit it. Restore that file, or start a new fit."
        )
    if not path.exists() and not is_finished(folder):
        write_atomically(path, json.dumps(found, indent=1).encode())


def is_finished(folder: Path) -> bool:
    names = (SUMMARY, BEST, REPORT, "estimates.csv", "distances.csv", "gaps.csv")
    return all((folder / name).is_file() for name in names)


def read_table(folder: Path, name: str) -> pd.DataFrame | None:
    """One of a fit's results. None if the fit has no such table."""
    if not (path := folder / f"{name}.csv").exists():
        return None
    try:
        return _read_csv(path)
    except (OSError, ValueError) as error:
        raise InputError(f"{path} cannot be read ({error}). Delete {REPORT}, and resume.") from None


def _write_inputs(
    folder: Path, plan: FitPlan, trials: pd.DataFrame, paths: Sequence[SessionPath]
) -> None:
    write_csv(folder / ANIMALS, trials)
    rows = [
        (stage, session, number, x, y)
        for number, (stage, session, position) in enumerate(paths)
        for x, y in position.round(4)
    ]
    write_csv(
        folder / ANIMAL_PATHS, pd.DataFrame(rows, columns=["stage", "session", "path", "x", "y"])
    )
    entries = [
        (
            condition,
            {
                "free": [vars(free) for free in condition.ranges],
                "following": condition.following,
                "expansion_ratio": condition.expansion_ratio or 0,
                "default_settings": stored_options(folder, condition.default_settings),
            },
        )
        for condition in plan.conditions
    ]
    about = {name: value for name, value in vars(plan).items() if value is not None}
    del about["conditions"], about["limits_left_out"]
    write_manifest(folder / FIT, entries, about)


def read_plan(folder: Path) -> FitPlan:
    """The conditions lack the user's modules."""
    with reading_manifest(folder / FIT) as (entries, about):
        conditions = tuple(
            FitCondition(
                **vars(condition),
                default_settings=stored_settings(entry["default_settings"], folder),
                ranges=tuple(Range(**free) for free in entry["free"]),
                following=tuple(entry.get("following", ())),
                expansion_ratio=entry.get("expansion_ratio") or None,
            )
            for condition, entry in entries
        )
        return FitPlan(
            conditions,
            tuple(about["measures"]),
            tuple(about["log_measures"]),
            about.get("generations"),
            about["recover"],
        )


def read_animals(folder: Path) -> tuple[pd.DataFrame, list[SessionPath]]:
    try:
        trials, samples = _read_csv(folder / ANIMALS), _read_csv(folder / ANIMAL_PATHS)
        paths = [
            (path["stage"].iloc[0], int(path["session"].iloc[0]), path[["x", "y"]].to_numpy())
            for _, path in samples.groupby("path")
        ]
    except (OSError, ValueError, KeyError) as error:
        raise InputError(f"The animals in {folder} cannot be read: {error}") from None
    return trials, paths


def _read_csv(path: Path) -> pd.DataFrame:
    names = pd.read_csv(path, nrows=0).columns
    # A table with a column for each setting has no other text than these.
    text = names.intersection(("condition", "group") if path.stem == "draws" else _TEXT)
    empty = {name: [""] for name in names.difference(text)}
    kinds: Mapping[Any, Any] = dict.fromkeys(text, str)
    table = pd.read_csv(path, dtype=kinds, keep_default_na=False, na_values=empty)
    return table.assign(**{name: table[name].map(from_csv) for name in text})


def write_fitted_settings(path: Path, condition: FitCondition, values: Values) -> None:
    """A settings file for `train --config`, and a task for `replay`."""
    settings, parts = condition.model_at(values)
    options = stored_options(path.parent, replace(settings, engine="auto"))
    options = {name: value for name, value in options.items() if name not in _NOT_IN_BEST}
    # The fitted values come first, for a reader.
    options = {name: options[name] for name in values if name in options} | options
    provenance = new_provenance(identity(parts) if parts else None)
    if of_modules := {name: value for name, value in values.items() if is_module_number(name)}:
        provenance["fitted_in_modules"] = of_modules
    # Without the time, the same fit gives the same file.
    del provenance["created"]
    write_atomically(path, tomli_w.dumps(options | {PROVENANCE: provenance}).encode())


def file_stem(index: int, name: str) -> str:
    """The number keeps two names apart that would give the same file name."""
    return f"{index + 1}-{for_file_name(name, 40)}"
