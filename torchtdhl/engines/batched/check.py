"""Compare a few steps of the one-pass step with the modules', in every situation of a trial."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchtdhl.engines.batched.one_pass import OnePassSimulation
from torchtdhl.engines.batched.simulation import Simulation
from torchtdhl.engines.records import MOVE, POSITION, REACHED, REWARD, TD_ERROR, VALUE
from torchtdhl.population import buffers_by_role
from torchtdhl.settings.schema import Settings
from torchtdhl.world.protocol import Schedule
from torchtdhl.world.world import World

_STEPS, _TOLERANCE = 4, 0.01
# Agents start at the centre and are driven east, where they meet whatever is put this far ahead.
_AHEAD_M = 1e-4

# Changes the trial of the agents in some slots.
Situation = Callable[[World, Tensor], None]


def _reaches_the_goal(world: World, slots: Tensor) -> None:
    world.goals[slots, 0, 0] = 1.0
    world.goal_radius_squared[slots] = (1 - _AHEAD_M) ** 2


def _finishes_its_reward(world: World, slots: Tensor) -> None:
    world.reached[slots], world.amount[slots] = 1, 1.0
    world.reward_steps[slots] = max(world.last_reward_step - 2, 0)


def _runs_out_of_time(world: World, slots: Tensor) -> None:
    world.limit[slots] = world.steps[slots] + 2


def _is_guided_to_the_goal(world: World, slots: Tensor) -> None:
    _runs_out_of_time(world, slots)
    world.guide_to[slots] = 1


def _starts_a_probe(world: World, slots: Tensor) -> None:
    world.probe[slots] = True
    world.steps[slots] = max(world.hold_steps - 1, 0)


def _meets_the_edge(world: World, slots: Tensor) -> None:
    world.position[slots, 0] = world.arena.half_size - _AHEAD_M


def _meets_a_wall(world: World, slots: Tensor) -> None:
    walls = world.arena.walls
    walls[slots, 0] = walls.new_tensor([[_AHEAD_M, -1], [_AHEAD_M, 1]])


def _meets_an_obstacle(world: World, slots: Tensor) -> None:
    obstacles = world.arena.obstacles
    obstacles[slots, 0] = obstacles.new_tensor([1, 0, 1 - _AHEAD_M])


def _situations(world: World) -> list[Situation]:
    """Those that this world has code for."""
    situations: list[Situation] = [
        _reaches_the_goal,
        _finishes_its_reward,
        _runs_out_of_time,
        _starts_a_probe,
    ]
    if world.guides:
        situations.append(_is_guided_to_the_goal)
    if world.arena.half_size < math.inf:
        situations.append(_meets_the_edge)
    if world.arena.walls.shape[1]:
        situations.append(_meets_a_wall)
    if world.arena.obstacles.shape[1]:
        situations.append(_meets_an_obstacle)
    return situations


def first_difference(settings: Settings, fast: OnePassSimulation) -> str | None:
    """What differs from the modules, if anything does. The agents are left as they were."""
    size, device = len(fast.noise), fast.noise.device
    plain = Simulation(settings, fast.agent).to(device)
    fast.lay_out()
    changing = buffers_by_role(fast, "plastic", "state", "condition")
    saved = {name: values.clone() for name, values in changing.items()}
    situations = _situations(fast.world)
    try:
        # Each agent is in one situation, so a small batch needs several rounds.
        for first in range(0, len(situations), size):
            this_round = situations[first : first + size]
            slots = {
                situation: torch.arange(index, size, len(this_round), device=device)
                for index, situation in enumerate(this_round)
            }
            expected, found = (_try_steps(settings, each, slots) for each in (plain, fast))
            if difference := _compare(expected, found, slots):
                return difference
    finally:
        for name, values in changing.items():
            values.copy_(saved[name])
    return None


def _compare(
    expected: dict[str, Tensor], found: dict[str, Tensor], slots: dict[Situation, Tensor]
) -> str | None:
    for name, values in expected.items():
        error = (found[name] - values).flatten(1).norm(dim=1)
        wrong = ~(error <= _TOLERANCE * values.flatten(1).norm(dim=1))
        for situation, rows in slots.items():
            # Rounding can tip a rare agent over a threshold or a wall.
            if int(wrong[rows].sum()) > len(rows) // 10:
                event = situation.__name__.replace("_", " ").strip()
                return f"its {name} differ from the modules' when an agent {event}"
    return None


def _try_steps(
    settings: Settings, simulation: Simulation, slots: dict[Situation, Tensor]
) -> dict[str, Tensor]:
    agent, world = simulation.agent, simulation.world
    assert agent.critic is not None
    generator = torch.Generator(simulation.noise.device).manual_seed(0)
    simulation.noise.normal_(generator=generator)
    _begin_at_the_centre(settings, simulation)
    for situation, rows in slots.items():
        situation(world, rows)
    _set_weights(settings, simulation, generator)
    start = world.position.clone()
    actor_before, critic_before = agent.actor.weight.clone(), agent.critic.weight.clone()

    simulation.run_block(_STEPS)

    ticks = simulation.ticks[:, :_STEPS].clone()
    ticks[..., POSITION] -= start[:, None]
    # What an agent does after its trial is never used, and the kernel skips it.
    goes_on = ticks[..., -1:] != 0
    ticks[:, 1:] = torch.where(goes_on[:, :-1], ticks[:, 1:], 0)
    return {
        "goals reached": ticks[..., REACHED],
        "rewards": ticks[..., REWARD],
        "ends of trials": ticks[..., -1],
        "positions": ticks[..., POSITION],
        "moves": ticks[..., MOVE],
        "values": ticks[..., VALUE],
        "TD errors": ticks[..., TD_ERROR],
        "actor's potentials": torch.where(goes_on[:, -1], agent.actor.membrane.potential, 0),
        "changes to the actor": agent.actor.weight - actor_before,
        "changes to the critic": agent.critic.weight - critic_before,
    }


def _begin_at_the_centre(settings: Settings, simulation: Simulation) -> None:
    """On an empty floor, out of the start box, just rewarded, and with a small goal to the west."""
    world, size = simulation.world, len(simulation.noise)
    trial = Schedule(settings, 0)[0]._replace(start=(0.0, 0.0), probe=False)
    simulation.begin_trial(torch.arange(size, device=world.goals.device), [trial] * size)
    for buffer in (world.arena.walls, world.arena.obstacles, world.goals):
        buffer.fill_(math.nan)
    world.goals[:, 0] = world.goals.new_tensor([-0.3, 0, 1])
    world.goal_radius_squared.fill_(0.01**2)
    world.guide_to.zero_()
    world.steps.fill_(settings.hold_steps + 1)
    world.limit.fill_(settings.hold_steps + 2 * _STEPS)
    world.reward.fill_(1.0)


def _set_weights(settings: Settings, simulation: Simulation, generator: torch.Generator) -> None:
    """Weights and rates of learning under which every term counts, and the actor heads east."""
    agent, actor = simulation.agent, simulation.agent.actor
    assert agent.critic is not None
    rates = agent.hidden(agent.senses(*simulation.world.observe()))
    length = rates.norm(dim=1).clamp_min(1)
    reading_one = rates / length[:, None] ** 2
    eastward = 0.3 * actor.moves[:, 0] / actor.moves.abs().max()
    actor.weight.normal_(generator=generator).mul_(0.1 / length[:, None, None])
    actor.weight.addcmul_(reading_one[:, :, None], eastward)
    actor.membrane.potential.copy_(eastward)
    agent.critic.weight.copy_(reading_one)
    for plasticity in (agent.actor_plasticity, agent.critic_plasticity):
        plasticity.copy_(0.05 / length**2 / (settings.rule_learning_rate * settings.dt or 1))
