"""Checks that involve more than one setting, and the limits on a request's size."""

import re

from torchtdhl._base.randomness import generator
from torchtdhl.errors import InputError
from torchtdhl.models.declarations import with_values
from torchtdhl.models.model import Model
from torchtdhl.options.catalogue import unmet_need
from torchtdhl.settings.geometry import check_places, check_shape
from torchtdhl.settings.schema import BATCHED, BODY, HIDDEN_LAYER, Settings
from torchtdhl.settings.task import Stage
from torchtdhl.world.draws import all_differ, fixed_places, free_lists, spot, without_clashes

MAX_HIDDEN_UNITS = 1_000_000
MAX_AGENTS = 100_000
MAX_TRIALS_PER_AGENT = 1_000_000
MAX_TRIALS = 50_000_000
MAX_STEPS_PER_TRIAL = 10_000_000
MAX_STAGES = 200
MAX_BARRIERS = 1000
MAX_VERTICES = 1000
MAX_GOALS = 1024
MAX_PLACES = 10_000
_SECONDS = "Times are in seconds"


def check_settings(settings: Settings, model: Model) -> None:
    _check_times(settings)
    _check_size(settings)
    check_execution(settings)
    if (settings.excitatory_inputs or 0) > settings.inputs:
        raise InputError(
            f"excitatory_inputs = {settings.excitatory_inputs}: "
            f"should be at most the number of inputs, {settings.inputs}."
        )
    if not settings.cue_cells and (settings.bump or settings.anatomy.has_goal_memory):
        raise InputError("cue_cells = 0: a bump or a goal memory needs a cell for each cue.")
    check_shape(settings.arena)
    with_values(model, vars(settings)).check(settings)
    for stage in settings.stages:
        in_stage = settings.in_stage(stage)
        try:
            _check_stage(in_stage, stage)
            if vars(in_stage) != vars(settings):
                with_values(model, vars(in_stage)).check(in_stage)
        except InputError as error:
            raise InputError(f"Stage {stage.name!r}: {error}") from None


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
    if settings.eligibility_time is not None:
        spans.append("eligibility_time")
    if BODY.holds(settings):
        spans.append("speed_time")
    if settings.transient_cue:
        spans.append("cue_duration")
    for name in spans:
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
    _check_limits(
        ("hidden_units", settings.hidden_units, MAX_HIDDEN_UNITS),
        ("agents", settings.agents, MAX_AGENTS),
        ("stages", len(settings.stages), MAX_STAGES),
        ("arena.vertices", len(settings.arena.vertices), MAX_VERTICES),
        ("sessions × trials per session", settings.trials_per_agent, MAX_TRIALS_PER_AGENT),
        ("agents × trials", settings.agents * settings.trials_per_agent, MAX_TRIALS),
    )


def _check_limits(*limits: tuple[str, int, int]) -> None:
    for name, value, limit in limits:
        if value > limit:
            raise InputError(f"{name} = {value:,}: the limit is {limit:,}.")


def check_execution(settings: Settings) -> None:
    if not re.fullmatch(r"auto|cpu|cuda(:\d{1,3})?", settings.device):
        raise InputError(f"device = {settings.device!r}: should be auto, cpu, cuda or cuda:N.")
    if settings.device.startswith("cuda") and not BATCHED.holds(settings):
        cause = "engine = 'fused'" if settings.engine == "fused" else f"model = {settings.model!r}"
        raise InputError(f"{cause} runs on the CPU, not on device {settings.device}.")


def _check_stage(settings: Settings, stage: Stage) -> None:
    """`settings` are those in this stage."""
    _check_times(settings)
    _check_world(settings, stage)
    for name in stage.settings.given:
        if need := unmet_need(settings, name):
            raise InputError(f"{name} does not apply to this run: it needs {need}.")
    if settings.cue_cells and max(stage.cues) > settings.cue_cells:
        raise InputError(f"cue {max(stage.cues)} needs more than {settings.cue_cells} cue_cells.")
    if stage.goals and not any(goal.scored for goal in stage.goals):
        raise InputError("at least one goal should be scored.")
    for probe in stage.probe_trials:
        if probe.trial > stage.trials_per_session:
            raise InputError(
                f"probe_trials has trial {probe.trial}, but a session's trials run from 1 to "
                f"{stage.trials_per_session}."
            )
    if stage.guide and not stage.goals:
        raise InputError("guide needs a goal to lead to.")
    if stage.silence.bump and not settings.bump:
        raise InputError("silence.bump does not apply, as this run has no bump.")
    if stage.silence.hidden and not HIDDEN_LAYER.holds(settings):
        raise InputError(f"silence.hidden needs {HIDDEN_LAYER.needs}, not {settings.model}.")
    if stage.freeze and not settings.anatomy.pathways:
        raise InputError(f"freeze does not apply to model {settings.model}, which has one loss.")


def _check_world(settings: Settings, stage: Stage) -> None:
    arena = settings.arena
    _check_limits(
        ("walls and obstacles", len(arena.walls) + len(arena.obstacles), MAX_BARRIERS),
        ("goals", len(stage.goals), MAX_GOALS),
        ("places of goals", sum(len(goal.candidates(arena)) for goal in stage.goals), MAX_PLACES),
    )
    for wall in arena.walls:
        if wall.start == wall.end:
            raise InputError(f"the wall from {list(wall.start)} has no length.")
    if arena.vertices and not arena.starts:
        raise InputError("a polygon has no default start points: give starts.")
    check_places(settings, arena.start_points, "the start point")
    for goal in stage.goals:
        check_places(settings, goal.candidates(arena), f"the goal of cue {goal.cue}")
    _check_room_for_draws(settings, stage)


def _check_room_for_draws(settings: Settings, stage: Stage) -> None:
    lists = free_lists(settings, stage, ("agent", "session"), fixed_places(settings, stage))
    every_place = [spot(place) for places in lists.values() for place in places]
    if settings.began_before_format_3 or (all(lists.values()) and all_differ(every_place)):
        return
    try:
        without_clashes({}, lists, generator(0, None, "room"))
    except ValueError:
        raise InputError(
            f"{len(lists)} goals are drawn from {len(set(every_place))} places that no fixed goal "
            "stands on, and they cannot each have a place of their own. List more places."
        ) from None
