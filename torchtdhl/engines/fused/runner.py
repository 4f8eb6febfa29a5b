"""Take one agent through its protocol with the compiled loop."""

from collections.abc import Generator, Iterator
from functools import partial

import numpy as np
import torch

from torchtdhl.circuit.agent import Agent
from torchtdhl.circuit.reservoir import Reservoir
from torchtdhl.circuit.rules import Clipped
from torchtdhl.engines.fused.blocks import in_blocks
from torchtdhl.engines.fused.cells import inputs_of
from torchtdhl.engines.fused.layers import (
    aligned_zeros,
    from_strips,
    to_strips,
)
from torchtdhl.engines.fused.loop import Synapses, actor_critic_of, run_steps
from torchtdhl.engines.fused.navigation import navigation_of, save_navigation
from torchtdhl.engines.fused.planner import Planner
from torchtdhl.engines.fused.reservoir import recurrence_of
from torchtdhl.engines.fused.world import surroundings_of
from torchtdhl.engines.learner import Learner
from torchtdhl.engines.noise import NoiseSource
from torchtdhl.engines.records import FinishedTrial, steps_from_ticks
from torchtdhl.models.pathways import plastic_buffers
from torchtdhl.settings.schema import Settings
from torchtdhl.usercode.between_trials import BetweenTrials
from torchtdhl.world.protocol import Trial


class AgentRunner:
    """Runs groups of trials that share one working copy of the weights.

    A group is one trial or, for an all-linear layer, a session. The modules' buffers change only
    at a group's end, which is also the only place a run can be saved. So rounding does not depend
    on where a run was interrupted.
    """

    def __init__(
        self,
        settings: Settings,
        agent: Agent,
        slot: int,
        learner: Learner,
        noise: NoiseSource,
        between_trials: BetweenTrials,
    ) -> None:
        self.settings, self._between_trials = settings, between_trials
        self._agent, self._slot, self._learner, self._noise = agent, slot, learner, noise
        plastic = plastic_buffers(agent)
        self._weights = {name: rows.numpy()[slot, ...] for name, rows in plastic.items()}

    def run(self) -> Iterator[FinishedTrial | None]:
        """None is a pause between blocks. A reservoir's feedback must be renewed in each."""
        learner, agent, record = self._learner, self._agent, self._learner.record
        while not learner.finished:
            if learner.enter_stage(self.settings, agent, self._slot):
                self._world = surroundings_of(learner.trial.settings)
                self._heads = actor_critic_of(agent, self._slot)
                self._inputs = inputs_of(agent.senses, agent.first_noise_column("bump"), self._slot)
                self._planner = Planner.of(self.settings, agent, self._slot)
                self.reservoir = recurrence_of(agent, self._slot)
                self._plasticity = {
                    pathway: float(getattr(agent, f"{pathway}_plasticity")[self._slot])
                    for pathway in ("actor", "critic")
                }
            trials = [learner.trial]
            while self._planner.all_linear and self._may_join_the_next(trials[-1]):
                following = learner.schedule[len(record.rows) + len(trials)]
                # The trials of a group either all learn, or none does.
                if following.probe != trials[0].probe:
                    break
                trials.append(following)
            group_steps = yield from self._run_trial_group(trials)
            if group_steps is None:
                return
            # The whole group is recorded first, as the caller may stop at any yield.
            before = len(record.rows)
            for trial, steps in zip(trials, group_steps, strict=True):
                measures = self._between_trials(self._slot, record.agent, trial, self._save_state)
                record.add(trial, steps, self._weights, measures=measures)
            for index in range(len(record.rows) - before):
                yield FinishedTrial(record.agent, trials[index], group_steps[index])
            # The caller may want to stop, even if no trial lasts longer than a block.
            yield None

    def _may_join_the_next(self, trial: Trial) -> bool:
        return not (
            trial.ends_session or trial.led is not None or self._between_trials.is_due(trial)
        )

    def _save_state(self) -> None:
        """Give the modules, which have only this agent's row, the state that the kernels hold."""
        agent, heads, bump = self._agent, self._heads, self._inputs.bump
        in_kernels = {"actor": heads.actor, "critic": heads.critic}
        if bump is not None and agent.senses.bump is not None:
            in_kernels["bump"] = bump.neurons
            agent.senses.bump.rates.numpy()[0] = bump.neurons.rates[: bump.neurons.units]
        if self.reservoir is not None:
            in_kernels["reservoir"] = self.reservoir.neurons
        for name, membrane in agent.noise_streams.items():
            if membrane is not None:
                membrane.potential.numpy()[0] = in_kernels[name].potential[: membrane.units]
        agent.actor.rates.numpy()[0] = heads.actor.rates[: heads.actor.units]
        if agent.td_error is not None:
            agent.td_error.previous_value.numpy()[0] = heads.critic.rates[0]
        agent.started.numpy()[0] = agent.uses_backward_scheme
        # The kernels keep the hidden rates in a form of their own, so these are worked out again.
        if isinstance(agent.hidden, Reservoir):
            rates = agent.hidden.activation(agent.hidden.membrane.potential.clone())
        else:
            rates = agent.hidden(torch.from_numpy(self._inputs.rates[None, : agent.senses.units]))
        torch.mul(rates, agent.hidden_alive, out=agent.previous_features)

    def _step_size(self, pathway: str, learning: bool) -> np.float32:
        rule = getattr(self._agent, f"{pathway}_rule")
        if rule is None or not learning:
            return np.float32(0)
        if isinstance(rule, Clipped):
            rule = rule.rule
        return np.float32(rule.step_size * self._plasticity[pathway])

    def _run_trial_group(
        self, trials: list[Trial]
    ) -> Generator[None, None, list[np.ndarray] | None]:
        """Returns the steps of each trial, or None if the agent diverged."""
        plan, record = self._planner.plan(*(trial.cue for trial in trials)), self._learner.record
        actor = self._weights["actor.weight"]
        # Without a critic, the kernel is given weights that it never reads.
        critic = self._weights.get("critic.weight", aligned_zeros(len(actor)))[:, None]
        actor_rows, critic_rows = plan.gather(actor), plan.gather(critic)
        learning = not trials[0].probe or self.settings.probe_plasticity
        synapses = Synapses(
            to_strips(actor_rows),
            critic_rows.ravel(),
            self._step_size("actor", learning),
            self._step_size("critic", learning),
            aligned_zeros(2, plan.size),
            _limit_of(self._agent.actor_rule),
            _limit_of(self._agent.critic_rule),
        )
        navigation = navigation_of(self._agent, self._slot, plan, learning)
        circuit = (self._inputs, plan.layer, self.reservoir, self._heads, synapses, navigation)
        loop, width = partial(run_steps, *circuit), sum(self._agent.noise_sizes)
        recurrent = self.reservoir is not None
        group_steps: list[np.ndarray] = []
        for trial in trials:
            stream = self._noise(record.agent, trial)
            ticks = yield from in_blocks(
                loop, self._world, trial, stream, width, single_steps=recurrent
            )
            if not np.isfinite(ticks[-1]).all():
                record.diverged = True
                return None
            group_steps.append(steps_from_ticks(ticks, self._heads.backward))
        if synapses.actor_step_size:
            plan.scatter(from_strips(synapses.actor, actor.shape[1]), actor)
        if synapses.critic_step_size:
            plan.scatter(critic_rows, critic)
        save_navigation(navigation, self._agent, self._slot, plan)
        return group_steps


def _limit_of(rule: object) -> np.float32 | None:
    return np.float32(rule.limit) if isinstance(rule, Clipped) else None
