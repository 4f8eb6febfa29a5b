"""A run folder that is being trained into: it hands out jobs and stores what they return."""

import heapq
import json
import logging
import math
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from torchtdhl._base.text import counted
from torchtdhl.analysis.chance import store_own_naive_paths
from torchtdhl.analysis.learning import stage_results
from torchtdhl.engines.learner import StopTest
from torchtdhl.engines.records import AgentRecord
from torchtdhl.options.conditions import Condition
from torchtdhl.storage.agent_files import AgentFiles, row_matrix
from torchtdhl.storage.config import CONFIG, upgrade_config, write_config
from torchtdhl.storage.disk import (
    FileInUse,
    check_unused,
    lock_folder,
    unless_in_use,
    write_atomically,
)
from torchtdhl.storage.run import SUMMARY, TRIALS, Run
from torchtdhl.storage.tables import trials_table, write_csv
from torchtdhl.training.monitor.board import Board
from torchtdhl.training.scheduling.chunks import chunk_size, jobs_at_once, steps_together
from torchtdhl.training.scheduling.jobs import Job

log = logging.getLogger("torchtdhl")

# Agents take turns, so that curves grow and little is lost to a kill. Turns start short and
# lengthen, since each begins by rebuilding the fixed weights.
_FIRST_TURN_S, _LONGEST_TURN_S, _TURN_GROWTH = 1.0, 6.0, 4
_RESERVOIR_TURN_S, _BATCH_TURN_S = 60.0, 300.0


@dataclass
class RunRequest:
    """A run to start in `folder`, or to continue unless it must be `new`."""

    folder: Path
    condition: Condition
    new: bool = False


class _Throttle:
    """Keeps a chore to a twentieth of the time, but pauses for no more than `longest_pause`."""

    def __init__(self, first_after: float, longest_pause: float = math.inf) -> None:
        self._longest_pause = longest_pause
        self._due = time.monotonic() + first_after

    def __call__(self, chore: Callable[[], None]) -> None:
        if (began := time.monotonic()) >= self._due:
            chore()
            ended = time.monotonic()
            self._due = ended + min(19 * (ended - began), self._longest_pause)


