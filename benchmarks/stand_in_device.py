"""How long a GPU would wait for the host, measured with a clock in place of the GPU."""

import tempfile
import time
from typing import Any

import numpy as np
import torch

import torchtdhl
from benchmarks.counts import QUIET
from benchmarks.measure import Rows
from torchtdhl.engines.batched.buffers import Download
from torchtdhl.engines.batched.engine import TorchEngine
from torchtdhl.engines.batched.simulation import BLOCK_STEPS
from torchtdhl.engines.learner import Learner
from torchtdhl.engines.noise import torch_noise
from torchtdhl.engines.records import AgentRecord
from torchtdhl.models.build import build_agent
from torchtdhl.options.resolve import resolve
from torchtdhl.world.protocol import Schedule

_AGENTS, _SESSIONS = 200, 20
_DRAWS = torch_noise(0, torch.device("cpu"))
# The one-pass step's 2.5 MB for each agent, at 900 GB/s. A slower card waits less.
_SECONDS_PER_AGENT_AND_BLOCK = BLOCK_STEPS * 2.5e6 / 900e9


class _TimedDownload(Download):
    def __init__(self, results: dict[str, torch.Tensor], engine: "_StandInEngine") -> None:
        super().__init__(results, engine.device)
        self._engine, self._ready_at = engine, engine.free_at

    def wait(self) -> dict[str, np.ndarray]:
        # CUDA also spins while it waits.
        began = time.perf_counter()
        while time.perf_counter() < self._ready_at:
            pass
        self._engine.host_waited += time.perf_counter() - began
        return super().wait()


class _StandInEngine(TorchEngine):
    """Its device takes blocks from a queue, and ends trials when a real agent's ended."""

    def __init__(self, trial_steps: np.ndarray, overlaps: bool) -> None:
        self._trial_steps, self._should_overlap = trial_steps, overlaps
        self._ends, self._generator = np.zeros(_AGENTS), np.random.default_rng(0)
        self.blocks, self.free_at, self.device_worked, self.host_waited = 0, 0.0, 0.0, 0.0
        options = {"task": "6pa", "sessions": _SESSIONS, "hidden_units": 8, "tensorboard": False}
        settings, agents = resolve(options), range(_AGENTS)
        learners = [Learner(AgentRecord(agent), Schedule(settings, agent)) for agent in agents]
        super().__init__(settings, build_agent(settings, agents), learners, _one_draw)
        self.simulation.shrinks = False
        self.simulation.run_block = self._queue_on_device

    def _overlaps(self) -> bool:
        return self._should_overlap

    def _download(self, results: dict[str, torch.Tensor]) -> Download:
        return _TimedDownload(results, self)

    def _queue_on_device(self) -> None:
        steps, ticks = self.simulation.world.steps.numpy(), self.simulation.ticks.numpy()
        is_new = steps == 0
        self._ends[is_new] = self._generator.choice(self._trial_steps, np.count_nonzero(is_new))
        ticks[:, :, -1] = steps[:, None] + np.arange(1, BLOCK_STEPS + 1) < self._ends[:, None]
        # The kernel skips agents that are between trials.
        seconds = np.count_nonzero(steps < self._ends) * _SECONDS_PER_AGENT_AND_BLOCK
        steps += BLOCK_STEPS
        self.free_at = max(self.free_at, time.perf_counter()) + seconds
        self.device_worked += seconds
        self.blocks += 1


def _one_draw(agent: int, trial: Any) -> Any:
    """A GPU's draws cost the host one call, whatever their number."""
    stream = _DRAWS(agent, trial)
    return lambda out: stream(out[0, :1])


def host(_: str) -> Rows:
    with tempfile.TemporaryDirectory() as out:
        trials = torchtdhl.train("6pa", out=out, **QUIET).trials
    trial_steps = trials["steps"][trials["session"] % 5 == 0].to_numpy()
    torch.set_num_threads(1)
    for way, overlaps in (("taking turns", False), ("overlapped", True)):
        engine, began = _StandInEngine(trial_steps, overlaps), time.perf_counter()
        for _trial in engine.run():
            pass
        seconds = time.perf_counter() - began
        host, device = seconds - engine.host_waited, engine.device_worked
        yield (
            f"a stand-in GPU's idle time over a run of 200 agents, {way}",
            f"{1 - device / seconds:.1%} (a block takes the host {1e3 * host / engine.blocks:.1f} "
            f"ms and the device {1e3 * device / engine.blocks:.1f})",
        )
