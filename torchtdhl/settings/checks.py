"""Checks that involve more than one setting, and the limits on a request's size."""

import math
import re

from torchtdhl.errors import InputError
from torchtdhl.settings.schema import SIZED, Settings
from torchtdhl.settings.task import Stage, Wall
from torchtdhl.settings.values import Point

MAX_HIDDEN_UNITS = 1_000_000
MAX_AGENTS = 100_000
MAX_TRIALS_PER_AGENT = 1_000_000
MAX_TRIALS = 50_000_000
MAX_STEPS_PER_TRIAL = 10_000_000
MAX_STAGES = 200
MAX_BARRIERS = 1000
_SECONDS = "Times are in seconds"


def check_settings(settings: Settings) -> None:
    _check_times(settings)
    _check_size(settings)
    check_execution(settings)
    if (settings.excitatory_inputs or 0) > settings.inputs:
        raise InputError(
            f"excitatory_inputs = {settings.excitatory_inputs}: "
            f"should be at most the number of inputs, {settings.inputs}."
        )
    for wall in settings.arena.walls:
        if wall.start == wall.end:
            raise InputError(f"arena.walls: the wall from {list(wall.start)} has no length.")
    for start in settings.arena.start_points:
        _check_place(settings, start, "arena.starts: the start point")
    for stage in settings.stages:
        _check_stage(settings, stage)


def _check_times(settings: Settings) -> None:
    dt = settings.dt
    if dt >= settings.reward_rise:
        hint = f" {_SECONDS}: {dt:g} ms is {dt / 1000:g}." if dt >= 1 else ""
        raise InputError(
            f"dt = {dt:g}: should be under {settings.reward_rise:g} s, "
            f"the reward's rise time.{hint}"
        )
    if settings.reward_decay <= settings.reward_rise:
        raise InputError(
            f"reward_decay = {settings.reward_decay:g}: "
            f"should be longer than reward_rise, {settings.reward_rise:g} s."
        )
    spans = ["max_time", "probe_time", "membrane_time_constant", "reward_decay"]
    for name in spans + ["cue_duration"] * settings.transient_cue:
        seconds = getattr(settings, name)
        if seconds < dt:
            raise InputError(f"{name} = {seconds:g}: should be at least one step, dt = {dt:g} s.")
        if seconds / dt > MAX_STEPS_PER_TRIAL:
            raise InputError(
                f"{name} = {seconds:g} is {seconds / dt:.3g} steps of dt = {dt:g}: "
                f"the limit is {MAX_STEPS_PER_TRIAL:,}. {_SECONDS}."
            )
    if settings.hold_steps >= settings.step_limit(probe=False):
        raise InputError(
            f"cue_duration = {settings.cue_duration:g}: "
            f"should be shorter than max_time, {settings.max_time:g} s. {_SECONDS}."
        )


def _check_size(settings: Settings) -> None:
    barriers = len(settings.arena.walls) + len(settings.arena.obstacles)
    for name, value, limit in (
        ("hidden_units", settings.hidden_units, MAX_HIDDEN_UNITS),
        ("agents", settings.agents, MAX_AGENTS),
        ("stages", len(settings.stages), MAX_STAGES),
        ("walls and obstacles", barriers, MAX_BARRIERS),
        ("sessions × trials per session", settings.trials_per_agent, MAX_TRIALS_PER_AGENT),
        ("agents × trials", settings.agents * settings.trials_per_agent, MAX_TRIALS),
    ):
        if value > limit:
            raise InputError(f"{name} = {value:,}: the limit is {limit:,}.")


def check_execution(settings: Settings) -> None:
    if not re.fullmatch(r"auto|cpu|cuda(:\d{1,3})?", settings.device):
        raise InputError(f"device = {settings.device!r}: should be auto, cpu, cuda or cuda:N.")
    if settings.device.startswith("cuda"):
        if settings.engine == "fused":
            raise InputError(f"engine = 'fused' runs on the CPU, not on device {settings.device}.")
        if settings.model == "a2c":
            raise InputError(f"model = 'a2c' runs on the CPU, not on device {settings.device}.")


def _check_stage(settings: Settings, stage: Stage) -> None:
    where = f"Stage {stage.name!r}:"
    cues = [goal.cue for goal in stage.goals]
    if max(cues) > settings.cue_cells:
        raise InputError(f"{where} cue {max(cues)} needs more than {settings.cue_cells} cue_cells.")
    for goal in stage.goals:
        if cues.count(goal.cue) > 1:
            raise InputError(f"{where} cue {goal.cue} has more than one goal.")
        location = goal.location(settings.arena)
        _check_place(settings, location, f"{where} the goal of cue {goal.cue}")
    if not stage.scored_cues:
        raise InputError(f"{where} at least one goal should be scored.")
    if stage.silence.bump and not settings.bump:
        raise InputError(f"{where} silence.bump does not apply, as this run has no bump.")
    if stage.silence.hidden and not SIZED.holds(settings):
        raise InputError(f"{where} silence.hidden needs {SIZED.needs}, not {settings.model}.")
    if stage.freeze and settings.model == "a2c":
        raise InputError(f"{where} freeze does not apply to model a2c, which has one loss.")


def _check_place(settings: Settings, point: Point, what: str) -> None:
    arena = settings.arena
    reach = math.hypot(*point) if arena.shape == "circle" else max(map(abs, point))
    if reach > arena.size / 2 * (1 + 1e-9):
        raise InputError(
            f"{what} at {list(point)} is outside the arena, a {arena.shape} "
            f"{arena.size:g} m across and centred on [0, 0]."
        )
    for obstacle in settings.obstacles:
        if math.dist(point, obstacle.centre) < obstacle.radius:
            raise InputError(
                f"{what} at {list(point)} is inside the obstacle at {list(obstacle.centre)}."
            )
    for wall in arena.walls:
        if _distance_to_wall(point, wall) < 1e-6:
            raise InputError(
                f"{what} at {list(point)} is on the wall from {list(wall.start)} "
                f"to {list(wall.end)}."
            )


def _distance_to_wall(point: Point, wall: Wall) -> float:
    along = complex(*wall.end) - complex(*wall.start)
    offset = complex(*point) - complex(*wall.start)
    return abs(offset - along * min(1.0, max(0.0, (offset / along).real)))
