"""Export a run to Neurodata Without Borders: a file per agent, marked as simulated."""

import io
import uuid
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import tomli_w

from torchtdhl._base.version import __version__
from torchtdhl.engines.records import POSITION, REWARD, TD_ERROR, VALUE
from torchtdhl.errors import InputError
from torchtdhl.options.catalogue import as_options
from torchtdhl.storage.config import read_config
from torchtdhl.storage.disk import write_atomically
from torchtdhl.storage.folders import PathLike, new_folder
from torchtdhl.storage.run import Run, stored_trials
from torchtdhl.storage.tables import STANDARD_COLUMNS

try:
    import h5py
    from pynwb import NWBHDF5IO, NWBFile, TimeSeries
    from pynwb.behavior import Position, SpatialSeries
    from pynwb.core import VectorData
    from pynwb.epoch import TimeIntervals
    from pynwb.file import Subject
except ImportError:
    raise InputError("export needs pynwb: install torchtdhl with its nwb extra.") from None

_COLUMNS = {
    "start_time": "start, with trials laid end to end (s)",
    "stop_time": "end (s)",
    "stage": "name of the stage",
    "session": "session within the stage, from 1",
    "trial": "trial within the session, from 1",
    "cue": "cue, from 1",
    "probe": "1 in a probe trial",
    "rewarded": "1 if a positive reward was paid",
    "steps": "time steps taken",
    "latency_s": "time to reach the goal, or the limit; NaN in probes (s)",
    "duration_s": "length of the trial (s)",
    "time_at_goal_s": "time near the cued goal; probes only (s)",
    "visit_ratio": "time near the cued goal over time near any goal; probes only",
    "start_x": "start point, east of the centre (m)",
    "start_y": "start point, north of the centre (m)",
    "mean_abs_td_error": "mean absolute TD error (1/s)",
    "actor_weight_norm": "Euclidean norm of the actor's weights, at a session's end",
    "critic_weight_norm": "Euclidean norm of the critic's weights, at a session's end",
    "goal": "the goal reached, from 1 in the stage's list; NaN if none",
    "goal_x": "that goal, east of the centre (m)",
    "goal_y": "that goal, north of the centre (m)",
    "reward": "the amount that it paid",
    "guided": "1 if the agent ran out of time and was put on the goal",
    "path_length_m": "distance moved (m)",
}


def export(run: Run, out: PathLike | None = None) -> list[Path]:
    if run.trials.empty:
        raise InputError(f"{run.path} has no finished trial to export.")
    folder = new_folder(run.path / "nwb" if out is None else out, "")
    created = datetime.fromisoformat(read_config(run.path)[1]["created"])
    paths = []
    for agent, trials in run.trials.groupby("agent"):
        # Built in memory, so that a failed write leaves no half file.
        buffer = io.BytesIO()
        with h5py.File(buffer, "w") as file, NWBHDF5IO(file=file, mode="w") as writer:
            writer.write(_agent_file(run, agent, trials, created))
        paths.append(folder / f"agent-{agent:05d}.nwb")
        write_atomically(paths[-1], buffer.getvalue())
    return paths


def _agent_file(run: Run, agent: int, trials: pd.DataFrame, created: datetime) -> Any:
    settings = run.settings
    ends = trials["steps"].cumsum().to_numpy()
    starts = ends - trials["steps"].to_numpy()
    table = trials.assign(start_time=starts * settings.dt, stop_time=ends * settings.dt)
    measures = [name for name in trials if name not in STANDARD_COLUMNS]
    described = _COLUMNS | dict.fromkeys(measures, "the model's own measure, at a session's end")
    columns = [
        VectorData(name=n, description=d, data=table[n].tolist()) for n, d in described.items()
    ]
    state = ""
    if agent in run.diverged:
        state += " It diverged and was stopped."
    if not run.finished:
        state += " The run is unfinished."
    file = NWBFile(
        session_description=f"SIMULATED data: a {settings.model} agent on {settings.task}.{state}",
        identifier=str(uuid.uuid4()),
        session_start_time=created,
        experiment_description=(
            "A simulation of the model of Kumar et al. (arXiv:2106.13541). No animal was "
            "recorded. Stages follow one another on the clock, even where they are branches."
        ),
        keywords=["simulated", "navigation", "actor-critic"],
        protocol=tomli_w.dumps(as_options(settings)),
        was_generated_by=[["torchtdhl", __version__]],
        subject=Subject(
            subject_id=f"agent-{agent}",
            description=(
                f"A simulated {settings.model} agent, not an animal: it has no species and no "
                "sex, and was made at the start of the run."
            ),
            age="P0D",
            sex="O",
        ),
        trials=TimeIntervals(name="trials", description="Every trial, in order.", columns=columns),
    )
    if kept := list(stored_trials(run, agent=agent)):
        steps = np.concatenate([trial_steps for _, trial_steps in kept])
        counts = np.concatenate(
            [starts[row.row] + np.arange(1, len(trial_steps) + 1) for row, trial_steps in kept]
        )
        position = SpatialSeries(
            name="position",
            description="Simulated position after each step of the probes and recorded trials.",
            data=steps[:, POSITION],
            timestamps=counts * settings.dt,
            reference_frame="The arena's centre, with x to the east and y to the north.",
            unit="meters",
        )
        behaviour = file.create_processing_module("behavior", "Simulated trials.")
        behaviour.add(Position(spatial_series=position))
        for name, column, unit, meaning in (
            ("value", VALUE, "a.u.", "The simulated critic's rate."),
            ("td_error", TD_ERROR, "1/s", "The simulated TD error."),
            ("reward", REWARD, "1/s", "The simulated reward rate."),
        ):
            series = {"name": name, "unit": unit, "description": meaning, "timestamps": position}
            behaviour.add(TimeSeries(data=steps[:, column], **series))
    return file
