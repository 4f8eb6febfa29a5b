"""Take agents through their protocols with a compiled step, one after another."""

import copy
import threading
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchtdhl._base.randomness import stream_key
from torchtdhl.circuit.agent import Agent
from torchtdhl.engines.batched.led_world import longest_led_trial
from torchtdhl.engines.batched.simulation import Simulation
from torchtdhl.engines.fused.whole_step.step import CompiledStep
from torchtdhl.engines.learner import Learner, StopTest, never
from torchtdhl.engines.noise import NoiseSource, NoiseStream
from torchtdhl.engines.records import FinishedTrial, steps_from_ticks
from torchtdhl.population import ROLES, all_tensors, buffers_by_role, keep_agents, owner_of
from torchtdhl.settings.schema import Settings
from torchtdhl.usercode.attributes import OF_EVERY_MODULE, plain_attributes
from torchtdhl.usercode.between_trials import BetweenTrials
from torchtdhl.usercode.edits.link import has_users_hooks
from torchtdhl.usercode.edits.side_effects import SideEffects
from torchtdhl.world.protocol import Trial

# Blocks grow, so that a short trial wastes few draws and a long one makes few calls.
_FIRST_ROWS, _MOST_ROWS, _MOST_DRAWS = 128, 1024, 2**18
# Each thread keeps its last worker, so that a run's later jobs need not trace the step again.
_last = threading.local()


class WholeStepEngine:
    """`build_one` builds a population of one agent, into which each of several is copied."""

    def __init__(
        self,
        settings: Settings,
        agent: Agent,
        learners: list[Learner],
        noise: NoiseSource,
        build_one: Callable[[], Agent] | None = None,
    ) -> None:
        self._agent, self._learners, self._noise = agent, learners, noise
        led_steps, last = longest_led_trial(learners), getattr(_last, "worker", None)
        if len(learners) > 1:
            self._worker = Worker(
                settings, build_one() if build_one else _first_of(agent), led_steps
            )
        elif last is not None and last.settings is settings and not led_steps and last.suits(agent):
            self._worker = last
        else:
            self._worker = Worker(settings, agent, led_steps)
        _last.worker = None

    def run(self, stop: StopTest = never) -> Iterator[FinishedTrial]:
        worker = self._worker
        try:
            for slot, learner in enumerate(self._learners):
                if worker.agent is not self._agent:
                    worker.take_agent(self._agent, slot)
                while not learner.finished:
                    if stop():
                        return
                    if finished := worker.run_trial(learner, self._noise, stop):
                        yield finished
        finally:
            # The main thread outlives the run, and would keep its weights in memory.
            if threading.current_thread() is not threading.main_thread():
                _last.worker = worker


def _first_of(agent: Agent) -> Agent:
    first = copy.deepcopy(agent)
    keep_agents(first, torch.tensor([0]))
    return first


