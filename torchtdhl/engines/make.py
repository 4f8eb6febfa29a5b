"""The one place that makes engines."""

from collections.abc import Iterator
from functools import partial
from typing import Literal, Protocol

from torchtdhl.circuit.agent import Agent
from torchtdhl.engines.batched.engine import TorchEngine
from torchtdhl.engines.learner import Learner, StopTest, never
from torchtdhl.engines.noise import NoiseSource
from torchtdhl.engines.records import FinishedTrial
from torchtdhl.models.build import build_agent
from torchtdhl.models.model import Parts
from torchtdhl.settings.schema import Settings
from torchtdhl.usercode.checksum import FixedWeights


class Engine(Protocol):
    def run(self, stop: StopTest = never) -> Iterator[FinishedTrial]:
        """Advance the learners through their schedules, and yield each trial as it ends."""


def engine_name(settings: Settings) -> Literal["a2c", "torch", "fused"]:
    """The setting `engine` chooses for a circuit. Only one engine can train by gradient."""
    if settings.anatomy.learns_by_gradient:
        return "a2c"
    return "torch" if settings.engine == "torch" else "fused"


def make_engine(
    settings: Settings,
    learners: list[Learner],
    parts: Parts | None = None,
    *,
    device: str = "cpu",
    noise: NoiseSource | None = None,
    agent: Agent | None = None,
    is_stored: bool = False,
) -> Engine:
    """An engine for the learners. Their modules are built here, unless `agent` has them.

    If the learners' records are stored, they must get the fixed weights that they had.
    """
    # The engines that use Numba are imported only by the runs that need them.
    if engine_name(settings) == "a2c":
        return _a2c_engine(settings, learners, noise, is_stored)
    numbers = [learner.record.agent for learner in learners]
    if agent is None:
        agent = build_agent(settings, numbers, parts)
    if is_stored:
        fixed = FixedWeights.of(agent)
        for slot, learner in enumerate(learners):
            learner.record.confirm_fixed_weights(fixed, slot)
    if engine_name(settings) == "torch":
        return TorchEngine(settings, agent, learners, noise, device)
    from torchtdhl.engines.fused.engine import FusedEngine

    build_one = partial(build_agent, settings, numbers[:1], parts)
    return FusedEngine(settings, agent, learners, noise, build_one)


def _a2c_engine(
    settings: Settings, learners: list[Learner], noise: NoiseSource | None, is_stored: bool
) -> Engine:
    from torchtdhl.engines.a2c.engine import A2CEngine
    from torchtdhl.engines.a2c.network import Network

    networks = [Network(settings, learner.record.agent) for learner in learners]
    if is_stored:
        for network, learner in zip(networks, learners, strict=True):
            learner.record.confirm_fixed_weights(FixedWeights(network), 0)
    return A2CEngine(settings, networks, learners, noise)
