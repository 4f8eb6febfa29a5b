"""Take one agent through its protocol with the compiled loop."""

from collections.abc import Generator, Iterator
from functools import partial

import numpy as np

from torchtdhl.circuit.agent import Agent
from torchtdhl.circuit.rules import ThreeFactorRule, TwoFactorRule
from torchtdhl.engines.fused.blocks import in_blocks
from torchtdhl.engines.fused.cells import inputs_of
from torchtdhl.engines.fused.layers import aligned_zeros
from torchtdhl.engines.fused.loop import Synapses, actor_critic_of, run_steps
from torchtdhl.engines.fused.plan import Planner, from_strips, to_strips
from torchtdhl.engines.fused.reservoir import recurrence_of
from torchtdhl.engines.fused.world import surroundings_of
from torchtdhl.engines.learner import Learner
from torchtdhl.engines.noise import NoiseSource
from torchtdhl.records import FinishedTrial, steps_from_ticks
from torchtdhl.settings.schema import Settings
from torchtdhl.world.protocol import Trial


class Course:
    """Runs legs: trials that share one working copy of the weights.

    A leg is a trial or, for an all-linear layer, a session. The modules' buffers change only
    at a leg's end, which is also the only place a run can be saved. So rounding does not depend
    on where a run was interrupted.
    """

    def __init__(
        self, settings: Settings, agent: Agent, slot: int, learner: Learner, noise: NoiseSource
    ) -> None:
        self.settings = settings
        self._agent, self._slot, self._learner, self._noise = agent, slot, learner, noise
        self._weights = {
            "actor.weight": agent.actor.weight[slot].numpy(),
            "critic.weight": agent.critic.weight[slot].numpy(),
        }

    def run(self) -> Iterator[FinishedTrial | None]:
        """None is a pause between blocks. A reservoir's feedback must be renewed in each."""
        learner, agent, record = self._learner, self._agent, self._learner.record
        while not learner.finished:
            if learner.enter_stage(self.settings, agent, self._slot):
                self._world = surroundings_of(learner.trial.settings)
                self._heads = actor_critic_of(agent, self._slot)
                self._inputs = inputs_of(agent.senses, sum(agent.noise_sizes[:2]), self._slot)
                self._planner = Planner.of(self.settings, agent, self._slot)
                self.reservoir = recurrence_of(agent, self._slot)
            trials = [learner.trial]
            while self._planner.all_linear and not trials[-1].ends_session:
                trials.append(learner.schedule[len(record.rows) + len(trials)])
            leg = yield from self._run_leg(trials)
            if leg is None:
                return
            # The whole leg is recorded first, as the caller may stop at any yield.
            before = len(record.rows)
            for trial, steps in zip(trials, leg, strict=True):
                record.add(trial, steps, self._weights)
            for index in range(len(record.rows) - before):
                yield FinishedTrial(record.agent, trials[index], leg[index])
            # The caller may want to stop, even if no trial lasts longer than a block.
            yield None

    def _step_sizes(self, trial: Trial) -> tuple[np.float32, np.float32]:
        agent, slot = self._agent, self._slot
        assert isinstance(agent.actor_rule, ThreeFactorRule)
        assert isinstance(agent.critic_rule, TwoFactorRule)
        learning = not trial.probe or self.settings.probe_plasticity
        actor, critic = float(agent.actor_plasticity[slot]), float(agent.critic_plasticity[slot])
        return (
            np.float32(agent.actor_rule.step_size * learning * actor),
            np.float32(agent.critic_rule.step_size * learning * critic),
        )

    def _run_leg(self, trials: list[Trial]) -> Generator[None, None, list[np.ndarray] | None]:
        """Returns the steps of each trial, or None if the agent diverged."""
        plan, record = self._planner.plan(*(own.cue for own in trials)), self._learner.record
        actor, critic = self._weights["actor.weight"], self._weights["critic.weight"][:, None]
        actor_rows, critic_rows = plan.gather(actor), plan.gather(critic)
        actor_before, critic_before = plan.collapsed(actor_rows), plan.collapsed(critic_rows)
        synapses = Synapses(
            to_strips(actor_rows),
            critic_rows.ravel(),
            *self._step_sizes(trials[0]),
            aligned_zeros(2, plan.size),
        )
        circuit = (self._inputs, plan.layer, self.reservoir, self._heads, synapses)
        loop, width = partial(run_steps, *circuit), sum(self._agent.noise_sizes)
        recurrent, leg = self.reservoir.neurons.units > 0, []
        for trial in trials:
            stream = self._noise(record.agent, trial)
            ticks = yield from in_blocks(
                loop, self._world, trial, stream, width, single_steps=recurrent
            )
            if not np.isfinite(ticks[-1]).all():
                record.diverged = True
                return None
            leg.append(steps_from_ticks(ticks, self._heads.backward))
        if synapses.actor_step_size:
            plan.scatter(from_strips(synapses.actor, actor.shape[1]), actor_before, actor)
        if synapses.critic_step_size:
            plan.scatter(critic_rows, critic_before, critic)
        return leg
