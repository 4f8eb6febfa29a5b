"""Runs from other days or machines, which stand in for conditions of the reproduction."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from torchtdhl.errors import InputError, StorageError
from torchtdhl.options.conditions import Condition, settings_key
from torchtdhl.settings.schema import OUTSIDE_THE_EXPERIMENT, Settings
from torchtdhl.storage.agent_files import AgentFiles
from torchtdhl.storage.config import CONFIG
from torchtdhl.storage.folders import PathLike, as_folder
from torchtdhl.storage.manifest import read_run_condition
from torchtdhl.storage.run import read_summary
from torchtdhl.usercode.check import Stored, check_users_code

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


def stands_for(stored: Condition, wanted: Settings) -> bool:
    """Whether a stored run is the same experiment, with at least as many agents."""
    if stored.stored_identity.get("modules") or stored.settings.agents < wanted.agents:
        return False
    keys = {settings_key(each, OUTSIDE_THE_EXPERIMENT) for each in (stored.settings, wanted)}
    return len(keys) == 1


def _matches_in(folder: Path, conditions: Mapping[str, Settings]) -> list[tuple[str, Path, int]]:
    """The name of the condition, the folder and the number of agents of each usable run."""
    matches = []
    for path in _finished_runs_in(folder):
        stored = read_run_condition(path)
        for name, settings in conditions.items():
            if stands_for(stored, settings):
                check_users_code(stored.settings, {}, Stored(path, stored.stored_identity))
                _check_is_whole(path, stored.settings)
                matches.append((name, path, stored.settings.agents))
    return matches


def _check_is_whole(folder: Path, settings: Settings) -> None:
    """A copy that was cut short can have its summary, and lack some of its agents."""
    files = AgentFiles(folder, settings)
    for agent in range(settings.agents):
        try:
            record = files.progress(agent)
        except StorageError as error:
            raise InputError(f"combine cannot use {folder}, which is not whole: {error}") from None
        if not record.diverged and len(record.rows) < settings.trials_per_agent:
            raise InputError(f"combine cannot use {folder}, as agent {agent} lacks some trials.")


def _finished_runs_in(folder: Path) -> list[Path]:
    """The folder may be a run's, a sweep's or an earlier reproduction's."""
    patterns = (CONFIG, f"*/{CONFIG}", f"{CONDITIONS}/*/{CONFIG}")
    runs = sorted(config.parent for pattern in patterns for config in folder.glob(pattern))
    return [run for run in runs if read_summary(run).get("finished")]
