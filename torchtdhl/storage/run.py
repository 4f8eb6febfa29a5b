"""A stored run, finished or not."""

import json
import logging
import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from torchtdhl.engines.records import STEP_COLUMNS
from torchtdhl.errors import InputError, StorageError
from torchtdhl.settings.schema import Settings
from torchtdhl.settings.task import Stage
from torchtdhl.settings.validation import stage_named
from torchtdhl.storage.agent_files import AgentFiles, row_matrix
from torchtdhl.storage.config import read_config
from torchtdhl.storage.tables import read_trials, trials_table

if TYPE_CHECKING:
    from torch import nn

    from torchtdhl.circuit.agent import Agent

log = logging.getLogger("torchtdhl")
TRIALS, SUMMARY, FIGURES = "trials.csv", "summary.json", "figures"


@dataclass(frozen=True, eq=False, repr=False)
class Run:
    """A stored run, as `train`, `resume` and `load` return it.

    The trials are in memory. Weights and steps are read from the folder when you ask for them.

    Attributes:
        path: The run's folder.
        settings: Every setting of the run, as attributes such as `settings.agents`.
        trials: A table with a row for each agent and trial, as in trials.csv.
        summary: The totals and the final scores, as in summary.json.

    Example:
        >>> run = torchtdhl.train("1pa", agents=2, quiet=True)
        >>> run.finished, len(run.trials)  # 2 agents × 10 sessions × 6 trials
        (True, 120)
        >>> run.weights(agent=0)["actor.weight"].shape
        (1024, 40)
    """

    path: Path
    settings: Settings
    trials: pd.DataFrame
    summary: dict[str, Any]

    def __repr__(self) -> str:
        settings, state = self.settings, "" if self.finished else ", unfinished"
        return f"<Run {self.path}: {settings.task}, {settings.agents} × {settings.model}{state}>"

    @property
    def finished(self) -> bool:
        """Whether every agent has come to the end of the task, or has diverged."""
        return bool(self.summary["finished"])

    @property
    def diverged(self) -> list[int]:
        """The agents that were stopped because their weights overflowed."""
        return list(self.summary["diverged_agents"])

    def stage(self, name: str | None = None) -> Stage:
        """Look up a stage of the run's task.

        Args:
            name: The stage's name. By default it is the last stage.

        Returns:
            The stage, with the keys of a task file as attributes, such as `sessions` and `goals`.
        """
        return self.settings.stages[-1] if name is None else stage_named(self.settings, name)

    def weights(self, agent: int = 0, stage: str | None = None) -> dict[str, np.ndarray]:
        """Read an agent's plastic weights at the end of a stage, or as far as it has come.

        Args:
            agent: The agent's index, from 0.
            stage: The stage's name. By default it is the last stage.

        Returns:
            Arrays by name, such as "actor.weight" [units, directions] and "critic.weight" [units].
        """
        check_agent(self, agent)
        name, files = self.stage(stage).name, AgentFiles(self.path, self.settings)
        reached = ((self.trials["agent"] == agent) & (self.trials["stage"] == name)).any()
        if not reached or not (weights := files.weights(agent, name)):
            raise InputError(f"Agent {agent} has no stored trial of stage {name!r}.")
        return weights

    def agent(self, index: int = 0, stage: str | None = None, **modules: "nn.Module") -> "Agent":
        """Rebuild one agent, with the weights and the lesions that it has at a stage's end.

        Args:
            index: The agent's index, from 0.
            stage: The stage's name. By default it is the last stage.
            **modules: Your own modules or `model`, if the run was trained with any.

        Returns:
            A `circuit.Agent`. Its buffers have the names that `weights` uses, and a first dimension
            of size 1.
        """
        from torchtdhl.storage.rebuild import rebuild_agent

        weights = self.weights(index, stage)
        agent = rebuild_agent(self.path, self.settings, index, modules, self.stage(stage), weights)
        agent.reset()
        return agent

    def steps(
        self, agent: int | None = None, stage: str | None = None, session: int | None = None
    ) -> pd.DataFrame:
        """Read the steps of the probes and of the recorded sessions.

        Args:
            agent: An agent's index, from 0. By default all agents are read.
            stage: A stage's name. By default all stages are read.
            session: A session's number, from 1. By default all that were kept are read.

        Returns:
            A table with a row for each step. It has `time_s`, the position `x`, `y` and the move in
            metres, the `value`, and `td_error` and `reward` per second. The position and the reward
            are those after the move.
        """
        if agent is not None:
            check_agent(self, agent)
        stages = self.settings.stages if stage is None else [self.stage(stage)]
        kept = sorted({number for chosen in stages for number in _sessions_with_steps(chosen)})
        if session is not None and session not in kept:
            raise InputError(f"session = {session!r}: steps are kept only for sessions {kept}.")
        found = stored_trials(self, agent=agent, stage=stage, session=session)
        return _steps_table(self, found, ["agent", "stage", "session", "trial", "cue", "probe"])

    def probe_steps(self, agent: int = 0) -> pd.DataFrame:
        """Read the steps of one agent's probe trials.

        Args:
            agent: The agent's index, from 0.

        Returns:
            A table like that of `steps`, without the columns `agent` and `probe`.
        """
        check_agent(self, agent)
        found = probe_trials(self, agent=agent)
        return _steps_table(self, found, ["stage", "session", "trial", "cue"])


