"""Kernels for the arena and the course of a trial."""

import math
from typing import Any, NamedTuple

import numpy as np

from torchtdhl.engines.fused.compile import kernel, stands_in_for
from torchtdhl.settings.geometry import discs, wall_segments
from torchtdhl.settings.schema import Settings
from torchtdhl.world.arena import Arena, bounces, limits
from torchtdhl.world.protocol import Trial
from torchtdhl.world.reward import reward_course
from torchtdhl.world.world import World

# One agent's row of `World`, and how far the loop has come.
TRIAL_STATE = np.dtype(
    [("amount", np.float64)]
    + [(name, np.float32) for name in ("x", "y", "reward")]
    + [(name, np.int32) for name in ("cue", "limit", "guide_to")]
    + [(name, np.int32) for name in ("steps", "reward_steps", "reached", "ticks")]
    + [(name, np.bool_) for name in ("running", "begun", "over")],
    align=True,
)


class Barriers(NamedTuple):
    obstacles: np.ndarray
    walls: np.ndarray


class Surroundings(NamedTuple):
    """The constants of a stage, and the live goals of a trial as in `World`."""

    half_size: np.float32
    longest_move: np.float32
    circular: bool
    bounce: np.float32
    corner_bounce: np.float32
    barriers: Barriers | None
    whole_move: bool
    goal_radius_squared: np.float32
    transient_cue: bool
    hold_steps: int
    reward_course: np.ndarray
    goals: np.ndarray
    led: np.ndarray = np.zeros((0, 4), dtype=np.float32)

    def during(self, trial: Trial) -> "Surroundings":
        goals = [(*target.position, target.reward) for target in trial.live]
        led = self.led if trial.led is None else trial.led
        return self._replace(goals=np.array(goals, dtype=np.float64).reshape(-1, 3), led=led)

    def most_ticks(self, trial: Trial) -> int:
        """The backward scheme takes one more than the trial has steps."""
        if len(self.led):
            return 1 + len(self.led)
        if trial.stage.guide:
            return 1 + trial.limit + len(self.reward_course)
        return 1 + trial.limit


def surroundings_of(settings: Settings) -> Surroundings:
    """`settings` are those in the stage."""
    arena, (half_size, longest_move) = settings.arena, limits(settings)
    bounce, corner_bounce = bounces(settings)
    barriers = Barriers(discs(settings), wall_segments(arena).reshape(-1, 4))
    return Surroundings(
        np.float32(half_size),
        np.float32(longest_move),
        arena.shape == "circle",
        np.float32(bounce),
        np.float32(corner_bounce),
        barriers if len(barriers.obstacles) or len(barriers.walls) else None,
        settings.whole_move,
        np.float32(settings.goal_radius**2),
        settings.transient_cue,
        settings.hold_steps,
        reward_course(settings),
        np.zeros((0, 3)),
    )


def starting_state(trial: Trial) -> np.ndarray:
    state = np.zeros(1, dtype=TRIAL_STATE)
    state["x"], state["y"] = trial.start
    state["cue"], state["limit"], state["guide_to"] = trial.cue, trial.limit, trial.guide_to
    state["running"] = True
    return state


@kernel
def _within_square(world: Surroundings, x: Any, y: Any, to_x: Any, to_y: Any) -> Any:
    half = world.half_size
    if abs(to_x) < half and abs(to_y) < half:
        return to_x, to_y
    if to_x <= -half or to_y <= -half:
        bounce = world.corner_bounce if to_x <= -half and to_y <= -half else world.bounce
        x = x + bounce if to_x <= -half else x
        y = y + bounce if to_y <= -half else y
    else:
        bounce = world.corner_bounce if to_x >= half and to_y >= half else world.bounce
        x = x - bounce if to_x >= half else x
        y = y - bounce if to_y >= half else y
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
def _closest_approach(x: Any, y: Any, to_x: Any, to_y: Any, point_x: Any, point_y: Any) -> Any:
    east, north = to_x - x, to_y - y
    length_squared = max(east * east + north * north, np.float32(1e-30))
    share = ((point_x - x) * east + (point_y - y) * north) / length_squared
    if share >= 1:
        return to_x, to_y, np.float32(1)
    share = max(share, np.float32(0))
    return x + share * east, y + share * north, share


