"""Kernels for the arena and the course of a trial."""

import math
from typing import Any, NamedTuple

import numpy as np

from torchtdhl.engines.fused.compile import kernel
from torchtdhl.world.protocol import Trial
from torchtdhl.world.world import World

# One agent's row of `World`, and how far the loop has come.
TRIAL_STATE = np.dtype(
    [(name, np.float32) for name in ("x", "y", "goal_x", "goal_y", "reward")]
    + [(name, np.int32) for name in ("cue", "limit", "steps", "reward_steps", "ticks")]
    + [(name, np.bool_) for name in ("probe", "running", "begun", "over")],
    align=True,
)


class Surroundings(NamedTuple):
    half_size: np.float32
    circular: bool
    bounce: np.float32
    obstacles: np.ndarray
    walls: np.ndarray
    goal_radius_squared: np.float32
    transient_cue: bool
    hold_steps: int
    reward_course: np.ndarray


def surroundings_of(world: World) -> Surroundings:
    arena = world.arena
    return Surroundings(
        np.float32(arena.half_size),
        arena.circular,
        np.float32(arena.bounce),
        arena.obstacles.numpy(),
        arena.walls.numpy().reshape(-1, 4),
        np.float32(world.goal_radius**2),
        world.transient_cue,
        world.hold_steps,
        world.reward_course.numpy(),
    )


def starting_state(trial: Trial, limit: int) -> np.ndarray:
    flags = (trial.probe, True, False, False)
    row = (*trial.start, *trial.goal, 0, trial.cue, limit, 0, 0, 0, *flags)
    return np.array([row], dtype=TRIAL_STATE)


@kernel
def _within_square(world: Surroundings, x: Any, y: Any, to_x: Any, to_y: Any) -> Any:
    half = world.half_size
    if abs(to_x) < half and abs(to_y) < half:
        return to_x, to_y
    if to_x <= -half or to_y <= -half:
        x = x + world.bounce if to_x <= -half else x
        y = y + world.bounce if to_y <= -half else y
    else:
        x = x - world.bounce if to_x >= half else x
        y = y - world.bounce if to_y >= half else y
    return min(max(x, -half), half), min(max(y, -half), half)


@kernel
def _within_circle(world: Surroundings, x: Any, y: Any, to_x: Any, to_y: Any) -> Any:
    if math.sqrt(to_x * to_x + to_y * to_y) < world.half_size:
        return to_x, to_y
    radius: Any = max(math.sqrt(x * x + y * y), world.bounce + np.float32(1e-12))
    shrink = np.float32(1) - world.bounce / radius
    return x * shrink, y * shrink


@kernel
def _touches(wall: np.ndarray, x: float, y: float, to_x: float, to_y: float) -> bool:
    ax, ay, bx, by = wall[0], wall[1], wall[2], wall[3]
    if min(x, to_x) > max(ax, bx) or min(ax, bx) > max(x, to_x):
        return False
    if min(y, to_y) > max(ay, by) or min(ay, by) > max(y, to_y):
        return False
    start_side = (bx - ax) * (y - ay) - (by - ay) * (x - ax)
    end_side = (bx - ax) * (to_y - ay) - (by - ay) * (to_x - ax)
    a_side = (to_x - x) * (ay - y) - (to_y - y) * (ax - x)
    b_side = (to_x - x) * (by - y) - (to_y - y) * (bx - x)
    return start_side * end_side <= 0 and a_side * b_side <= 0


@kernel
def move(world: Surroundings, x: Any, y: Any, move_x: Any, move_y: Any) -> Any:
    """`Arena.forward`."""
    if world.circular:
        to_x, to_y = _within_circle(world, x, y, x + move_x, y + move_y)
    else:
        to_x, to_y = _within_square(world, x, y, x + move_x, y + move_y)
    for disc in world.obstacles:
        if math.sqrt((to_x - disc[0]) ** 2 + (to_y - disc[1]) ** 2) < disc[2]:
            return x, y
    for wall in world.walls:
        if _touches(wall, np.float64(x), np.float64(y), np.float64(to_x), np.float64(to_y)):
            return x, y
    return to_x, to_y


@kernel
def observe(world: Surroundings, trial: Any) -> Any:
    """`World.observe`: whether place cells are on, and the cue shown."""
    if not world.transient_cue:
        return True, trial.cue
    in_start_box = trial.steps <= world.hold_steps
    return not in_start_box, trial.cue if in_start_box or trial.reward_steps == 1 else 0


@kernel
def step_world(world: Surroundings, trial: Any, move_x: Any, move_y: Any) -> None:
    """`World.forward`."""
    if not trial.running:
        return
    trial.steps += 1
    if trial.reward_steps:
        trial.reward_steps += 1
    elif trial.steps > world.hold_steps:
        trial.x, trial.y = move(world, trial.x, trial.y, move_x, move_y)
        east, north = trial.x - trial.goal_x, trial.y - trial.goal_y
        if east * east + north * north < world.goal_radius_squared and not trial.probe:
            trial.reward_steps = 1
    trial.reward = world.reward_course[trial.reward_steps]
    trial.running = trial.reward_steps < len(world.reward_course) - 1 and trial.steps < trial.limit


@kernel
def write_tick(
    tick: np.ndarray, trial: Any, move_x: float, move_y: float, value: float, td_error: float
) -> None:
    """Fill a row of STEP_COLUMNS."""
    tick[0], tick[1], tick[2], tick[3] = trial.x, trial.y, move_x, move_y
    tick[4], tick[5], tick[6] = value, td_error, trial.reward
    trial.ticks += 1
