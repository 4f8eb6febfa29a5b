"""Run one more probe with a stored agent, and record every module."""

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import nn

from torchtdhl._base.torch_state import standard_arithmetic
from torchtdhl.engines.learner import Learner
from torchtdhl.engines.make import make_engine
from torchtdhl.engines.noise import numpy_noise
from torchtdhl.engines.records import (
    POSITION,
    TD_ERROR,
    VALUE,
    AgentRecord,
    with_lacking_measures_empty,
)
from torchtdhl.errors import InputError
from torchtdhl.models.build import model_of
from torchtdhl.options.checks import check_settings
from torchtdhl.settings.parts import ALL_PATHWAYS
from torchtdhl.settings.schema import Settings
from torchtdhl.settings.task import Stage
from torchtdhl.settings.validation import with_changes
from torchtdhl.storage.run import Run
from torchtdhl.world.protocol import Trial, draw_session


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
    """Run one more trial with plasticity off, and keep every module's output.

    The trial is not added to the run.

    Args:
        run: A run, from `train` or `load`.
        agent: The agent's index, from 0.
        cue: The cue to show. By default it is the stage's first.
        stage: The stage whose final weights, arena and goals to use. By default it is the last.
        start: The start point (x, y), in metres. By default it is the arena's first.
        seconds: The length of the trial, or its time limit if it is `rewarded`. By default it is
            the run's.
        rewarded: Whether reaching the goal gives the reward and ends the trial.
        seed: The seed of the trial's noise.
        **modules: Your own modules or `model`, if the run was trained with any.

    Returns:
        A recording with a row for each step. It has `time` [steps] in seconds, `position` [steps,
        2] in metres, `value` [steps], and `td_error` [steps] per second. Its `activity` is a dict
        of each module's output [steps, units], by the module's path in the agent.

    Example:
        >>> run = torchtdhl.train("1pa", agents=2, quiet=True)
        >>> recording = analysis.record_probe(run, agent=1, seconds=2)
        >>> recording.activity["actor"].shape
        (20, 40)
    """
    chosen = run.stage(stage)
    if cue is not None and cue not in chosen.cues:
        raise InputError(f"cue = {cue!r}: the cues of stage {chosen.name!r} are {chosen.cues}.")
    settings = _probe_settings(run.settings, chosen, start, seconds)
    module = run.agent(agent, chosen.name, **modules)
    (chosen,) = (candidate for candidate in settings.stages if candidate.name == chosen.name)
    last = draw_session(settings, agent, chosen, chosen.sessions)[0]
    first_start = last.settings.arena.start_points[0]
    trial = last._replace(
        session=0, cue=cue or chosen.cues[0], start=first_start, probe=not rewarded
    )

    outputs: dict[str, list[np.ndarray]] = defaultdict(list)
    for path, part in module.named_modules():
        part.register_forward_hook(partial(_keep_output, outputs, path))
    learners, on_modules = [Learner(AgentRecord(agent), [trial])], replace(settings, engine="torch")
    finished = list(make_engine(on_modules, learners, agent=module, noise=numpy_noise(seed)).run())
    if not finished:
        raise InputError(f"Agent {agent} has diverged: its activity overflows.")
    steps = with_lacking_measures_empty(finished[0].steps, settings)
    return Recording(
        trial.settings,
        trial,
        np.arange(1, len(steps) + 1) * settings.dt,
        steps[:, POSITION],
        steps[:, VALUE],
        steps[:, TD_ERROR],
        {path: np.stack(rows[: len(steps)]) for path, rows in outputs.items()},
    )


def _probe_settings(
    settings: Settings, stage: Stage, start: Any, seconds: float | None
) -> Settings:
    """A rewarded trial has a probe's length too, and no guide."""
    seconds = settings.in_stage(stage).probe_time if seconds is None else seconds
    length = with_changes(settings, {"probe_time": seconds})
    times: dict[str, Any] = {
        "probe_time": length.probe_time,
        "max_time": length.step_limit(True) * settings.dt,
    }
    changes = {
        "settings": replace(stage.settings, **times),
        "freeze": [ALL_PATHWAYS] if settings.anatomy.pathways else [],
        "guide": False,
    }
    if start is not None:
        changes["starts"] = [tuple(start)]
    stages = [vars(other) | changes if other is stage else other for other in settings.stages]
    settings = with_changes(settings, times | {"stages": stages})
    check_settings(settings, model_of(settings))
    return settings


def _keep_output(outputs: dict[str, list], path: str, _: Any, __: Any, output: Any) -> None:
    if isinstance(output, torch.Tensor):
        outputs[path].append(output[0].numpy().copy())