@kernel
def _blocks(barriers: Barriers | None, x: Any, y: Any, to_x: Any, to_y: Any, whole: bool) -> bool:
    """`Arena.blocks`."""
    if barriers is None:
        return False
    line = np.float64(x), np.float64(y), np.float64(to_x), np.float64(to_y)
    for disc in barriers.obstacles:
        near_x, near_y = line[2], line[3]
        if whole:
            near_x, near_y, _ = _closest_approach(*line, disc[0], disc[1])
        if math.sqrt((near_x - disc[0]) ** 2 + (near_y - disc[1]) ** 2) < disc[2]:
            return True
    for wall in barriers.walls:  # noqa: SIM110 (Numba has no generators here)
        if _touches(wall, *line):
            return True
    return False


@stands_in_for(Arena)
@kernel
def move(world: Surroundings, x: Any, y: Any, move_x: Any, move_y: Any) -> Any:
    length: Any = math.sqrt(move_x * move_x + move_y * move_y)
    if length > world.longest_move:
        shrink = world.longest_move / length
        move_x, move_y = move_x * shrink, move_y * shrink
    if world.circular:
        to_x, to_y = _within_circle(world, x, y, x + move_x, y + move_y)
    else:
        to_x, to_y = _within_square(world, x, y, x + move_x, y + move_y)
    return (x, y) if _blocks(world.barriers, x, y, to_x, to_y, world.whole_move) else (to_x, to_y)


@kernel
def _first_goal(world: Surroundings, x: Any, y: Any, to_x: Any, to_y: Any) -> Any:
    """`World._first_goal`: where the move stops, and the goal reached, from 1, or 0."""
    stop_x, stop_y, reached, earliest = to_x, to_y, 0, np.float32(2)
    for index in range(len(world.goals)):
        goal_x, goal_y = np.float32(world.goals[index, 0]), np.float32(world.goals[index, 1])
        near_x, near_y, share = to_x, to_y, np.float32(1)
        if world.whole_move:
            near_x, near_y, share = _closest_approach(x, y, to_x, to_y, goal_x, goal_y)
        east, north = near_x - goal_x, near_y - goal_y
        if (
            east * east + north * north < world.goal_radius_squared
            and share < earliest
            and not _blocks(world.barriers, near_x, near_y, goal_x, goal_y, np.bool_(True))
        ):
            stop_x, stop_y, reached, earliest = near_x, near_y, index + 1, share
    return stop_x, stop_y, reached


@kernel
def observe(world: Surroundings, trial: Any) -> Any:
    """`World.observe`: whether place cells are on, and the cue shown."""
    if not world.transient_cue:
        return True, trial.cue
    in_start_box = trial.steps <= world.hold_steps
    return not in_start_box, trial.cue if in_start_box or trial.reward_steps == 1 else 0


@kernel
def just_carried(trial: Any) -> bool:
    return trial.reached < 0 and trial.reward_steps == 1


@stands_in_for(World)
@kernel
def step_world(world: Surroundings, trial: Any, move_x: Any, move_y: Any) -> None:
    if not trial.running:
        return
    trial.steps += 1
    if len(world.led):
        given = world.led[trial.steps - 1]
        trial.x, trial.y, trial.reward, trial.reached = given[0], given[1], given[2], int(given[3])
        trial.reward_steps += trial.reached != 0
        trial.running = trial.steps < len(world.led)
        return
    if not trial.reached and trial.steps > world.hold_steps:
        to_x, to_y = move(world, trial.x, trial.y, move_x, move_y)
        trial.x, trial.y, trial.reached = _first_goal(world, trial.x, trial.y, to_x, to_y)
        if not trial.reached and trial.steps >= trial.limit and trial.guide_to:
            trial.reached = -trial.guide_to
            trial.x, trial.y = (
                world.goals[trial.guide_to - 1, 0],
                world.goals[trial.guide_to - 1, 1],
            )
        if trial.reached:
            trial.amount = world.goals[abs(trial.reached) - 1, 2]
    trial.reward_steps += trial.reached != 0
    trial.reward = trial.amount * world.reward_course[trial.reward_steps]
    in_time = trial.steps < trial.limit or trial.guide_to > 0
    trial.running = trial.reward_steps < len(world.reward_course) - 1 and in_time


@kernel
def write_tick(
    tick: np.ndarray, trial: Any, move_x: float, move_y: float, value: float, td_error: float
) -> None:
    """Fill a row of TICK_COLUMNS."""
    tick[0], tick[1], tick[2], tick[3] = trial.x, trial.y, move_x, move_y
    tick[4], tick[5], tick[6], tick[7] = value, td_error, trial.reward, trial.reached
    trial.ticks += 1
