"""Take A2C agents through their protocol: a rollout, then one RMSprop step, per trial."""

from collections.abc import Iterator
from contextlib import nullcontext
from functools import partial

import numpy as np
import torch

from torchtdhl._base.randomness import stream_key
from torchtdhl._base.torch_state import GlobalDraws
from torchtdhl.circuit.ring import compass
from torchtdhl.engines.a2c.module_rollout import roll_out_modules
from torchtdhl.engines.a2c.network import Network, discounted_returns
from torchtdhl.engines.a2c.rollout import Policy, roll_out
from torchtdhl.engines.fused.blocks import in_blocks, run_through
from torchtdhl.engines.fused.cells import inputs_of
from torchtdhl.engines.fused.layers import STRIP, aligned_zeros, padded, to_strips
from torchtdhl.engines.fused.plan import Plan
from torchtdhl.engines.fused.planner import Planner
from torchtdhl.engines.fused.world import surroundings_of
from torchtdhl.engines.known_activation import KnownActivation, known_activation
from torchtdhl.engines.learner import Learner, StopTest, never
from torchtdhl.engines.noise import NoiseSource, numpy_noise
from torchtdhl.engines.records import REACHED, REWARD, TD_ERROR, VALUE, FinishedTrial
from torchtdhl.errors import warn_once
from torchtdhl.models.a2c import A2C
from torchtdhl.models.declarations import with_values
from torchtdhl.models.parts import build_body, build_senses
from torchtdhl.models.stages import lesion
from torchtdhl.settings.schema import Settings
from torchtdhl.usercode.edits.link import first_change
from torchtdhl.world.protocol import Trial
from torchtdhl.world.world import World

# Gradients are summed over pieces of a trial, which bounds the memory of a long one.
_STEPS_AT_ONCE = 512
_TIMEOUT_REWARD = -1.0


class A2CEngine:
    """Each learner has a network of its own, and they advance one after another."""

    def __init__(
        self,
        settings: Settings,
        networks: list[Network],
        learners: list[Learner],
        noise: NoiseSource | None = None,
    ) -> None:
        noise = noise or numpy_noise(settings.seed)
        self._runners = [
            _NetworkRunner(settings, network, learner, noise)
            for network, learner in zip(networks, learners, strict=True)
        ]

    def run(self, stop: StopTest = never) -> Iterator[FinishedTrial]:
        for runner in self._runners:
            yield from runner.run(stop)


