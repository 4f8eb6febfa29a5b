"""What a run needs of memory and disk."""

import math
import os
import shutil
from collections.abc import Iterable
from pathlib import Path

from torchtdhl.circuit.recurrent_weights import list_width
from torchtdhl.engines.batched.simulation import BLOCK_STEPS
from torchtdhl.engines.records import STEP_COLUMNS, TICK_COLUMNS, TrialRow
from torchtdhl.errors import InputError
from torchtdhl.models.build import model_of
from torchtdhl.settings.schema import Settings
from torchtdhl.training.scheduling.resources import usable_memory

# Python with PyTorch, Numba and Matplotlib, before any agent.
PROCESS_BYTES = 600_000_000
# For each unit and cue, what the fused engine keeps of where in the arena the unit can fire.
_PATCH_VALUES = 90


def check_disk(folder: Path, runs: Iterable[Settings]) -> None:
    existing = next(path for path in (folder, *folder.parents) if os.path.exists(path))
    needed, free = sum(map(_stored_bytes, runs)), shutil.disk_usage(existing).free
    if needed > free:
        raise InputError(
            f"The results would take about {_size(needed)}, and {existing} has {_size(free)} free."
        )


def check_memory(settings: Settings) -> None:
    together = min(settings.agents, settings.chunk_size or 1)
    needed = PROCESS_BYTES + bytes_to_run_one(settings) + (together - 1) * agent_bytes(settings)
    needed += 4 * 8 * len(TrialRow._fields) * settings.agents * settings.trials_per_agent
    if needed > (total := usable_memory()):
        raise InputError(
            f"This run needs about {_size(needed)} of memory, and may use {_size(total)}. "
            f"Lower hidden_units ({settings.hidden_units:,}), agents or the length of the task."
        )


def is_sparse(settings: Settings) -> bool:
    return list_width(settings.hidden_units, settings.connection_probability) is not None


def _recurrent_bytes(settings: Settings) -> int:
    if not settings.recurrent:
        return 0
    if width := list_width(settings.hidden_units, settings.connection_probability):
        return 8 * settings.hidden_units * width
    return 4 * settings.hidden_units**2


def shared_bytes(settings: Settings) -> int:
    return _recurrent_bytes(settings) if settings.shared_reservoir else 0


def _weight_bytes(settings: Settings) -> int:
    return 4 * sum(map(math.prod, model_of(settings).stored_shapes(settings).values()))


def _step_bytes(settings: Settings) -> int:
    """Probes, and recorded trials as if each ran to its limit."""
    steps = 0
    for stage in settings.stages:
        in_stage, recorded = settings.in_stage(stage), set(stage.record) - set(stage.probes)
        steps += stage.trials_per_session * (
            len(stage.probes) * in_stage.step_limit(probe=True)
            + len(recorded) * in_stage.step_limit(False)
        )
        steps += len(stage.probe_trials) * in_stage.step_limit(probe=True)
    return 4 * len(STEP_COLUMNS) * steps


def agent_bytes(settings: Settings) -> int:
    """An agent in a batch. Fixed weights count twice, as shrinking the batch copies them."""
    fixed = _recurrent_bytes(settings) - shared_bytes(settings)
    if settings.anatomy.has_input_weights:
        fixed += 4 * settings.inputs * settings.features
    longest = max(settings.in_stage(stage).step_limit(probe=False) for stage in settings.stages)
    activity = 4 * settings.features * (2 * BLOCK_STEPS + 10) + 2 * 4 * len(TICK_COLUMNS) * longest
    activity += model_of(settings).working_copies(settings) * _weight_bytes(settings)
    kept = _weight_bytes(settings) * (2 * len(settings.stages) + 2) + _step_bytes(settings)
    return 2 * fixed + activity + kept


def bytes_to_run_one(settings: Settings) -> int:
    needed = agent_bytes(settings) + 2 * shared_bytes(settings)
    if settings.engine != "torch":
        # The fused engine keeps a plan of the hidden layer for each cue.
        cues = max(len(stage.cues) for stage in settings.stages)
        needed += 4 * (settings.inputs + _PATCH_VALUES) * settings.features * (cues + 6)
    return needed


def _stored_bytes(settings: Settings) -> int:
    rows = 2 * 8 * len(TrialRow._fields) * settings.trials_per_agent
    weights = _weight_bytes(settings) * len(settings.stages)
    return settings.agents * (rows + weights + _step_bytes(settings))


def _size(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e8 else f"{count / 1e6:,.1f} MB"