def _sessions_with_steps(stage: Stage) -> list[int]:
    return [*stage.sessions_with_a_probe, *stage.record]


def _steps_table(
    run: Run, found: Iterable[tuple[Any, np.ndarray]], keys: list[str]
) -> pd.DataFrame:
    trials = list(found)
    rows = [trial.Index for trial, steps in trials for _ in range(len(steps))]
    table = run.trials.loc[rows, keys].reset_index(drop=True)
    counts = np.concatenate([[], *(np.arange(1, len(steps) + 1) for _, steps in trials)])
    table["time_s"] = counts * run.settings.dt
    none = np.zeros((0, len(STEP_COLUMNS)), dtype=np.float32)
    table[list(STEP_COLUMNS)] = np.concatenate([none, *(steps for _, steps in trials)])
    return table


def check_agent(run: Run, agent: int) -> None:
    if agent not in range(run.settings.agents):
        raise InputError(f"agent = {agent!r}: should be from 0 to {run.settings.agents - 1}.")


def probe_trials(run: Run, **equal_to: Any) -> Iterator[tuple[Any, np.ndarray]]:
    return stored_trials(run, probe=1, **equal_to)


def stored_trials(run: Run, **equal_to: Any) -> Iterator[tuple[Any, np.ndarray]]:
    """The row and steps of each probe or recorded trial.

    Columns must equal the values given, unless those are None.
    For a whole population, a damaged file is reported and passed over.
    """
    table = run.trials.assign(row=run.trials.groupby("agent").cumcount())
    kept = {(s.name, number) for s in run.settings.stages for number in _sessions_with_steps(s)}
    table = table[pd.MultiIndex.from_frame(table[["stage", "session"]]).isin(kept)]
    for column, value in equal_to.items():
        table = table if value is None else table[table[column] == value]
    files = AgentFiles(run.path, run.settings)
    for agent, agent_trials in table.groupby("agent"):
        try:
            stored = files.steps(agent, set(agent_trials["row"]))
        except StorageError as error:
            if equal_to.get("agent") is not None:
                raise
            log.warning("%s Agent %d is left out.", error, agent)
            continue
        yield from (
            (trial, stored[trial.row]) for trial in agent_trials.itertuples() if trial.row in stored
        )


def load(path: str | os.PathLike[str]) -> Run:
    """Open a run folder. An unfinished run opens with the trials that were saved so far.

    Args:
        path: The folder that `train` wrote.

    Returns:
        The run.

    Example:
        >>> run = torchtdhl.train("1pa", agents=2, quiet=True)
        >>> torchtdhl.load(run.path).settings.agents
        2
    """
    folder = Path(path).expanduser().absolute()
    settings, _ = read_config(folder)
    summary = read_summary(folder)
    if summary.get("finished") and not summary.get("trials_csv_is_behind"):
        try:
            trials = read_trials(folder / TRIALS)
            if len(trials) == summary["trials"]:
                return Run(folder, settings, trials, summary)
            raise ValueError(f"it has {len(trials)} of {summary['trials']} rows")
        except (OSError, ValueError, KeyError) as error:
            log.warning("%s is damaged (%s). Reading agents/ instead.", folder / TRIALS, error)
    return _from_agent_files(folder, settings, summary)


def read_summary(folder: Path) -> dict[str, Any]:
    """Empty if there is none that can be read."""
    try:
        return dict(json.loads((folder / SUMMARY).read_bytes()))
    except FileNotFoundError:
        return {}
    except (OSError, ValueError, TypeError) as error:
        log.warning("%s is damaged (%s). Reading agents/ instead.", folder / SUMMARY, error)
        return {}


def _from_agent_files(folder: Path, settings: Settings, summary: dict[str, Any]) -> Run:
    files, rows, diverged = AgentFiles(folder, settings), {}, []
    measures = {}
    for agent in filter(files.exists, range(settings.agents)):
        try:
            record = files.progress(agent)
        except StorageError as error:
            log.warning("%s Agent %d is left out.", error, agent)
            continue
        rows[agent], measures[agent] = row_matrix(record.rows), record.measures
        if record.diverged:
            diverged.append(agent)
    done = sum(
        a in diverged or len(agent_rows) == settings.trials_per_agent
        for a, agent_rows in rows.items()
    )
    trials = trials_table(settings, rows, measures)
    state = {
        "finished": done == settings.agents,
        "diverged_agents": diverged,
        "trials": len(trials),
    }
    return Run(folder, settings, trials, (summary if summary.get("finished") else {}) | state)
