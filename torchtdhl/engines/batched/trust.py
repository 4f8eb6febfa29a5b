"""Take the one-pass step only once it has matched the modules, on the device that will run it."""

import os
import shutil
from importlib.util import find_spec

import torch

from torchtdhl.circuit.agent import Agent
from torchtdhl.engines.batched.one_pass import Compiler, OnePassSimulation, inductor
from torchtdhl.engines.batched.replay import CAPTURE_LOCK
from torchtdhl.engines.batched.simulation import Simulation
from torchtdhl.errors import first_line, warn_once
from torchtdhl.population import buffers_by_role
from torchtdhl.settings.schema import Settings
from torchtdhl.world.protocol import Schedule

_STEPS, _TOLERANCE = 4, 0.01
# Each condition of a sweep compiles its own step, and PyTorch stops at 8 by default.
_MOST_COMPILATIONS = 5000


def missing_tool() -> str | None:
    if find_spec("triton") is None:
        return "Triton is not installed"
    # Triton builds its launchers with these.
    if not (os.environ.get("CC") or shutil.which("gcc") or shutil.which("clang")):
        return "Triton finds no C compiler (install gcc, or set CC)"
    return None


def trusted_one_pass(
    settings: Settings, agent: Agent, device: torch.device, compiler: Compiler = inductor
) -> OnePassSimulation | None:
    """None, after a warning, if it cannot run or gives other numbers."""
    if (fault := missing_tool()) is None:
        limits = dict.fromkeys(
            ("cache_size_limit", "accumulated_cache_size_limit"), _MOST_COMPILATIONS
        )
        try:
            from torch._dynamo import config

            simulation = OnePassSimulation(settings, agent, compiler).to(device)
            # Tuning a kernel makes the device wait, which would spoil another thread's capture.
            with CAPTURE_LOCK, config.patch(limits):
                fault = _mismatch(settings, simulation)
            if fault is None:
                return simulation
        except torch.OutOfMemoryError:
            raise
        except Exception as error:
            fault = f"it failed ({first_line(error)})"
    warn_once(f"The one-pass step is not used, as {fault}. The modules run instead, more slowly.")
    return None


def _mismatch(settings: Settings, fast: OnePassSimulation) -> str | None:
    plain = Simulation(settings, fast.agent).to(fast.noise.device)
    fast.lay_out()
    changing = buffers_by_role(fast, "plastic", "state", "condition")
    saved = {name: values.clone() for name, values in changing.items()}
    try:
        outcomes = [_try_steps(settings, simulation) for simulation in (plain, fast)]
    finally:
        for name, values in changing.items():
            values.copy_(saved[name])
    for name, expected in outcomes[0].items():
        error = (outcomes[1][name] - expected).flatten(1).norm(dim=1)
        wrong = ~(error <= _TOLERANCE * expected.flatten(1).norm(dim=1))
        # Rounding can tip a rare agent over a threshold or a wall.
        if int(wrong.sum()) > len(wrong) // 10:
            return f"its {name} differ from the modules'"
    return None


def _try_steps(settings: Settings, simulation: Simulation) -> dict[str, torch.Tensor]:
    """From weights, rates of learning and a reward under which every term of the step counts."""
    agent, world, device = simulation.agent, simulation.world, simulation.noise.device
    assert agent.critic is not None
    size, generator = len(simulation.closing), torch.Generator(device).manual_seed(0)
    trial = Schedule(settings, 0)[0]._replace(probe=False)
    simulation.noise.normal_(generator=generator)
    for slot in range(size):
        world.arena.enter_stage(slot, trial.settings)
    simulation.begin_trial(torch.arange(size, device=device), [trial] * size)
    world.limit.fill_(settings.hold_steps + 2 * _STEPS)
    world.steps.fill_(settings.hold_steps + 1)
    world.goals.fill_(torch.nan)
    world.reward.fill_(1.0)

    rates = agent.hidden(agent.senses(*world.observe()))
    length = rates.norm(dim=1).clamp_min(1)
    agent.actor.weight.normal_(generator=generator).mul_(0.2 / length[:, None, None])
    agent.critic.weight.copy_(rates / length[:, None] ** 2)
    for plasticity in (agent.actor_plasticity, agent.critic_plasticity):
        plasticity.copy_(0.05 / length**2 / (settings.rule_learning_rate * settings.dt or 1))
    before = agent.actor.weight.clone(), agent.critic.weight.clone()
    simulation.run_block(_STEPS)
    return {
        "steps": simulation.ticks[:, :_STEPS].clone(),
        "actor's rates": agent.actor.membrane.potential.clone(),
        "changes to the actor": agent.actor.weight - before[0],
        "changes to the critic": agent.critic.weight - before[1],
    }
