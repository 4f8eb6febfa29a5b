"""Runs from other days or machines, which stand in for conditions of the reproduction."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from torchtdhl.errors import InputError
from torchtdhl.options.catalogue import as_options
from torchtdhl.settings.schema import OUTSIDE_THE_EXPERIMENT, Settings
from torchtdhl.storage.config import CONFIG, read_config
from torchtdhl.storage.folders import PathLike, as_folder
from torchtdhl.storage.run import read_summary
from torchtdhl.usercode.edits.record import check_same_code, code_record
from torchtdhl.usercode.edits.sample import sample_modules

CONDITIONS = "conditions"


def find_stored_runs(
    folders: PathLike | Sequence[PathLike], conditions: Mapping[str, Settings]
) -> dict[str, Path]:
    """For each condition that has one, the finished run with the most agents.

    Runs are never pooled: a larger run with the same seed already has the smaller run's agents.
    """
    if not isinstance(folders, list | tuple):
        folders = [folders]  # type: ignore[list-item]
    best: dict[str, Path] = {}
    most_agents = dict.fromkeys(conditions, 0)
    for given in folders:
        matches = _matches_in(as_folder(given, "combine"), conditions)
        if not matches:
            raise InputError(
                f"combine = {str(given)!r} has no run that these figures can use. A run must be "
                "finished, have a condition's settings and seed, and have at least as many agents "
                "as --agents or --reduced asks for (by default, the paper's number)."
            )
        for name, path, agents in matches:
            if agents > most_agents[name]:
                best[name], most_agents[name] = path, agents
    return best


def _matches_in(folder: Path, conditions: Mapping[str, Settings]) -> list[tuple[str, Path, int]]:
    """The name of the condition, the folder and the number of agents of each usable run."""
    wanted = {name: _experiment(settings) for name, settings in conditions.items()}
    matches = []
    for path in _finished_runs_in(folder):
        stored, provenance = read_config(path)
        if provenance.get("modules") or stored.has_user_model:
            continue
        experiment = _experiment(stored)
        for name, settings in conditions.items():
            if experiment == wanted[name] and stored.agents >= settings.agents:
                check_same_code(provenance, code_record(sample_modules(stored, {})), path)
                matches.append((name, path, stored.agents))
    return matches


def _finished_runs_in(folder: Path) -> list[Path]:
    """The folder may be a run's, a sweep's or an earlier reproduction's."""
    patterns = (CONFIG, f"*/{CONFIG}", f"{CONDITIONS}/*/{CONFIG}")
    runs = sorted(config.parent for pattern in patterns for config in folder.glob(pattern))
    return [run for run in runs if read_summary(run).get("finished")]


def _experiment(settings: Settings) -> dict[str, Any]:
    # Only the torch engine has the setting tf32.
    options = {"tf32": False} | as_options(settings)
    return {name: value for name, value in options.items() if name not in OUTSIDE_THE_EXPERIMENT}
