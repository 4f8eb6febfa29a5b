"""Advance agents in turn, each by a block of compiled steps."""

from collections.abc import Iterator

from torchtdhl.circuit.agent import Agent
from torchtdhl.circuit.reservoir import Reservoir
from torchtdhl.engines.fused.feedback import Feedback
from torchtdhl.engines.fused.runner import AgentRunner
from torchtdhl.engines.learner import Learner, StopTest, never
from torchtdhl.engines.noise import NoiseSource, numpy_noise
from torchtdhl.records import FinishedTrial
from torchtdhl.settings.schema import Settings


class FusedEngine:
    """It takes one agent, or several that share a reservoir's W_rec."""

    def __init__(
        self,
        settings: Settings,
        agent: Agent,
        learners: list[Learner],
        noise: NoiseSource | None = None,
    ) -> None:
        hidden, noise = agent.hidden, noise or numpy_noise(settings.seed)
        self._feedback = Feedback(hidden) if isinstance(hidden, Reservoir) else None
        assert self._feedback or len(learners) == 1
        self._runners = [
            AgentRunner(settings, agent, slot, learner, noise)
            for slot, learner in enumerate(learners)
        ]

    def run(self, stop: StopTest = never) -> Iterator[FinishedTrial]:
        working = {runner: runner.run() for runner in self._runners}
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
