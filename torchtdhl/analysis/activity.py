"""Run one more probe with a stored agent, and record every module."""

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import nn

from torchtdhl.engines.batched.engine import TorchEngine
from torchtdhl.engines.learner import Learner
from torchtdhl.engines.noise import numpy_noise
from torchtdhl.errors import InputError
from torchtdhl.records import POSITION, TD_ERROR, VALUE, AgentRecord
from torchtdhl.settings.checks import check_settings
from torchtdhl.settings.schema import Settings
from torchtdhl.settings.validation import validated
from torchtdhl.storage.run import Run
from torchtdhl.torch_state import standard_arithmetic
from torchtdhl.world.protocol import Trial


@dataclass(frozen=True)
class Recording:
    """One trial, a row per step. `activity` has each module's output, by its path in the agent."""

    settings: Settings
    trial: Trial
    time: np.ndarray
    position: np.ndarray
    value: np.ndarray
    td_error: np.ndarray
    activity: dict[str, np.ndarray]


@standard_arithmetic()
def record_probe(
    run: Run,
    agent: int = 0,
    cue: int | None = None,
    *,
    stage: str | None = None,
    start: tuple[float, float] | None = None,
    seconds: float | None = None,
    rewarded: bool = False,
    seed: int = 0,
    **modules: nn.Module,
) -> Recording:
    """A trial with plasticity off, from the weights at the end of `stage`. Nothing is stored.

    With `rewarded`, reaching the goal gives the reward and ends the trial. If the run used your
    own modules, pass them again.
    """
    chosen = replace(run.stage(stage), freeze=("actor", "critic"))
    goals = {goal.cue: goal for goal in chosen.goals}
    if cue is not None and cue not in goals:
        raise InputError(f"cue = {cue!r}: the cues of stage {chosen.name!r} are {list(goals)}.")
    goal = chosen.goals[0] if cue is None else goals[cue]
    settings = _probe_settings(run.settings, start, seconds)
    module = run.agent(agent, chosen.name, **modules)
    arena = settings.arena
    trial = Trial(chosen, 0, 1, goal.cue, arena.start_points[0], goal.location(arena), not rewarded)

    outputs: dict[str, list[np.ndarray]] = defaultdict(list)
    for path, part in module.named_modules():
        part.register_forward_hook(partial(_keep_output, outputs, path))
    record = AgentRecord(agent)
    finished = list(
        TorchEngine(settings, module, [Learner(record, [trial])], numpy_noise(seed)).run()
    )
    if not finished:
        raise InputError(f"Agent {agent} has diverged: its activity overflows.")
    steps = finished[0].steps
    return Recording(
        settings,
        trial,
        np.arange(1, len(steps) + 1) * settings.dt,
        steps[:, POSITION],
        steps[:, VALUE],
        steps[:, TD_ERROR],
        {path: np.stack(rows[: len(steps)]) for path, rows in outputs.items()},
    )


def _probe_settings(settings: Settings, start: Any, seconds: float | None) -> Settings:
    changes: dict[str, Any] = {} if seconds is None else {"probe_time": seconds}
    if start is not None:
        changes["arena"] = {**vars(settings.arena), "starts": [tuple(start)]}
    settings = validated(vars(settings) | changes)
    settings = replace(settings, max_time=settings.step_limit(probe=True) * settings.dt)
    check_settings(settings)
    return settings


def _keep_output(outputs: dict[str, list], path: str, _: Any, __: Any, output: Any) -> None:
    if isinstance(output, torch.Tensor):
        outputs[path].append(output[0].numpy().copy())
