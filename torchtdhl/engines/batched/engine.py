"""Keep every slot of the batch in a trial of its own.

On a GPU, the next block is queued before the last one's results are read, so the GPU works while
the host does. An agent whose trial has ended sits that block out, as it does the rest of its own.
"""

from collections import deque
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

import numpy as np
import torch

from torchtdhl._base.randomness import stream_key
from torchtdhl._base.torch_state import GlobalDraws, to_device
from torchtdhl.circuit.agent import Agent
from torchtdhl.engines.batched.buffers import Download, NoiseBank, TickLog
from torchtdhl.engines.batched.led_world import longest_led_trial
from torchtdhl.engines.batched.one_pass import supports_one_pass
from torchtdhl.engines.batched.replay import BlockRunner, CudaCapture
from torchtdhl.engines.batched.simulation import BLOCK_STEPS, Simulation
from torchtdhl.engines.batched.trust import trusted_one_pass
from torchtdhl.engines.learner import Learner, StopTest, never
from torchtdhl.engines.noise import NoiseSource, torch_noise
from torchtdhl.engines.records import MEASURED_WEIGHTS, FinishedTrial, steps_from_ticks
from torchtdhl.errors import warn_once
from torchtdhl.population import buffer_lookup, keep_agents, sharing_memory
from torchtdhl.settings.parts import stored_name
from torchtdhl.settings.schema import Settings
from torchtdhl.usercode.between_trials import BetweenTrials
from torchtdhl.usercode.buffers import Constants, why_not_constant

# Finished agents leave the batch once no more than this share of it is at work.
SHRINK_AT = 0.94


class _Block(NamedTuple):
    """A block that has been queued: which slots are in a trial during it, and its results."""

    busy: np.ndarray
    results: Download


