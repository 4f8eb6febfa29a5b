"""One safetensors file per agent: its checkpoint while it trains, and its results after."""

import json
import logging
from collections.abc import Callable, Container
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save

from torchtdhl.engines.records import AgentRecord, TrialRow, Weights
from torchtdhl.errors import StorageError
from torchtdhl.settings.parts import stored_name
from torchtdhl.settings.schema import Settings
from torchtdhl.storage.disk import write_atomically, writing

log = logging.getLogger("torchtdhl")
T = TypeVar("T")
_NOTES = ("diverged", "checksum", "sketch", "seconds", "idle_steps")
_DAMAGE = (SafetensorError, OSError, KeyError, ValueError, TypeError)


def row_matrix(rows: list[TrialRow]) -> np.ndarray:
    return np.array(rows, dtype=np.float64).reshape(-1, len(TrialRow._fields))


class AgentFiles:
    def __init__(self, folder: Path, settings: Settings) -> None:
        self._folder = folder / "agents"
        self._stages = [stage.name for stage in settings.stages]
        self._trials = settings.trials_per_agent

    def path(self, agent: int, previous: bool = False) -> Path:
        suffix = ".previous.safetensors" if previous else ".safetensors"
        return self._folder / f"agent-{agent:05d}{suffix}"

    def save(self, record: AgentRecord) -> None:
        """The checkpoint before this one is kept until the agent has finished."""
        tensors = {"trials": row_matrix(record.rows)}
        tensors |= {f"steps/{row}": steps for row, steps in record.steps.items()}
        tensors |= {f"histograms/{key}": values for key, values in record.histograms.items()}
        for name, by_row in record.measures.items():
            tensors[f"measures/{name}"] = np.array(list(by_row.items()), dtype=np.float64)
        for stage, weights in record.weights.items():
            prefix = f"weights/{self._stages.index(stage)}"
            tensors |= {f"{prefix}/{name}": values for name, values in weights.items()}
        notes = json.dumps({name: getattr(record, name) for name in _NOTES})
        previous = self.path(record.agent, previous=True)
        write_atomically(self.path(record.agent), save(tensors, {"agent": notes}), previous)
        if record.diverged or len(record.rows) == self._trials:
            with writing(previous):
                previous.unlink(missing_ok=True)

    def progress(self, agent: int) -> AgentRecord:
        """An agent's record without its steps and weights."""
        return self._read(agent, lambda file: _progress(agent, file))

    def record(self, agent: int) -> AgentRecord:
        def everything(file: Any) -> AgentRecord:
            record = _progress(agent, file)
            record.steps = _steps(file, range(self._trials))
            record.histograms = _named(file, "histograms/")
            stored = {name: _weights(file, index) for index, name in enumerate(self._stages)}
            record.weights = {name: weights for name, weights in stored.items() if weights}
            return record

        return self._read(agent, everything)

    def steps(self, agent: int, rows: Container[int]) -> dict[int, np.ndarray]:
        return self._read(agent, lambda file: _steps(file, rows))

    def weights(self, agent: int, stage: str) -> Weights:
        return self._read(agent, lambda file: _weights(file, self._stages.index(stage)))

    def histograms(self, agent: int) -> dict[str, np.ndarray]:
        return self._read(agent, lambda file: _named(file, "histograms/"))

    def exists(self, agent: int) -> bool:
        return self.path(agent).exists() or self.path(agent, previous=True).exists()

    def set_aside_if_damaged(self, agent: int) -> None:
        """Before a resume: keep a damaged file under another name, so that it can be redone."""
        for path in (self.path(agent), self.path(agent, previous=True)):
            try:
                if path.exists():
                    _open(path, lambda file: _progress(agent, file))
            except StorageError as error:
                copies = len(list(path.parent.glob(f"{path.name}.damaged*")))
                kept = path.with_name(f"{path.name}.damaged{copies or ''}")
                with writing(kept):
                    path.rename(kept)
                log.warning("%s It is kept as %s, and its trials will be redone.", error, kept.name)

    def _read(self, agent: int, take: Callable[[Any], T]) -> T:
        latest, previous = self.path(agent), self.path(agent, previous=True)
        try:
            return _open(latest, take)
        except StorageError as error:
            if not previous.exists():
                raise
            if latest.exists():
                log.warning("%s Using the checkpoint before it.", error)
            return _open(previous, take)


def _open(path: Path, take: Callable[[Any], T]) -> T:
    try:
        with safe_open(path, framework="numpy") as file:
            return take(file)
    except _DAMAGE as error:
        state = f"truncated or damaged ({error})" if path.exists() else "missing"
        raise StorageError(f"{path} is {state}.") from error


def _progress(agent: int, file: Any) -> AgentRecord:
    notes = {"sketch": []} | json.loads(file.metadata()["agent"])
    rows = [TrialRow(*row) for row in file.get_tensor("trials").tolist()]
    measures = {
        name: {int(row): value for row, value in pairs.tolist()}
        for name, pairs in _named(file, "measures/").items()
    }
    return AgentRecord(agent, rows, measures=measures, **{name: notes[name] for name in _NOTES})


def _under(file: Any, prefix: str) -> list[str]:
    return [key.removeprefix(prefix) for key in list(file.keys()) if key.startswith(prefix)]


def _steps(file: Any, wanted: Container[int]) -> dict[int, np.ndarray]:
    # Format 1 kept only probes, under that name.
    keys = {int(row): kind + row for kind in ("probes/", "steps/") for row in _under(file, kind)}
    return {row: file.get_tensor(keys[row]) for row in sorted(keys) if row in wanted}


def _weights(file: Any, stage: int) -> Weights:
    weights = _named(file, f"weights/{stage}/")
    return _ByStoredName({stored_name(name): values for name, values in weights.items()})


class _ByStoredName(dict):
    """Format 3 had "senses.place_cells.centres" for "place_cells.centres", which still works."""

    def __missing__(self, name: str) -> np.ndarray:
        if not isinstance(name, str) or stored_name(name) == name:
            raise KeyError(name)
        return self[stored_name(name)]


def _named(file: Any, prefix: str) -> dict[str, np.ndarray]:
    return {name: file.get_tensor(prefix + name) for name in _under(file, prefix)}
