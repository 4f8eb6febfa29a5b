"""Feed a compiled trial with noise, a block at a time."""

from collections.abc import Generator
from functools import partial
from typing import Any

import numba
import numpy as np

from torchtdhl.engines.fused.world import Surroundings, starting_state
from torchtdhl.engines.learner import StopTest
from torchtdhl.engines.noise import NoiseStream
from torchtdhl.engines.records import TICK_COLUMNS
from torchtdhl.world.protocol import Trial

# Blocks grow, so that a short trial wastes few draws and a long one makes few calls.
_FIRST_ROWS, _MOST_ROWS = 128, 1024

# Pauses before each block but the first, and returns the ticks of the whole trial.
Blocks = Generator[None, None, np.ndarray]


def in_blocks(
    run_steps: "partial[None]",
    world: Surroundings,
    trial: Trial,
    stream: NoiseStream,
    noise_width: int,
    single_steps: bool = False,
) -> Blocks:
    world, state = world.during(trial), starting_state(trial)
    ticks = np.empty((world.most_ticks(trial), len(TICK_COLUMNS)), dtype=np.float32)
    noise = np.empty((1 if single_steps else _MOST_ROWS, noise_width), dtype=np.float32)
    if single_steps:
        run_steps = _with_types_settled(run_steps, world, state, noise, ticks)
    rows = _FIRST_ROWS
    while True:
        stream(noise[:rows])
        run_steps(world, state, noise[:rows], ticks)
        if state["over"][0]:
            return ticks[: state["ticks"][0]]
        rows = min(rows + _FIRST_ROWS, _MOST_ROWS, 1 + len(ticks) - int(state["ticks"][0]))
        yield


def _with_types_settled(call: "partial[None]", *more_arguments: Any) -> "partial[None]":
    """Numba would work out the arguments' types in every call, which takes a tenth of a step."""
    kernel: Any = call.func
    types = tuple(map(numba.typeof, (*call.args, *more_arguments)))
    return partial(kernel.compile(types), *call.args)


def run_through(blocks: Blocks, stop: StopTest) -> np.ndarray | None:
    """The ticks of a whole trial, or None if it was stopped first."""
    try:
        while not stop():
            next(blocks)
    except StopIteration as end:
        return end.value
    return None
