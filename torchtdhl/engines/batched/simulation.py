"""One step of agents and world together, and blocks of such steps on static buffers."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchtdhl.circuit.agent import Agent, Response
from torchtdhl.circuit.one_shot import OneShotAgent
from torchtdhl.engines.batched.holding import holding_still
from torchtdhl.engines.batched.led_world import LedWorld
from torchtdhl.engines.records import TICK_COLUMNS
from torchtdhl.engines.rule_scaling import choose_scaling
from torchtdhl.models.parts import body_of
from torchtdhl.models.pathways import learns_in_stage
from torchtdhl.population import (
    PerAgentBuffer,
    PopulationModule,
    buffer_lookup,
    per_agent_buffers,
    zero_rows,
)
from torchtdhl.settings.parts import pathway_of, stored_name
from torchtdhl.settings.schema import Settings
from torchtdhl.usercode.edits.link import (
    first_change,
    methods_between_trials,
    why_changed,
    why_step_changed,
)
from torchtdhl.world.protocol import Trial
from torchtdhl.world.world import World

# Trials start between blocks, so an agent idles for half a block per trial.
BLOCK_STEPS = 16


class Simulation(PopulationModule):
    """Fixed shapes, updates in place, and no look at a tensor's value: fit for a CUDA graph."""

    # Whether finished agents should leave the batch.
    shrinks = True
    closing: Tensor
    learns_in_stage: Tensor
    noise: Tensor
    ticks: Tensor

    def __init__(self, settings: Settings, agent: Agent, led_steps: int = 0) -> None:
        """`led_steps` is the length of the longest trial of a replay."""
        super().__init__()
        size = len(agent.started)
        self.agent = agent
        choose_scaling(settings, agent)
        self._has_users_step = any(
            why_changed(module) for module in (agent, *agent.senses.modules())
        )
        self.world = LedWorld(size, settings, led_steps) if led_steps else World(size, settings)
        self._states = buffer_lookup(agent, "state")
        self.probe_plasticity = settings.probe_plasticity
        self.register_per_agent("closing", torch.zeros(size, dtype=torch.bool), "condition")
        for name, width in (("noise", sum(agent.noise_sizes)), ("ticks", len(TICK_COLUMNS) + 1)):
            self.register_per_agent(name, torch.zeros(size, BLOCK_STEPS, width), "condition")
        buffers = list(per_agent_buffers(agent))
        self.held_plastic, self._held_state = _not_gated_by_the_step(agent), []
        if self.held_plastic:
            learns = torch.ones(size, len(self.held_plastic), dtype=torch.bool)
            self.register_per_agent("learns_in_stage", learns, "condition")
        # An agent goes on stepping until its block ends, but these methods should find its trial.
        if methods_between_trials(agent):
            self._held_state = [entry for entry in buffers if entry.role == "state"]

    def enter_stage(self, slot: int, settings: Settings, trial: Trial) -> None:
        self.world.arena.enter_stage(slot, trial.settings)
        if self.held_plastic:
            pathways = [pathway_of(stored_name(entry.path)) for entry in self.held_plastic]
            learns = [learns_in_stage(self.agent, settings, trial.stage, p) for p in pathways]
            self.learns_in_stage[slot] = torch.tensor(learns)

    def begin_trial(self, slots: Tensor, trials: Sequence[Trial]) -> None:
        """Reset `slots`, whose first row of `noise` holds the draws to start from."""
        zero_rows([*self._states().values(), self.closing], slots)
        self.agent.set_starting_potentials(slots, self.noise[:, 0])
        self.world.begin_trial(slots, trials)

    @torch.no_grad()
    def forward(self, noise: Tensor) -> Tensor:
        """Return the step's columns, and last whether the trial needs another step."""
        world, body = self.world, body_of(self.agent)
        was_running, learning = world.running.clone(), self.learning()
        displacement, value, td_error = self.respond(learning, noise)
        if isinstance(self.agent, OneShotAgent):
            cue = world.observe()[2]
            world(displacement, body)
            self.agent.give_up(cue, learning & was_running & ~world.running & (world.reward <= 0))
        else:
            world(displacement, body)
        if self.agent.uses_backward_scheme:
            self.closing.copy_(was_running & ~world.running)
        goes_on = (world.running | self.closing).float()
        outcome = (world.reward, world.reached.float(), goes_on)
        if value is None or td_error is None:
            # The record leaves these two empty. Here, NaN would mean that the agent has diverged.
            value = td_error = torch.zeros_like(goes_on)
        scalars = torch.stack([value, td_error, *outcome], dim=1)
        return torch.cat([world.position, displacement, scalars], dim=1)

    def learning(self) -> Tensor:
        """For each agent, whether its trial lets it learn in the next step."""
        world = self.world
        learning = (world.running | self.closing) & (~world.probe | self.probe_plasticity)
        return learning & ~world.just_carried if world.guides else learning

    def respond(self, learning: Tensor, noise: Tensor) -> Response:
        position, place_visible, cue = self.world.observe()
        arguments = [position, cue, self.world.reward, learning, place_visible, noise]
        if self._has_users_step:
            # It may keep what it is given, and the world's tensors change in place.
            arguments = [values.clone() for values in arguments]
        return self.agent(*arguments)

    def first_change(self) -> str | None:
        """What in the agent or the world is a user's own or edited, if anything is."""
        return first_change(self.agent) or first_change(self.world)

    def lay_out(self) -> None:
        """With units innermost in memory, the update and the readout both stream along rows."""
        actor = self.agent.actor
        actor.weight = actor.weight.mT.contiguous().mT

    def run_block(self, steps: int = BLOCK_STEPS) -> None:
        """Consume `noise` and fill `ticks`."""
        for step in range(steps):
            with holding_still(self._held()):
                self.ticks[:, step] = self(self.noise[:, step])

    def held_plastic_buffers(self) -> list[tuple[PerAgentBuffer, Tensor]]:
        """Each with a mask of the agents for which the next step must leave it as it is."""
        if not self.held_plastic:
            return []
        learns = self.learns_in_stage & self.learning()[:, None]
        return list(zip(self.held_plastic, (~learns).unbind(1), strict=True))

    def _held(self) -> list[tuple[PerAgentBuffer, Tensor]]:
        held = self.held_plastic_buffers()
        if self._held_state:
            waiting = ~(self.world.running | self.closing)
            held += [(entry, waiting) for entry in self._held_state]
        return held


def _not_gated_by_the_step(agent: Agent) -> list[PerAgentBuffer]:
    """The package's step gates its own modules, and any rule, third factor or hidden layer."""
    plastic = [entry for entry in per_agent_buffers(agent) if entry.role == "plastic"]
    if why_step_changed(agent):
        return plastic
    gated = (
        agent.hidden,
        agent.actor_rule,
        agent.critic_rule,
        agent.hidden_rule,
        agent.third_factor,
    )
    parts = [
        name for name, part in agent.named_children() if part not in gated and first_change(part)
    ]
    return [entry for entry in plastic if entry.path.partition(".")[0] in parts]
