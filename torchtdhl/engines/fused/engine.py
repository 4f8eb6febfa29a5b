"""The fused engine: hand-written kernels for the paper's models, and a compiled step for others."""

from collections.abc import Callable, Iterator

from torchtdhl.circuit.agent import Agent
from torchtdhl.circuit.reservoir import Reservoir
from torchtdhl.engines.fused.coverage import has_kernels
from torchtdhl.engines.fused.feedback import Feedback
from torchtdhl.engines.fused.runner import AgentRunner
from torchtdhl.engines.fused.whole_step.engine import WholeStepEngine
from torchtdhl.engines.learner import Learner, StopTest, never
from torchtdhl.engines.noise import NoiseSource, numpy_noise
from torchtdhl.engines.records import FinishedTrial
from torchtdhl.settings.schema import Settings
from torchtdhl.usercode.between_trials import BetweenTrials


class FusedEngine:
    """`build_one` builds the first of the agents alone."""

    def __init__(
        self,
        settings: Settings,
        agent: Agent,
        learners: list[Learner],
        noise: NoiseSource | None = None,
        build_one: Callable[[], Agent] | None = None,
    ) -> None:
        noise = noise or numpy_noise(settings.seed)
        self._engine: KernelEngine | WholeStepEngine
        if has_kernels(settings, agent, [learner.record.agent for learner in learners]):
            self._engine = KernelEngine(settings, agent, learners, noise)
        else:
            self._engine = WholeStepEngine(settings, agent, learners, noise, build_one)

    def run(self, stop: StopTest = never) -> Iterator[FinishedTrial]:
        return self._engine.run(stop)


class KernelEngine:
    """Agents that share a reservoir's W_rec advance together, and others one after another."""

    def __init__(
        self, settings: Settings, agent: Agent, learners: list[Learner], noise: NoiseSource
    ) -> None:
        self._feedback = Feedback(agent.hidden) if isinstance(agent.hidden, Reservoir) else None
        between_trials = BetweenTrials(settings, agent)
        self._runners = [
            AgentRunner(settings, agent, slot, learner, noise, between_trials)
            for slot, learner in enumerate(learners)
        ]

    def run(self, stop: StopTest = never) -> Iterator[FinishedTrial]:
        # An agent that runs alone keeps its weights in the cache.
        teams = [self._runners] if self._feedback else [[runner] for runner in self._runners]
        for team in teams:
            yield from self._run_together(team, stop)

    def _run_together(self, team: list[AgentRunner], stop: StopTest) -> Iterator[FinishedTrial]:
        working = {runner: runner.run() for runner in team}
        while working and not stop():
            for runner, progress in list(working.items()):
                for finished in progress:
                    if finished is None:
                        break
                    yield finished
                else:
                    del working[runner]
            if self._feedback and working:
                self._feedback([runner.reservoir for runner in working if runner.reservoir])