class Worker:
    """One agent's modules and world, with their compiled step."""

    def __init__(self, settings: Settings, agent: Agent, led_steps: int = 0) -> None:
        self.settings, self.agent = settings, agent
        self.simulation = Simulation(settings, agent, led_steps)
        self._between_trials = BetweenTrials(settings, agent)
        self._step: CompiledStep | None = None
        self._attributes: dict[str, str] = {}
        self._effects, self._outside_state = SideEffects(agent), object()
        width = self.simulation.noise.shape[2]
        self._draws = np.empty((max(1, min(_MOST_ROWS, _MOST_DRAWS // width)), width), np.float32)
        self._slots = torch.zeros(1, dtype=torch.int64)

    def suits(self, agent: Agent) -> bool:
        """Whether another agent differs from this one only in its per-agent buffers."""
        mine, theirs = list(self.agent.modules()), list(agent.modules())
        if len(mine) != len(theirs) or not all(map(_is_built_alike, mine, theirs)):
            return False
        per_agent, others = buffers_by_role(agent, *ROLES), all_tensors(agent)
        tensors = all_tensors(self.agent)
        return tensors.keys() == others.keys() and all(
            _is_same_tensor(values, others[name], in_values=name not in per_agent)
            for name, values in tensors.items()
        )

    def take_agent(self, population: Agent, slot: int) -> None:
        rows = buffers_by_role(population, *ROLES)
        for name, values in buffers_by_role(self.agent, *ROLES).items():
            if 0 in values.stride():
                # Fixed weights that were expanded cannot be written to.
                setattr(*owner_of(self.agent, name), values := values.contiguous())
                self._step = None
            values.copy_(rows[name][slot : slot + 1])
        if self._step is not None and not self._step.take_new_constants():
            self._step = None

    def begin_trial(self, learner: Learner, stream: NoiseStream) -> Trial:
        simulation, trial = self.simulation, learner.trial
        if learner.enter_stage(self.settings, self.agent, 0):
            simulation.enter_stage(0, self.settings, trial)
            # The step's Python numbers are compiled in, and an edit may let a stage change them.
            attributes = plain_attributes(nn.ModuleList([self.agent, simulation.world]))
            if attributes != self._attributes:
                self._step, self._attributes = None, attributes
        stream(simulation.noise[0, :1].numpy())
        simulation.begin_trial(self._slots, [trial])
        return trial

    @torch.no_grad()
    def run_trial(
        self, learner: Learner, noise: NoiseSource, stop: StopTest
    ) -> FinishedTrial | None:
        """None if it was stopped, or if the agent has diverged."""
        record = learner.record
        stream = noise(record.agent, learner.trial)
        trial = self.begin_trial(learner, stream)
        step = self._step = self._step or self._trace()
        place = (trial.stage.name, trial.session, trial.number)
        step.begin_trial(stream_key(self.settings.seed, record.agent, "own draws", *place))
        if (ticks := self._take_steps(step, stream, trial.limit, stop)) is None:
            return None
        if not np.isfinite(ticks[-1]).all() or (trial.ends_session and step.has_overflowed()):
            record.diverged = True
            return None
        steps = steps_from_ticks(ticks[:, :-1], self.agent.uses_backward_scheme)
        measures = self._between_trials(0, record.agent, trial)
        # A user's method may have changed a global or a class, whose numbers are compiled in.
        is_due = self._between_trials.is_due(trial)
        if is_due and self._effects.outside_state() != self._outside_state:
            self._step = None
        # The next trial changes the buffers from its first step, and may never be finished.
        weights = {name: values.numpy()[0, ...].copy() for name, values in step.plastic.items()}
        record.add(trial, steps, weights, measures=measures)
        return None if record.diverged else FinishedTrial(record.agent, trial, steps)

    def _trace(self) -> CompiledStep:
        if not self._between_trials.methods:
            return CompiledStep(self.simulation)
        self._effects = SideEffects(self.agent)
        step = CompiledStep(self.simulation, self._effects)
        self._outside_state = self._effects.outside_state()
        return step

    def _take_steps(
        self, step: CompiledStep, stream: NoiseStream, limit: int, stop: StopTest
    ) -> np.ndarray | None:
        blocks: list[np.ndarray] = []
        while not stop():
            # After the time limit, a trial has at most its reward to go.
            to_the_limit = max(limit - sum(map(len, blocks)), 0) + _FIRST_ROWS // 2
            draws = self._draws[: min(_FIRST_ROWS * (len(blocks) + 1), to_the_limit)]
            stream(draws)
            ticks = np.empty((len(draws), self.simulation.ticks.shape[2]), dtype=np.float32)
            blocks.append(ticks[: step.run(draws, ticks)])
            if step.is_over:
                return np.concatenate(blocks)
        return None


def _is_built_alike(mine: nn.Module, theirs: nn.Module) -> bool:
    # These are no part of a step, or are set for the whole run.
    ignored = {*OF_EVERY_MODULE, "_shown", "_drawn_from", "scaling"} - {"training"}
    if type(mine) is not type(theirs) or has_users_hooks(theirs):
        return False
    names = (vars(mine).keys() | vars(theirs).keys()) - ignored
    return all(_is_same(vars(mine).get(name), vars(theirs).get(name)) for name in names)


def _is_same(mine: Any, theirs: Any) -> bool:
    if type(mine) is not type(theirs):
        return False
    if isinstance(mine, list | tuple):
        return len(mine) == len(theirs) and all(map(_is_same, mine, theirs))
    if isinstance(mine, int | float | str):
        return mine == theirs
    # A compiled step never draws from a generator.
    return mine is theirs or isinstance(mine, torch.Generator)


def _is_same_tensor(mine: Tensor, theirs: Tensor, in_values: bool) -> bool:
    is_alike = (mine.shape, mine.dtype) == (theirs.shape, theirs.dtype)
    return is_alike and (not in_values or torch.equal(mine, theirs))
