"""What the model's critic makes of an animal's own trials."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from torchtdhl.analysis.path_measures import JUST_SHORT
from torchtdhl.analysis.paths import LABELS, TrialPath
from torchtdhl.circuit.assembly import build_agent
from torchtdhl.circuit.own_modules import check_parts, split_parts
from torchtdhl.circuit.stages import enter_stage, load_weights
from torchtdhl.engines.led import LedTrial, lead
from torchtdhl.errors import InputError
from torchtdhl.experiments.measure import READING, Sources, gather
from torchtdhl.monitor.progress import Progress
from torchtdhl.population import buffers_by_role
from torchtdhl.scheduling.sizes import check_memory
from torchtdhl.settings.resolve import resolve
from torchtdhl.settings.schema import Settings
from torchtdhl.storage.folders import PathLike, new_file
from torchtdhl.storage.tables import write_table
from torchtdhl.torch_state import GlobalDraws, standard_arithmetic
from torchtdhl.world.reward import reward_course


@standard_arithmetic()
def replay(
    sources: Sources,
    task: PathLike,
    *,
    sheet: PathLike | None = None,
    agent: int = 0,
    out: PathLike | None = None,
    quiet: bool = False,
    **options: Any,
) -> pd.DataFrame:
    """Lead a naive agent through each animal's trials in order, with its critic learning.

    The table has a row per sample: `time_s` on the track's clock, `x`, `y`, `reward`, `value` and
    `td_error`. `agent` chooses the fixed weights, which are those of that agent of a run. `options`
    are settings, modules of your own, and what `measure` takes for reading tracks.
    """
    file = None if out is None else new_file(out, ".csv", ".parquet")
    reading = {name: options.pop(name) for name in READING if name in options}
    options, parts = split_parts(options)
    settings = resolve({**options, "task": task})
    if settings.model == "a2c":
        raise InputError("model = 'a2c' has no TD error of this kind to replay.")
    if isinstance(agent, bool) or not isinstance(agent, int | np.integer) or agent < 0:
        raise InputError(f"agent = {agent!r}: should be a whole number from 0.")
    check_memory(settings)
    check_parts(settings, parts)
    gathered = gather(sources, settings, sheet, quiet, reading)
    if any(path.known is not None for path in gathered.paths):
        raise InputError("A run has its own value and TD error, in run.steps(). Give only tracks.")
    animals: dict[Any, list[TrialPath]] = {}
    for path in gathered.paths:
        animals.setdefault((path.labels.get("group"), path.labels.get("animal")), []).append(path)
    tables = []
    with Progress(len(gathered.paths), "trial", quiet) as progress, GlobalDraws(settings.seed):
        for paths in animals.values():
            for table in _replay_animal(settings, parts, int(agent), paths):
                tables.append(table)
                progress.advance()
    table = pd.concat(tables, ignore_index=True)
    table.attrs["failures"] = gathered.failures
    if file is not None:
        write_table(file, table)
    return table


def _replay_animal(
    settings: Settings, parts: dict, number: int, paths: list[TrialPath]
) -> Iterator[pd.DataFrame]:
    def place(path: TrialPath) -> tuple[int, ...]:
        counts = (path.labels.get(name, 0) for name in ("session", "trial"))
        return (settings.stages.index(path.stage), *counts)

    agent, stage = build_agent(settings, [number], parts), None
    weights: dict[str | None, dict] = {}
    for path in sorted(paths, key=place):
        if path.stage != stage:
            plastic = buffers_by_role(agent, "plastic")
            learned = {name: own[0].clone() for name, own in plastic.items()}
            weights[None if stage is None else stage.name] = learned
            stage = path.stage
            enter_stage(agent, 0, settings, number, stage)
            agent.actor_plasticity.zero_()
            if stage.after in weights:
                load_weights(agent, 0, weights[stage.after])
        assert path.track is not None
        trial, clock = _led_trial(path)
        (value,), (td_error,) = lead(settings, agent, trial)
        if not np.isfinite(td_error).all():
            raise InputError(f"The critic diverged in {path.track.source}. Lower learning_rate.")
        # The model goes on while it consumes a reward, at the track's usual pace.
        time, pace = path.track.time, float(np.median(np.diff(path.track.time)))
        time = np.r_[time, np.arange(time[-1] + pace, clock[-1] + 1e-6, pace)]
        columns = {"reward": trial.reward, "value": value, "td_error": td_error}
        x, y = (np.interp(time, path.track.time, own) for own in path.track.position.T)
        yield pd.DataFrame(
            {name: path.labels.get(name) for name in LABELS}
            | {"time_s": time, "tracked": (time <= path.track.time[-1]).astype(int), "x": x, "y": y}
            | {name: np.interp(time, clock[1:], own) for name, own in columns.items()}
        )


def _led_trial(path: TrialPath) -> tuple[LedTrial, np.ndarray]:
    """The path at the model's time step, and the times of those steps on the track's clock."""
    assert path.track is not None
    settings, track, paid = path.settings, path.track, path.labels.get("reward")
    steps = math.ceil(np.ptp(track.time) / settings.dt - 1e-6)
    # A track at the model's own pace is tested as the model's own moves are.
    own_pace = np.allclose(np.diff(track.time), settings.dt, rtol=1e-3)
    arrival = path.arrival(between=settings.whole_move or not own_pace)
    first, amount, carried_to = steps, 0.0, None
    if arrival and not path.labels["probe"]:
        first = max(1, math.ceil((arrival[0] - track.time[0]) / settings.dt - 1e-6))
        amount = arrival[1].reward if paid is None else paid
    elif path.goals and not path.labels["probe"]:
        goal = min(path.goals, key=lambda own: math.dist(own.position, track.position[-1]))
        just_short = (
            math.dist(goal.position, track.position[-1]) < JUST_SHORT * settings.goal_radius
        )
        if just_short or path.stage.guide or paid:
            amount = goal.reward if paid is None else paid
            carried_to = None if just_short else goal.position
    course = amount * reward_course(settings)[1:] if amount else np.zeros(0)
    reward = np.zeros(max(steps, first - 1 + len(course)))
    reward[first - 1 :][: len(course)] = course
    clock = track.time[0] + np.arange(len(reward) + 1) * settings.dt
    position = np.column_stack([np.interp(clock, track.time, own) for own in track.position.T])
    if carried_to is not None:
        position[first:] = carried_to
    learning = not path.labels["probe"] or settings.probe_plasticity
    carried = -1 if carried_to is None else first
    return LedTrial(position, reward, path.labels["cue"], learning, carried), clock
