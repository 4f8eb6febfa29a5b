"""Decide whether a user's or an edited step compiles, by running its code beside its modules."""

import math
from contextlib import nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtdhl._base.torch_state import GlobalDraws
from torchtdhl.circuit.agent import Agent
from torchtdhl.engines.batched.holding import holding_still
from torchtdhl.engines.fused.whole_step.draws import Draws
from torchtdhl.engines.fused.whole_step.engine import Worker
from torchtdhl.engines.fused.whole_step.guards import only_tensors
from torchtdhl.engines.fused.whole_step.program import UncompilableError
from torchtdhl.engines.fused.whole_step.step import CompiledStep, own_generators
from torchtdhl.engines.learner import Learner
from torchtdhl.engines.noise import numpy_noise
from torchtdhl.engines.records import AgentRecord
from torchtdhl.errors import first_line
from torchtdhl.settings.schema import Settings
from torchtdhl.world.protocol import Trial, draw_session

_STEPS_TO_THE_GOAL, _REWARDED_STEPS, _OTHER_STEPS = 6, 26, 9
_SHARE_OF_CHANGE, _ROUNDING, _STATE_ROUNDING = 1e-3, 4e-6, 1e-5
# Rounding can tip a value over a threshold. That is rare, so it does not happen on every try.
_TRIES, _MOST_WRONG = 3, 1e-3


@torch.no_grad()
def why_not_compiled(settings: Settings, agent: Agent) -> str | None:
    """The agent is a population of one. It is stepped, and so is of no further use."""
    try:
        with GlobalDraws(0):
            _check(settings, agent)
    except UncompilableError as error:
        return f"the step cannot be compiled, as it {error}."
    except Exception as error:
        return f"the step cannot be compiled ({first_line(error)})."
    return None


def _check(settings: Settings, agent: Agent) -> None:
    worker = Worker(settings, agent)
    stage = next((stage for stage in settings.stages if stage.goals), settings.stages[0])
    first, last = (draw_session(settings, 0, each, 1)[-1] for each in (stage, settings.stages[-1]))
    trials = [first._replace(probe=False), first._replace(probe=True), last._replace(probe=False)]
    _begin(worker, trials[0], seed=0)
    step = CompiledStep(worker.simulation, only_tensors(worker.simulation))
    start = [values.clone() for values in step.changing]
    for seed in range(_TRIES):
        for values, naive in zip(step.changing, start, strict=True):
            values.copy_(naive)
        if not (wrong := _first_difference(worker, step, trials, seed)):
            break
    else:
        raise UncompilableError(f"does not give the same {wrong} once it is compiled")
    again = CompiledStep(worker.simulation).recorder
    # As text, NaN equals itself.
    if again.program != step.recorder.program or str(again.numbers) != str(step.recorder.numbers):
        raise UncompilableError("depends on something in Python that changes between trials")


def _begin(worker: Worker, trial: Trial, seed: int) -> Any:
    stream = numpy_noise(seed)(0, trial)
    worker.begin_trial(Learner(AgentRecord(0), [trial]), stream)
    return stream


def _first_difference(
    worker: Worker, step: CompiledStep, trials: list[Trial], seed: int
) -> str | None:
    simulation, world = worker.simulation, worker.simulation.world
    # From naive weights, a mistake in their use would not show.
    for part in (worker.agent.actor, worker.agent.critic):
        if part is not None:
            part.weight.uniform_(-0.05, 0.1).div_(math.sqrt(part.weight.shape[1]))
    noise = np.empty((1, simulation.noise.shape[2]), dtype=np.float32)
    for trial in trials:
        stream = _begin(worker, trial, seed)
        step.begin_trial(seed)
        for count in range(_REWARDED_STEPS if trial is trials[0] else _OTHER_STEPS):
            if count == _STEPS_TO_THE_GOAL and trial.live:
                world.steps.clamp_(min=world.hold_steps + 1)
                world.position[0] = torch.tensor(trial.live[0].position)
                world.goal_radius_squared.fill_(1)
            stream(noise)
            if wrong := _difference_in_a_step(step, noise):
                return wrong
            if step.is_over:
                break
    return None


def _difference_in_a_step(step: CompiledStep, noise: np.ndarray) -> str | None:
    """Both start from the same buffers, so rounding does not add up."""
    simulation = step.simulation
    before, counter = [values.clone() for values in step.changing], step.counter.clone()
    draws = Draws(counter, own_generators(simulation)) if step.draws else nullcontext()
    with holding_still(simulation.held_plastic_buffers()), draws:
        tick = simulation(torch.from_numpy(noise.copy()))
    step.take_new_data_as_new_buffers()
    expected = {entry: entry.get().clone() for entry in step.entries}
    for entry, values, old in zip(step.entries, step.changing, before, strict=True):
        entry.set(values.copy_(old))

    ticks = np.empty((1, tick.shape[1]), dtype=np.float32)
    step.run(noise, ticks)
    # The modules round some results to bfloat16 that the compiled code does not.
    is_coarse = any(memory.dtype == torch.bfloat16 for memory in step.recorder.memories)
    leeway = 100 if is_coarse else 1
    if not _is_close(torch.from_numpy(ticks), tick, 0 * tick, _STATE_ROUNDING, leeway):
        return "move or value"
    for entry, values, old in zip(step.entries, step.changing, before, strict=True):
        floor = 1e-12 if entry.role == "plastic" else _STATE_ROUNDING
        if not _is_close(values, expected[entry], old, floor, leeway):
            return entry.path.removeprefix("agent.")
    return None


def _is_close(found: Tensor, expected: Tensor, before: Tensor, floor: float, leeway: float) -> bool:
    """To a share of the step's change, and to the rounding of the numbers themselves."""
    if torch.equal(found, expected):
        return True
    if not found.is_floating_point():
        return bool((found != expected).float().mean() <= _MOST_WRONG)
    change = (expected - before).abs().nan_to_num(0, 0, 0)
    allowed = _SHARE_OF_CHANGE * (change + change.mean()) + _ROUNDING * before.abs() + floor
    is_close = ((found - expected).abs() <= leeway * allowed) | (
        ~found.isfinite() & ~expected.isfinite()
    )
    return bool((~is_close).float().mean() <= _MOST_WRONG)