class ActiveRun:
    def __init__(self, request: RunRequest, remote: bool, stop: StopTest) -> None:
        self._stop = stop
        self.folder = request.folder
        self.settings, self._parts = request.condition.settings, request.condition.parts
        self._lock = ExitStack()
        self._lock.enter_context(lock_folder(self.folder))
        try:
            self._open(request, remote)
        except BaseException:
            self.release()
            raise

    def _open(self, request: RunRequest, remote: bool) -> None:
        settings = self.settings
        if request.new or not (self.folder / CONFIG).exists():
            check_unused(self.folder)
            write_config(self.folder, settings, request.condition.identity())
        upgrade_config(self.folder)
        store_own_naive_paths(self.folder, settings, self._parts)
        self._edited = sorted(request.condition.code["edited"])
        self._files = AgentFiles(self.folder, settings)
        self._rows: dict[int, np.ndarray] = {}
        self._notes: dict[int, AgentRecord] = {}
        for agent in range(settings.agents):
            self._files.set_aside_if_damaged(agent)
            self._note(
                self._files.progress(agent) if self._files.exists(agent) else AgentRecord(agent)
            )
        self._waiting = [(len(self._rows[a]), a) for a in self._rows if not self._done(a)]
        heapq.heapify(self._waiting)
        self._chunk = chunk_size(settings, remote)
        # Only a job in this process can hand in checkpoints while it goes on.
        self._takes_turns = remote or self._chunk * jobs_at_once(settings) < settings.agents
        self._board, self._shown_rows = Board(self.folder, settings, self._stop, self._parts), 0
        self._show_now_and_then = _Throttle(first_after=0, longest_pause=10)
        self._save_now_and_then = _Throttle(first_after=30)

    def _note(self, record: AgentRecord) -> None:
        self._rows[record.agent] = row_matrix(record.rows)
        self._notes[record.agent] = AgentRecord(
            record.agent,
            measures=record.measures,
            diverged=record.diverged,
            seconds=record.seconds,
            idle_steps=record.idle_steps,
        )

    def _done(self, agent: int) -> bool:
        return self._settled(agent) == self.settings.trials_per_agent

    def _settled(self, agent: int) -> int:
        diverged = self._notes[agent].diverged
        return self.settings.trials_per_agent if diverged else len(self._rows[agent])

    @property
    def settled_trials(self) -> int:
        """Trials that are stored, or will never be run."""
        return sum(map(self._settled, self._rows))

    @property
    def finished(self) -> bool:
        return not self._waiting and all(map(self._done, self._rows))

    def next_job(self) -> Job | None:
        """A job for the agents that are furthest behind."""
        count = min(self._chunk, len(self._waiting))
        agents = sorted(heapq.heappop(self._waiting)[1] for _ in range(count))
        if not agents:
            return None
        records = [
            self._files.record(a) if self._files.exists(a) else AgentRecord(a) for a in agents
        ]
        return Job(self.settings, records, self._turn_seconds(records[0]), self._parts)

    def _turn_seconds(self, record: AgentRecord) -> float:
        if not self._takes_turns:
            return math.inf
        if steps_together(self.settings):
            return _BATCH_TURN_S
        if self.settings.recurrent:
            # Drawing an agent's own W_rec takes seconds.
            return _RESERVOIR_TURN_S
        return min(_FIRST_TURN_S + _TURN_GROWTH * record.seconds, _LONGEST_TURN_S)

    def store(self, records: list[AgentRecord], job_ended: bool) -> None:
        for record in records:
            agent = record.agent
            newly_diverged = record.diverged and not self._notes[agent].diverged
            if len(record.rows) > len(self._rows[agent]) or newly_diverged:
                self._files.save(record)
            self._note(record)
            if job_ended and not self._done(agent):
                heapq.heappush(self._waiting, (len(record.rows), agent))

    def keep_up(self) -> None:
        """Refresh what is derived from the agents' files, when there is time."""
        self._board.get_ready_to_draw()
        if self._complete_rows() > self._shown_rows:
            self._show_now_and_then(self._show)
        self._save_now_and_then(self._try_tables)

    def close(self, draw: bool = True) -> None:
        """Write everything derived. The summary comes last: it marks the run as finished."""
        try:
            if draw:
                self._show()
                with unless_in_use():
                    self._board.draw_overview(self._as_run(self._rows))
            with unless_in_use():
                self._save_tables(final=draw and not self._stop())
            self._warn_of_divergence()
        finally:
            self.release()

    def _warn_of_divergence(self) -> None:
        if count := sum(note.diverged for note in self._notes.values()):
            log.warning(
                "In %s, %d of %s diverged: weights overflowed, and a lower learning_rate may help. "
                "A part of your own that gives NaN has the same effect. "
                "Such an agent is left out from then on, and listed in summary.json.",
                *(self.folder.name, count, counted(self.settings.agents, "agent")),
            )

    def release(self) -> None:
        self._lock.close()

    def _as_run(self, rows: dict[int, np.ndarray], with_norms: bool = False, **state: Any) -> Run:
        diverged = [agent for agent, note in self._notes.items() if note.diverged]
        summary = {"finished": self.finished, "diverged_agents": diverged, **state}
        measures = {agent: note.measures for agent, note in self._notes.items()}
        trials = trials_table(self.settings, rows, measures, with_norms)
        return Run(self.folder, self.settings, trials, summary)

    def _complete_rows(self) -> int:
        """How many rows lie in sessions that every agent has finished, or never will."""
        behind, complete = min(map(self._settled, self._rows)), 0
        for stage in self.settings.stages:
            sessions = min((behind - complete) // stage.trials_per_session, stage.sessions)
            complete += sessions * stage.trials_per_session
            if sessions < stage.sessions:
                break
        return complete

    def _show(self) -> None:
        if not (self.settings.tensorboard or self.settings.figures):
            return
        if (complete := self._complete_rows()) > self._shown_rows:
            rows = {agent: agent_rows[:complete] for agent, agent_rows in self._rows.items()}
            self._board.show(self._as_run(rows, with_norms=True, finished=True), self._shown_rows)
            self._shown_rows = complete

    def _try_tables(self) -> None:
        with suppress(FileInUse):
            self._save_tables()

    def _save_tables(self, final: bool = False) -> None:
        run = self._as_run(self._rows, finished=final and self.finished)
        in_use = None
        try:
            write_csv(self.folder / TRIALS, run.trials)
        except FileInUse as error:
            in_use = error
        steps = int(run.trials["steps"].sum())
        summary = {
            **{name: getattr(self.settings, name) for name in ("task", "model", "agents")},
            "edited": self._edited,
            **run.summary,
            "trials": len(run.trials),
            "steps": steps,
            "idle_steps": sum(note.idle_steps for note in self._notes.values()),
            "worker_seconds": round(sum(note.seconds for note in self._notes.values()), 3),
            "stages": stage_results(run),
            **({"trials_csv_is_behind": True} if in_use else {}),
        }
        text = json.dumps(summary, indent=2, ensure_ascii=False, allow_nan=False)
        write_atomically(self.folder / SUMMARY, f"{text}\n".encode())
        if in_use:
            raise in_use