class _NetworkRunner:
    def __init__(
        self, settings: Settings, network: Network, learner: Learner, noise: NoiseSource
    ) -> None:
        self.settings = settings
        self._model = with_values(A2C(), vars(settings))
        self._learner = learner
        self._noise = noise
        self._senses = build_senses(settings, 1)
        self._alive = torch.ones(settings.hidden_units)
        self.network = network
        self._world_module, self._body = World(1, settings), build_body(settings, 1)
        modules = (self._senses, self.network.activation, self._world_module)
        changes = [change for change in map(first_change, modules) if change]
        if self._body is not None:
            changes.append("a body has no kernel")
        if changes:
            warn_once(f"A2C steps through the modules, which is slower: {changes[0]}.")
        self._uses_kernels = not changes
        # An edited module may draw from the global generators.
        self._draws_key = (settings.seed, learner.record.agent, "edited modules")
        self._optimiser = torch.optim.RMSprop(
            self.network.parameters(),
            lr=settings.learning_rate,
            alpha=self._model.rmsprop_decay,
            eps=self._model.rmsprop_epsilon,
        )
        self._learned: dict[str, torch.Tensor] = {}
        for name, parameter in self.network.named_parameters():
            mean_square = torch.zeros_like(parameter)
            self._optimiser.state[parameter] = {"step": torch.zeros(()), "square_avg": mean_square}
            self._learned |= {name: parameter.detach(), f"{name}.mean_square": mean_square}

    def run(self, stop: StopTest) -> Iterator[FinishedTrial]:
        learner, record = self._learner, self._learner.record
        while not learner.finished:
            trial = learner.trial
            if trial.stage.name != learner.entered_stage:
                self._enter_stage(trial)
            key = stream_key(*self._draws_key, len(record.rows))
            with nullcontext() if self._uses_kernels else GlobalDraws(key):
                steps = self._run_trial(trial, stop)
            if steps is None:
                return
            record.add(trial, steps, self._learned)
            if not record.diverged:
                yield FinishedTrial(record.agent, trial, steps)

    def _enter_stage(self, trial: Trial) -> None:
        record, stage = self._learner.record, trial.stage
        self._world = surroundings_of(trial.settings)
        self._world_module.arena.enter_stage(0, trial.settings)
        self._optimiser.param_groups[0]["lr"] = trial.settings.learning_rate
        self._learner.entered_stage = stage.name
        lesion(self._senses, self._alive[None], 0, self.settings, record.agent, stage)
        if self._uses_kernels:
            self._inputs = inputs_of(self._senses, first_bump_noise=1)
        for name, values in (record.starting_weights(stage) or {}).items():
            self._learned[name].copy_(torch.as_tensor(values))

    def _policy(self, plan: Plan, limit: int) -> Policy:
        settings = self.settings
        return Policy(
            to_strips(plan.gather(self._learned["actor.weight"].numpy())),
            plan.gather(self._learned["critic.weight"].numpy()[:, None]).ravel(),
            (compass(settings.actor_units) * self._model.a2c_speed * settings.dt).float().numpy(),
            np.float32(self._model.a2c_smoothing),
            aligned_zeros(plan.size),
            aligned_zeros(padded(settings.actor_units, STRIP)),
            aligned_zeros(2),
            np.zeros((limit, settings.inputs), dtype=np.float32),
            np.zeros(limit, dtype=np.int64),
        )

    def _run_trial(self, trial: Trial, stop: StopTest) -> np.ndarray | None:
        settings, record = self.settings, self._learner.record
        if not all(values.square().sum().isfinite() for values in self._learned.values()):
            record.diverged = True
            return None
        hidden = self._learned["hidden.weight"].numpy()
        known = known_activation(self.network) if self._uses_kernels else None
        # Nothing is assumed of tanh, so its plan drops only the units that are silenced.
        activation = known or KnownActivation("tanh")
        # The hidden weights change in every trial, so bounds for each patch would not pay.
        alive = self._alive.numpy()
        planner = Planner(settings, self._senses, hidden, activation, alive, patches_per_side=1)
        plan = planner.plan(trial.cue)
        policy = self._policy(plan, trial.limit)
        stream = self._noise(record.agent, trial)
        if self._uses_kernels:
            loop = partial(roll_out, self._inputs, plan.layer, policy)
            blocks = in_blocks(loop, self._world, trial, stream, 1 + settings.bump_units)
            steps = run_through(blocks, stop)
        else:
            network = partial(self.network, units=torch.from_numpy(plan.firing))
            steps = roll_out_modules(
                self._senses, network, policy, self._world_module, self._body, trial, stream, stop
            )
        if steps is None:
            return None
        rewards = steps[:, REWARD] * settings.dt
        if trial.live and not steps[-1, REACHED]:
            rewards[-1] = _TIMEOUT_REWARD
        next_value = np.append(steps[1:, VALUE], steps[-1, VALUE] if trial.probe else 0)
        one_step_error = rewards + self._model.discount * next_value - steps[:, VALUE]
        steps[:, TD_ERROR] = one_step_error / settings.dt
        if not trial.probe and trial.settings.learning_rate:
            self._learn(policy, rewards, plan.firing)
        return steps

    def _learn(self, policy: Policy, rewards: np.ndarray, units: np.ndarray) -> None:
        steps = len(rewards)
        returns = discounted_returns(rewards, self._model.discount)
        seen, actions, in_play = map(torch.from_numpy, (policy.seen, policy.actions, units))
        self._optimiser.zero_grad()
        with torch.enable_grad():
            for first in range(0, steps, _STEPS_AT_ONCE):
                piece = slice(first, min(first + _STEPS_AT_ONCE, steps))
                loss = self.network.summed_loss(
                    seen[piece], actions[piece], returns[piece], in_play
                )
                (loss / steps).backward()
        self._optimiser.step()
