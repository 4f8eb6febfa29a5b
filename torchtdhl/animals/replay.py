"""What the model's critic makes of an animal's own trials."""

import itertools
import logging
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from torchtdhl._base.torch_state import standard_arithmetic
from torchtdhl.analysis.paths import LABELS, TrialPath
from torchtdhl.analysis.subjects import subjects
from torchtdhl.animals.gather import Sources, gather
from torchtdhl.animals.tracks.reading import take_reading_options
from torchtdhl.engines.learner import Learner
from torchtdhl.engines.make import make_engine
from torchtdhl.engines.noise import numpy_noise
from torchtdhl.engines.notices import telling_of_compiling
from torchtdhl.engines.records import REWARD, TD_ERROR, VALUE, AgentRecord
from torchtdhl.errors import InputError, warn_once
from torchtdhl.models.declarations import declared_settings
from torchtdhl.models.model import Parts
from torchtdhl.options.resolve import resolve
from torchtdhl.settings.schema import CRITIC, Settings
from torchtdhl.storage.folders import PathLike, new_file
from torchtdhl.storage.tables import write_table
from torchtdhl.training.monitor.progress import Progress
from torchtdhl.training.scheduling.jobs import compute_threads
from torchtdhl.training.scheduling.placement import why_not_fused
from torchtdhl.training.scheduling.sizes import check_memory
from torchtdhl.usercode.check import check_users_code
from torchtdhl.usercode.identity import split_parts
from torchtdhl.world.protocol import Target, Trial
from torchtdhl.world.reward import reward_course

log = logging.getLogger("torchtdhl")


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
    """Give the model's value and TD error along animals' own paths.

    Each animal gets a naive agent, which is led through that animal's trials in order. The agent's
    critic learns, and its actor plays no part.

    Args:
        sources: Track files, or folders of them.
        task: The built-in task or the task file that gives the arena, the goals and the settings.
        sheet: A CSV or Excel table that says which animal, session and trial each file is.
        agent: An index, from 0. The replay uses the fixed weights of that agent of a run.
        out: A new .csv or .parquet file for the table.
        quiet: Whether to print only warnings.
        **options: Settings and modules of your own, as in `train`, and the keywords with which
            `measure` reads tracks.

    Returns:
        A table with a row for each sample. It has `time_s` on the track's clock, `x` and `y` in
        metres, the `value`, and `reward` and `td_error` per second.

    Example:
        >>> x, y = np.linspace((0.95, 0.0), (-0.35, -0.35), 11).T  # straight to the platform
        >>> pd.DataFrame({"time": range(11), "x": x, "y": y}).to_csv("swim.csv", index=False)
        >>> replayed = torchtdhl.replay("swim.csv", "water-maze", quiet=True)
        >>> bool(replayed["td_error"].max() > 0.5)  # The first reward is a surprise.
        True
    """
    file = None if out is None else new_file(out, ".csv", ".parquet")
    reading = take_reading_options(options, declared_settings(type(options.get("model"))))
    options, parts = split_parts(options)
    settings = replace(resolve({**options, "task": task}), tensorboard=False)
    if not CRITIC.holds(settings):
        raise InputError(f"model = {settings.model!r} has no TD error of this kind to replay.")
    if isinstance(agent, bool) or not isinstance(agent, int | np.integer) or agent < 0:
        raise InputError(f"agent = {agent!r}: should be a whole number from 0.")
    check_memory(settings)
    check_users_code(settings, parts)
    settings = replace(settings, engine="fused")
    if reason := why_not_fused(settings, parts):
        warn_once(f"Using the slower torch engine: {reason}")
        settings = replace(settings, engine="torch")
    gathered = gather(sources, settings, sheet, quiet, reading)
    if any(path.known is not None for path in gathered.paths):
        raise InputError("A run has its own value and TD error, in run.steps(). Give only tracks.")
    if not gathered.paths:
        raise InputError("A table of measures has no paths to replay. Give tracks.")
    for name in gathered.tables:
        if name not in gathered.failures:
            gathered.failures[name] = "it has measures, and no paths to replay."
            log.warning("%s is left out: %s", name, gathered.failures[name])
    labels = pd.DataFrame([path.labels for path in gathered.paths], columns=list(LABELS))
    animals: dict[int, list[TrialPath]] = {}
    for subject, path in zip(subjects(labels), gathered.paths, strict=True):
        animals.setdefault(subject, []).append(path)
    tables = []
    progress = Progress(len(gathered.paths), "trial", quiet)
    with progress, compute_threads(1, tf32=False), telling_of_compiling(quiet):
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
    settings: Settings, parts: Parts, agent: int, paths: list[TrialPath]
) -> Iterator[pd.DataFrame]:
    def place(path: TrialPath) -> tuple[int, ...]:
        # Trials that only a file numbers keep the order of the files.
        assert path.track is not None
        counts = (path.track.labels.get(name, 0) for name in ("session", "trial"))
        return (settings.stages.index(path.stage), *counts)

    paths = sorted(paths, key=place)
    trials = [_led_trial(path, number) for number, path in enumerate(paths, start=1)]
    for index, (trial, following) in enumerate(itertools.pairwise(trials)):
        if (trial.stage.name, trial.session) == (following.stage.name, following.session):
            trials[index] = trial._replace(ends_session=False)
    learner = Learner(AgentRecord(agent), trials)
    engine = make_engine(settings, [learner], parts, noise=numpy_noise(settings.seed))
    for finished, path in zip(engine.run(), paths, strict=False):
        assert path.track is not None
        track, steps = path.track, finished.steps
        clock = track.time[0] + np.arange(1, len(steps) + 1) * settings.dt
        # The model goes on while it consumes a reward, at the track's usual pace.
        pace = float(np.median(np.diff(track.time)))
        time = np.r_[track.time, np.arange(track.time[-1] + pace, clock[-1] + 1e-6, pace)]
        x, y = (np.interp(time, track.time, axis) for axis in track.position.T)
        columns = {"reward": REWARD, "value": VALUE, "td_error": TD_ERROR}
        yield pd.DataFrame(
            {name: path.labels.get(name) for name in LABELS}
            | {"time_s": time, "tracked": (time <= track.time[-1]).astype(int), "x": x, "y": y}
            | {name: np.interp(time, clock, steps[:, column]) for name, column in columns.items()}
        )
    if learner.record.diverged:
        source = paths[len(learner.record.rows)].labels["source"]
        raise InputError(f"The critic diverged in {source}. Lower learning_rate.")


