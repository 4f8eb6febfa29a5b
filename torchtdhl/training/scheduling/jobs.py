"""A job: advance some agents for a while. It is the same in a thread and on a cluster."""

import logging
import math
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field, replace

import torch
from threadpoolctl import threadpool_limits

from torchtdhl._base.torch_state import standard_arithmetic
from torchtdhl.engines.learner import Learner, StopTest, never
from torchtdhl.engines.make import make_engine
from torchtdhl.engines.records import AgentRecord
from torchtdhl.models.model import Parts
from torchtdhl.settings.schema import Settings
from torchtdhl.world.protocol import Schedule

log = logging.getLogger("torchtdhl")
# The most seconds between checkpoints, for each agent of a job and for the whole job.
_CHECKPOINT_S_PER_AGENT, _CHECKPOINT_S = 6.0, 60.0


@dataclass
class Hooks:
    """How a job in this process reports, and learns that it should stop."""

    stop: StopTest = never
    on_trial: Callable[[], object] = lambda: None
    on_checkpoint: Callable[[list[AgentRecord]], object] | None = None


@dataclass
class Job:
    """It ends once `seconds` have passed and each agent has finished a trial."""

    settings: Settings
    records: list[AgentRecord]
    seconds: float = math.inf
    parts: Parts = field(default_factory=dict)

    def run(self, device: str, hooks: Hooks) -> list[AgentRecord]:
        waiting = [self.records]
        while waiting and not hooks.stop():
            chunk = waiting.pop()
            try:
                self._advance(chunk, device, hooks)
                continue
            except torch.OutOfMemoryError:
                if len(chunk) == 1:
                    raise
            # Outside the handler, whose traceback would keep the batch's memory alive.
            half = math.ceil(len(chunk) / 2)
            log.warning("%s is out of memory with %d agents: trying %d.", device, len(chunk), half)
            chunks = [*waiting, chunk]
            waiting = [batch[i : i + half] for batch in chunks for i in range(0, len(batch), half)]
            torch.cuda.empty_cache()
        return [record.snapshot() for record in self.records]

    def _advance(self, records: list[AgentRecord], device: str, hooks: Hooks) -> None:
        learners = [Learner(record, Schedule(self.settings, record.agent)) for record in records]
        learners = [learner for learner in learners if not learner.finished]
        if not learners:
            return
        # A job that has one thread counts its CPU time, which a busy machine does not inflate.
        clock = time.monotonic if self.settings.engine == "torch" else time.thread_time
        began, counted = time.monotonic(), clock()
        saved = {learner.record.agent: len(learner.record.rows) for learner in learners}
        at_start, next_checkpoint = dict(saved), 1.0
        between_checkpoints = min(_CHECKPOINT_S_PER_AGENT * len(learners), _CHECKPOINT_S)

        def count_time() -> None:
            nonlocal counted
            now = clock()
            for learner in learners:
                learner.record.seconds += (now - counted) / len(learners)
            counted = now

        with on_device(device):
            engine = make_engine(self.settings, learners, self.parts, device=device, is_stored=True)
            for _ in engine.run(hooks.stop):
                hooks.on_trial()
                elapsed = time.monotonic() - began
                if elapsed > self.seconds and all(
                    learner.finished or len(learner.record.rows) > at_start[learner.record.agent]
                    for learner in learners
                ):
                    break
                if hooks.on_checkpoint and elapsed > next_checkpoint:
                    count_time()
                    changed = [r for r in records if len(r.rows) > saved.get(r.agent, math.inf)]
                    hooks.on_checkpoint([record.snapshot() for record in changed])
                    saved |= {record.agent: len(record.rows) for record in changed}
                    next_checkpoint = elapsed + min(elapsed, between_checkpoints)
        count_time()

    def copy(self) -> "Job":
        """A worker that shares this process, or a job that is retried, must not change records."""
        return replace(self, records=[record.snapshot() for record in self.records])


def on_device(device: str) -> AbstractContextManager[object]:
    return torch.cuda.device(device) if device.startswith("cuda") else nullcontext()


@contextmanager
def compute_threads(count: int, tf32: bool) -> Iterator[None]:
    """PyTorch and BLAS keep these for the whole process, so they are set around all its jobs."""
    before = torch.get_num_threads()
    with threadpool_limits(count, "blas"), standard_arithmetic(tf32):
        torch.set_num_threads(count)
        try:
            yield
        finally:
            torch.set_num_threads(before)
