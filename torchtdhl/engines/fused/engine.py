"""Take one agent through its protocol with the compiled loop."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from torchtdhl.circuit.agent import Agent
from torchtdhl.circuit.rules import ThreeFactorRule, TwoFactorRule
from torchtdhl.engines.fused.blocks import run_in_blocks
from torchtdhl.engines.fused.cells import inputs_of
from torchtdhl.engines.fused.layers import aligned_zeros
from torchtdhl.engines.fused.loop import Synapses, actor_critic_of, run_steps
from torchtdhl.engines.fused.plan import Planner, from_strips, to_strips
from torchtdhl.engines.fused.world import surroundings_of
from torchtdhl.engines.learner import Learner, StopTest, never
from torchtdhl.engines.noise import NoiseSource, numpy_noise
from torchtdhl.engines.records import FinishedTrial, steps_from_ticks
from torchtdhl.world.protocol import Trial
from torchtdhl.world.world import World


class FusedEngine:
    """Runs legs: trials that share one working copy of the weights.

    A leg is a trial or, for an all-linear layer, a session. The modules' buffers change only
    at a leg's end, which is also the only place a run can be saved. So rounding does not depend
    on where a run was interrupted.
    """

    def __init__(
        self, agent: Agent, learners: list[Learner], noise: NoiseSource | None = None
    ) -> None:
        (self._learner,) = learners
        self.settings = agent.settings
        self._agent = agent
        self._noise = noise or numpy_noise(self.settings.seed)
        self._world = surroundings_of(World(1, self.settings))
        self._heads = actor_critic_of(agent)
        self._weights = {
            "actor.weight": agent.actor.weight[0].numpy(),
            "critic.weight": agent.critic.weight[0].numpy(),
        }

    def run(self, stop: StopTest = never) -> Iterator[FinishedTrial]:
        learner, agent, record = self._learner, self._agent, self._learner.record
        while not learner.finished:
            if learner.enter_stage(agent, 0):
                self._inputs = inputs_of(agent.senses, sum(agent.noise_sizes[:2]))
                alive = agent.hidden_alive[0].numpy()
                self._planner = Planner.of(agent.senses, agent.hidden, alive)
            trials = [learner.trial]
            while self._planner.all_linear and not trials[-1].ends_session:
                trials.append(learner.schedule[len(record.rows) + len(trials)])
            with np.errstate(over="ignore", invalid="ignore"):
                leg = self._run_leg(trials, stop)
            if leg is None:
                return
            # The whole leg is recorded first, as the caller may stop at any yield.
            before = len(record.rows)
            for trial, steps in zip(trials, leg, strict=True):
                record.add(self.settings, trial, steps, self._weights)
            for index in range(len(record.rows) - before):
                yield FinishedTrial(record.agent, trials[index], leg[index])

    def _step_sizes(self, trial: Trial) -> tuple[np.float32, np.float32]:
        agent = self._agent
        assert isinstance(agent.actor_rule, ThreeFactorRule)
        assert isinstance(agent.critic_rule, TwoFactorRule)
        learning = not trial.probe or self.settings.probe_plasticity
        return (
            np.float32(agent.actor_rule.step_size * (learning and bool(agent.actor_plastic))),
            np.float32(agent.critic_rule.step_size * (learning and bool(agent.critic_plastic))),
        )

    def _run_leg(self, trials: list[Trial], stop: StopTest) -> list[np.ndarray] | None:
        """The steps of each trial, or None if the leg was stopped or the agent diverged."""
        plan, record = self._planner.plan(trials[0].cue), self._learner.record
        actor, critic = self._weights["actor.weight"], self._weights["critic.weight"][:, None]
        actor_rows, critic_rows = plan.gather(actor), plan.gather(critic)
        actor_before, critic_before = plan.collapsed(actor_rows), plan.collapsed(critic_rows)
        synapses = Synapses(
            to_strips(actor_rows),
            critic_rows.ravel(),
            *self._step_sizes(trials[0]),
            aligned_zeros(2, plan.size),
        )
        loop = partial(run_steps, self._world, self._inputs, plan.layer, self._heads, synapses)
        leg = []
        for trial in trials:
            limit, stream = self.settings.step_limit(trial.probe), self._noise(record.agent, trial)
            ticks = run_in_blocks(loop, trial, limit, stream, sum(self._agent.noise_sizes), stop)
            if ticks is None:
                return None
            if not np.isfinite(ticks[-1]).all():
                record.diverged = True
                return None
            leg.append(steps_from_ticks(ticks, self._heads.backward))
        if synapses.actor_step_size:
            plan.scatter(from_strips(synapses.actor, actor.shape[1]), actor_before, actor)
        if synapses.critic_step_size:
            plan.scatter(critic_rows, critic_before, critic)
        return leg