def _led_trial(path: TrialPath, number: int) -> Trial:
    """The path at the model's time step, with its reward."""
    assert path.track is not None
    settings, track, labels = path.settings, path.track, path.labels
    goal, seconds, carried = _outcome(path)
    first = max(1, math.ceil(seconds / settings.dt - 1e-6))
    course = (
        reward_course(settings)[1:] * labels.get("reward", goal.reward) if goal else np.zeros(0)
    )
    steps = max(math.ceil(np.ptp(track.time) / settings.dt - 1e-6), first - 1 + len(course))
    clock = track.time[0] + np.arange(1, steps + 1) * settings.dt
    led = np.zeros((steps, 4), dtype=np.float32)
    led[:, :2] = np.column_stack([np.interp(clock, track.time, axis) for axis in track.position.T])
    led[first - 1 :][: len(course), 2] = course
    if goal:
        led[first - 1 :, 3] = -1 if carried else 1
        if carried:
            led[first - 1 :, :2] = goal.position
    return Trial(
        replace(path.stage, freeze=(*path.stage.freeze, "actor")),
        labels.get("session", 1),
        labels.get("trial", number),
        labels["cue"],
        tuple(track.position[0]),
        (goal,) if goal else (),
        bool(labels["probe"]),
        settings,
        ends_session=True,
        led=led,
    )


def _outcome(path: TrialPath) -> tuple[Target | None, float, bool]:
    """The goal that the animal escaped to, after how long, and whether it was put there."""
    assert path.track is not None
    settings, time, end = path.settings, path.track.time, path.track.position[-1]
    if path.labels["probe"] or not path.goals:
        return None, 0, False
    # A track at the model's own pace is tested as the model's own moves are.
    at_model_pace = np.allclose(np.diff(time), settings.dt, rtol=1e-3)
    arrival = path.arrival(between=settings.whole_move or not at_model_pace)
    if arrival is not None and arrival.escape is not None:
        goal = next(target for target in path.goals if target.position == arrival.goal)
        return goal, arrival.escape - time[0], False
    goal = min(path.goals, key=lambda target: math.dist(target.position, end))
    is_carried = path.stage.guide or path.labels.get("reward")
    return goal if is_carried else None, np.ptp(time), True
