"""config.toml: a run's settings, and where it came from."""

import platform
from dataclasses import replace
from datetime import datetime
from importlib import metadata
from pathlib import Path
from typing import Any

import tomli_w

from torchtdhl._base.version import __version__
from torchtdhl.errors import InputError
from torchtdhl.models.declarations import check_setting_name
from torchtdhl.options.catalogue import as_options, settings_from
from torchtdhl.options.resolve import FORMAT_VERSION, PROVENANCE, USER_MODEL, check_format
from torchtdhl.settings.files import read_toml
from torchtdhl.settings.rate_maps import found_beside
from torchtdhl.settings.schema import Settings
from torchtdhl.settings.validation import validated
from torchtdhl.storage.disk import write_atomically

CONFIG = "config.toml"


def new_provenance(modules: dict[str, Any] | None = None) -> dict[str, Any]:
    libraries = {name: metadata.version(name) for name in ("torch", "numpy", "numba")}
    return {
        "format_version": FORMAT_VERSION,
        "created": datetime.now().astimezone().isoformat(timespec="seconds"),
        "versions": {"torchtdhl": __version__, "python": platform.python_version(), **libraries},
        **(modules or {}),
    }


def stored_options(folder: Path, settings: Settings) -> dict[str, Any]:
    """Options for a file in `folder`, which gets its own copy of any rate maps."""
    options, maps = as_options(settings), settings.rate_maps
    if maps is not None:
        write_atomically(folder / maps.stored_name, maps.as_file())
        options["rate_maps"] = maps.stored_name
    if settings.has_user_model:
        options[USER_MODEL] = {
            "anatomy": vars(settings.anatomy),
            "settings": list(settings.model_settings),
        }
    return options


def write_config(folder: Path, settings: Settings, modules: dict[str, Any]) -> None:
    provenance = new_provenance(modules)
    if settings.began_before_format_3:
        # This is a condition of an older sweep, which had not been started.
        provenance["migrated_from"] = 2
    table = stored_options(folder, settings) | {PROVENANCE: provenance}
    write_atomically(folder / CONFIG, tomli_w.dumps(table).encode())


def upgrade_config(folder: Path) -> None:
    """Mark a run as being in today's format, before anything is stored in that format."""
    options, provenance = read_stored(folder / CONFIG)
    if (version := provenance.get("format_version", 1)) < FORMAT_VERSION:
        provenance = {"migrated_from": version} | provenance | {"format_version": FORMAT_VERSION}
        write_atomically(
            folder / CONFIG, tomli_w.dumps(options | {PROVENANCE: provenance}).encode()
        )


def read_stored(path: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    """The contents and the provenance of a TOML file that torchtdhl wrote."""
    table = read_toml(path, max_bytes=200_000_000)
    if PROVENANCE not in table:
        raise InputError(f"{path} is truncated, or torchtdhl did not write it: no [{PROVENANCE}].")
    provenance = table.pop(PROVENANCE)
    check_format(provenance, path)
    return table, provenance


def as_begun(settings: Settings, provenance: dict[str, Any]) -> Settings:
    first_format = provenance.get("migrated_from", provenance.get("format_version", 1))
    return replace(settings, began_before_format_3=first_format in (1, 2))


def stored_settings(options: dict[str, Any], folder: Path = Path()) -> Settings:
    """Stored options are resolved already. Today's limits and presets must not apply to them."""
    # A control run stores no learning rate, as the setting does not apply to it.
    options = {"learning_rate": 0.0, **found_beside(options, folder)}
    if USER_MODEL not in options:
        return settings_from(options)
    described = options.pop(USER_MODEL)
    try:
        anatomy = described["anatomy"]
        model_settings = {name: options.pop(name, None) for name in described["settings"]}
    except (KeyError, TypeError):
        raise InputError(f"[{USER_MODEL}] should have an anatomy and a list of settings.") from None
    for name in model_settings:
        check_setting_name(name, f"[{USER_MODEL}] {name}")
    return validated(
        options | {"anatomy": anatomy, "has_user_model": True, "model_settings": model_settings},
        stage_settings=model_settings,
    )


def read_config(folder: Path) -> tuple[Settings, dict[str, Any]]:
    if not (folder / CONFIG).is_file():
        raise InputError(f"{folder} is not a run folder: it has no {CONFIG}.")
    options, provenance = read_stored(folder / CONFIG)
    try:
        return as_begun(stored_settings(options, folder), provenance), provenance
    except InputError as error:
        raise InputError(f"{folder / CONFIG}: {error}") from None