class TorchEngine:
    def __init__(
        self,
        settings: Settings,
        agent: Agent,
        learners: list[Learner],
        noise: NoiseSource | None = None,
        device: str = "cpu",
    ) -> None:
        self.settings = settings
        self.device = torch.device(device)
        if self.device.type != "cpu" and (pairs := sharing_memory(agent)):
            raise RuntimeError(f"{' and '.join(pairs[0])} share their memory only on the CPU.")
        # Set if the one-pass step should serve this agent and cannot.
        self.why_not_one_pass: str | None = None
        led_steps = longest_led_trial(learners)
        self.simulation = self._one_pass(agent) or Simulation(settings, agent, led_steps).to(
            self.device
        )
        self._noise = noise or torch_noise(settings.seed, self.device)
        self._learners, self._plastic = list(learners), buffer_lookup(agent, "plastic")
        self._between_trials = BetweenTrials(settings, agent)
        # Which slots are in a trial, and which have another to begin.
        self._busy = np.zeros(len(learners), dtype=bool)
        self._waiting = [slot for slot, learner in enumerate(learners) if not learner.finished]
        self._idle_blocks = np.zeros(len(learners), dtype=np.int64)
        self._bank, self._log = NoiseBank(self.simulation.noise), TickLog(self.simulation.ticks)
        places = [
            x for learner in learners for x in (learner.record.agent, len(learner.record.rows))
        ]
        key = stream_key(settings.seed, None, "own modules", *places)
        # A user's code may draw from the global generators.
        self._global_draws: AbstractContextManager[None] = nullcontext()
        self._has_users_code = self.simulation.first_change() is not None
        if self._has_users_code:
            self._global_draws = GlobalDraws(key, self.device)
        self._queued: deque[_Block] = deque()
        self._blocks_ahead = 1 if self._overlaps() else 0
        self._graph_capture = self._capture()
        self._prepare_batch()

    def run(self, stop: StopTest = never) -> Iterator[FinishedTrial]:
        try:
            while not stop():
                self._begin_trials()
                if not (working := np.count_nonzero(self._busy)):
                    return
                should_shrink = working <= SHRINK_AT * len(self._busy) and self._can_shrink()
                if should_shrink and self._queued:
                    # Shrinking renumbers the slots, so no block may be on its way.
                    yield from self._collect()
                    continue
                if should_shrink:
                    self._shrink()
                self._queue_block()
                if len(self._queued) > self._blocks_ahead:
                    yield from self._collect()
        finally:
            self._count_idle_blocks()

    def _one_pass(self, agent: Agent) -> Simulation | None:
        if self.device.type != "cuda" or not self.settings.one_pass or not supports_one_pass(agent):
            return None
        outcome = trusted_one_pass(self.settings, agent, self.device)
        if isinstance(outcome, Simulation):
            return outcome
        self.why_not_one_pass = outcome
        warn_once(
            f"The one-pass step is not used, as {outcome}. The modules run instead, more slowly."
        )
        return None

    def _overlaps(self) -> bool:
        """Only the package's own modules are known to leave an agent unchanged while it waits."""
        return self.device.type == "cuda" and not self._has_users_code

    def _capture(self) -> CudaCapture | None:
        wanted = self.device.type == "cuda" and self.settings.cuda_graphs
        return CudaCapture(self.device) if wanted else None

    def _prepare_batch(self) -> None:
        self.simulation.lay_out()
        self.run_block = BlockRunner(self.simulation, self._graph_capture)
        self._constants = None
        if self._has_users_code:
            self._constants = Constants(self.simulation.agent, "plastic", "state", "condition")

    def _can_shrink(self) -> bool:
        """Only buffers would lose their rows, and each would then have memory of its own."""
        if not self.simulation.shrinks or self.run_block.side_effect:
            return False
        return not (self._has_users_code and sharing_memory(self.simulation.agent))

    def _warn_of_changed_constants(self) -> None:
        """A change that is rare can pass the check before a run."""
        if self._constants is not None and (name := self._constants.first_changed()):
            warn_once(why_not_constant(self.simulation.agent, name))
            self._constants = None

    def _shrink(self) -> None:
        self._count_idle_blocks()
        kept = np.flatnonzero(self._busy)
        keep_agents(self.simulation, torch.from_numpy(kept).to(self.device))
        self._bank.keep(kept)
        self._log.keep(kept)
        self._learners = [self._learners[slot] for slot in kept]
        self._busy, self._idle_blocks = self._busy[kept], self._idle_blocks[kept]
        self._prepare_batch()

    def _count_idle_blocks(self) -> None:
        for learner, blocks in zip(self._learners, self._idle_blocks.tolist(), strict=True):
            learner.record.idle_steps += BLOCK_STEPS * blocks
        self._idle_blocks[:] = 0

    def _begin_trials(self) -> None:
        slots, self._waiting, simulation = self._waiting, [], self.simulation
        if not slots:
            return
        first_rows = simulation.noise[:, :1]
        trials = [self._learners[slot].trial for slot in slots]
        for slot, trial in zip(slots, trials, strict=True):
            learner = self._learners[slot]
            if learner.enter_stage(self.settings, simulation.agent, slot):
                simulation.enter_stage(slot, self.settings, trial)
            stream = self._noise(learner.record.agent, trial)
            stream(first_rows[slot])
            self._bank.open(slot, stream)
        simulation.begin_trial(to_device(np.array(slots), self.device), trials)
        self._busy[slots] = True

    def _queue_block(self) -> None:
        self._bank.fill(self.simulation.noise, self._busy)
        with self._global_draws:
            self.run_block()
        # The norms come with every block, as asking for one later would wait for the next block.
        results = {
            name: torch.linalg.vector_norm(weights, dim=tuple(range(1, weights.dim())))
            for name, weights in self._plastic().items()
            if name in MEASURED_WEIGHTS
        }
        results["ticks"] = self.simulation.ticks
        self._queued.append(_Block(self._busy.copy(), self._download(results)))

    def _download(self, results: dict[str, torch.Tensor]) -> Download:
        return Download(results, self.device)

    def _collect(self) -> Iterator[FinishedTrial]:
        """Read the oldest queued block, and finish the trials that ended in it."""
        busy, results = self._queued.popleft()
        arrived = results.wait()
        ticks = arrived["ticks"]
        norms = {name: rows for name, rows in arrived.items() if name != "ticks"}
        self._log.add(ticks, busy)
        self._idle_blocks += ~busy
        finite = np.isfinite(ticks).reshape(len(ticks), -1).all(axis=1)
        ended = np.flatnonzero(busy & ((ticks[:, -1, -1] == 0) | ~finite)).tolist()
        for later in self._queued:
            later.busy[ended] = False
        backward = self.simulation.agent.uses_backward_scheme
        going_on = np.count_nonzero(ticks[:, :-1, -1], axis=1).tolist()
        plastic = {stored_name(path): rows for path, rows in self._plastic().items()}
        if ended:
            self._warn_of_changed_constants()
        for slot in ended:
            learner, unused = self._learners[slot], BLOCK_STEPS - 1 - going_on[slot]
            record, trial = learner.record, learner.trial
            record.idle_steps += unused
            steps = steps_from_ticks(self._log.take(slot, unused), backward)
            known_norms, measures = {name: float(norms[name][slot]) for name in norms}, {}
            if finite[slot] and self._between_trials.is_due(trial):
                known_norms, measures = {}, self._between_trials(slot, record.agent, trial)
            weights = {name: rows[slot].clone() for name, rows in plastic.items()}
            record.add(trial, steps, weights, known_norms, measures)
            record.diverged |= not finite[slot]
            self._busy[slot] = False
            if not learner.finished:
                self._waiting.append(slot)
            if not record.diverged:
                yield FinishedTrial(record.agent, trial, steps)
