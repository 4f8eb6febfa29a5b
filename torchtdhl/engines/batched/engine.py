"""Keep every slot of the batch in a trial of its own."""

from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import dataclass, field

import numpy as np
import torch

from torchtdhl.circuit.agent import Agent
from torchtdhl.circuit.custom import is_own
from torchtdhl.engines.batched.replay import BlockRunner, CudaCapture
from torchtdhl.engines.batched.simulation import BLOCK_STEPS, Simulation
from torchtdhl.engines.learner import Learner, StopTest, never
from torchtdhl.engines.noise import NoiseSource, NoiseStream, torch_noise
from torchtdhl.population import buffers_by_role, keep_agents
from torchtdhl.randomness import stream_key
from torchtdhl.records import FinishedTrial, steps_from_ticks
from torchtdhl.settings.schema import Settings
from torchtdhl.torch_state import GlobalDraws

# Finished agents leave the batch once no more than this share of it is at work.
SHRINK_AT = 0.94


@dataclass
class _Slot:
    learner: Learner
    stream: NoiseStream | None = None
    blocks: list[np.ndarray] = field(default_factory=list)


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
        self.simulation = Simulation(settings, agent).to(self.device)
        self._noise = noise or torch_noise(self.settings.seed, self.device)
        self._slots = [_Slot(learner) for learner in learners]
        places = [x for own in learners for x in (own.record.agent, len(own.record.rows))]
        key = stream_key(settings.seed, None, "own modules", *places)
        self._own_draws = GlobalDraws(key, self.device) if is_own(agent) else nullcontext()
        self._graph_capture = self._capture()
        self._prepare_batch()

    def run(self, stop: StopTest = never) -> Iterator[FinishedTrial]:
        while not stop():
            working = [i for i, slot in enumerate(self._slots) if not slot.learner.finished]
            if not working:
                return
            if len(working) <= SHRINK_AT * len(self._slots):
                keep_agents(self.simulation, torch.tensor(working, device=self.device))
                self._slots = [self._slots[index] for index in working]
                self._prepare_batch()
                continue
            self._begin_trials([index for index in working if self._slots[index].stream is None])
            for slot, rows in zip(self._slots, self.simulation.noise, strict=True):
                if slot.stream is not None:
                    slot.stream(rows)
            with self._own_draws:
                self._run_block()
            yield from self._collect(self.simulation.ticks.to("cpu", copy=True).numpy())

    def _prepare_batch(self) -> None:
        # With units innermost in memory, the update and the readout both stream along rows.
        actor = self.simulation.agent.actor
        actor.weight = actor.weight.mT.contiguous().mT
        self._run_block = BlockRunner(self.simulation, self._graph_capture)

    def _capture(self) -> CudaCapture | None:
        wanted = self.device.type == "cuda" and self.settings.cuda_graphs
        return CudaCapture(self.device) if wanted else None

    def _begin_trials(self, indices: list[int]) -> None:
        if not indices:
            return
        for index in indices:
            slot = self._slots[index]
            if slot.learner.enter_stage(self.settings, self.simulation.agent, index):
                self.simulation.world.arena.enter_stage(index, slot.learner.trial.settings)
            slot.stream = self._noise(slot.learner.record.agent, slot.learner.trial)
            slot.stream(self.simulation.noise[index, :1])
        trials = [self._slots[index].learner.trial for index in indices]
        self.simulation.begin_trial(torch.tensor(indices, device=self.device), trials)

    def _collect(self, ticks: np.ndarray) -> Iterator[FinishedTrial]:
        going_on = ticks[:, :, -1].sum(axis=1).astype(int)
        finite = np.isfinite(ticks).all(axis=(1, 2))
        for index, slot in enumerate(self._slots):
            record = slot.learner.record
            if slot.stream is None:
                record.idle_steps += BLOCK_STEPS
                continue
            slot.blocks.append(ticks[index, : going_on[index] + 1, :-1].copy())
            if going_on[index] == BLOCK_STEPS and finite[index]:
                continue
            record.idle_steps += BLOCK_STEPS - len(slot.blocks[-1])
            agent, trial = self.simulation.agent, slot.learner.trial
            steps = steps_from_ticks(np.concatenate(slot.blocks), agent.td_error.backward)
            slot.stream, slot.blocks = None, []
            plastic = buffers_by_role(agent, "plastic")
            weights = {name: buffer[index].clone() for name, buffer in plastic.items()}
            record.add(trial, steps, weights)
            record.diverged |= not finite[index]
            if not record.diverged:
                yield FinishedTrial(record.agent, trial, steps)
