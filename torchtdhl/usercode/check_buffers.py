"""Find the tensors in a user's modules that cannot work as they were declared."""

import torch

from torchtdhl._base.torch_state import GlobalDraws
from torchtdhl.circuit.agent import Agent
from torchtdhl.errors import InputError, warn_once
from torchtdhl.models.build import build_agent
from torchtdhl.models.model import Parts
from torchtdhl.population import (
    ROLES,
    all_tensors,
    buffers_by_role,
    how_to_mend,
    sharing_memory,
    sized_by_agents,
)
from torchtdhl.settings.schema import Settings
from torchtdhl.usercode.attributes import plain_attributes
from torchtdhl.usercode.between_trials import BetweenTrials, undeclared_change
from torchtdhl.usercode.buffers import Constants, why_not_constant
from torchtdhl.usercode.trial_steps import AGENTS_TRIED, blaming_users_code, rewarded_steps, step
from torchtdhl.world.protocol import draw_session


def check_buffers(settings: Settings, parts: Parts, agent: Agent) -> None:
    """`agent` is newly built, and is stepped here."""
    _check_as_built(agent)
    _check_undeclared_rows(settings, parts, agent)
    shapes = {name: values.shape for name, values in buffers_by_role(agent, *ROLES).items()}

    try:
        with blaming_users_code(settings, parts):
            constants = Constants(agent, "plastic", "state")
            step(agent, learning=True, reward=0.0)
            set_once = constants.first_changed()
            constants, attributes = Constants(agent, "plastic", "state"), plain_attributes(agent)
            rewarded_steps(agent, learning=True)
    finally:
        # A changed shape can make a step fail, and is then the better explanation.
        _check_shapes(agent, shapes)
    if name := constants.first_changed():
        raise InputError(why_not_constant(agent, name))
    if set_once:
        warn_once(
            f"forward sets {set_once} in its first call, and so again after every resume. If it "
            "depends on the inputs, it should be a plastic buffer. If not, set it in build."
        )
    for name, text in plain_attributes(agent).items():
        if text != attributes.get(name):
            warn_once(
                f"forward changes the plain attribute {name}, which is not stored or reset, and "
                "also counts the steps that an agent waits between trials. If results depend on "
                f"it, make it a buffer. {how_to_mend(agent, name, 'state')}"
            )
    _check_shared_memory(settings, agent)
    _check_between_trials(settings, parts, agent)
    _check_agents_are_apart(settings, parts)


def _check_agents_are_apart(settings: Settings, parts: Parts) -> None:
    """The first agent takes the same steps three times. The last time, the others do not."""

    def first_agents_buffers(others_shift: float) -> dict[str, torch.Tensor]:
        with blaming_users_code(settings, parts):
            agent = build_agent(settings, range(AGENTS_TRIED), parts)
            for number in range(3):
                # Poisson spikes use up a varying number of draws, so each step starts afresh.
                with GlobalDraws(number):
                    step(agent, learning=True, reward=1.0, others_shift=others_shift)
        buffers = buffers_by_role(agent, "plastic", "state")
        return {name: values[0].double().nan_to_num() for name, values in buffers.items()}

    usual, moved = first_agents_buffers(0), first_agents_buffers(0.3)
    differing = [name for name in usual if not torch.allclose(usual[name], moved[name], atol=1e-12)]
    # Something else, such as a counter in Python, may keep the steps from repeating.
    if differing and torch.equal(usual[differing[0]], first_agents_buffers(0)[differing[0]]):
        warn_once(
            f"One agent's {differing[0]} depends on the other agents, as after a sum or a mean "
            "without dim. The fused engine steps each agent alone, and the torch engine mixes "
            "those of a batch. Keep the first dimension out of every reduction."
        )


def _check_between_trials(settings: Settings, parts: Parts, agent: Agent) -> None:
    """Those methods are watched in a run too, but only for changes that are quick to see."""
    between_trials = BetweenTrials(settings, agent)
    if not between_trials.methods:
        return
    constants, attributes = Constants(agent, "plastic", "state"), plain_attributes(agent)
    with blaming_users_code(settings, parts):
        between_trials(1, 1, draw_session(settings, 1, settings.stages[0], 1)[-1])
    if name := constants.first_changed():
        raise undeclared_change(agent, name)
    for name, text in plain_attributes(agent).items():
        if text != attributes.get(name):
            raise undeclared_change(agent, name)


def _check_shapes(agent: Agent, shapes: dict[str, torch.Size]) -> None:
    for name, values in buffers_by_role(agent, *ROLES).items():
        if values is None or values.shape != shapes.get(name):
            raise InputError(
                f"forward gives {name} another shape than {list(shapes[name])}, so it could not "
                "be reset or resumed. Register it in build with the shape that it will have."
            )


def _check_as_built(agent: Agent) -> None:
    for name, values in buffers_by_role(agent, *ROLES).items():
        if values.shape[:1] != (AGENTS_TRIED,):
            raise InputError(
                f"{name} should have a row for each agent, but with {AGENTS_TRIED} agents it has "
                f"the shape {list(values.shape)}. Make its first size len(context.population)."
            )
    for name, values in buffers_by_role(agent, "state").items():
        if values.any():
            warn_once(
                f'{name} is a "state" buffer, so each trial starts it at 0 and not at the values '
                "that it was given. Keep its distance from those values in it, or register it as "
                '"plastic" if it should last from trial to trial.'
            )
    for name, values in buffers_by_role(agent, "plastic").items():
        if values.dtype == torch.bfloat16 or values.layout != torch.strided:
            raise InputError(
                f"{name} could not be stored. Register it as {name.rpartition('.')[2]}"
                ".to_dense().float()."
            )


def _check_undeclared_rows(settings: Settings, parts: Parts, agent: Agent) -> None:
    per_agent = buffers_by_role(agent, *ROLES)
    shared = [values for name, values in all_tensors(agent).items() if name not in per_agent]
    if not any(AGENTS_TRIED in values.shape for values in shared):
        return
    with blaming_users_code(settings, parts):
        names = sized_by_agents(agent, build_agent(settings, [0], parts))
    for name in names:
        fault = (
            f"{name} has a row for each agent, which would not follow its agent once others have "
            f"finished. {how_to_mend(agent, name, 'fixed')}"
        )
        if settings.agents > 1 and settings.chunk_size != 1:
            raise InputError(fault)
        warn_once(fault)


def _check_shared_memory(settings: Settings, agent: Agent) -> None:
    state = buffers_by_role(agent, "state")
    for first, second in sharing_memory(agent):
        fault = (
            f"{first} and {second} share their memory, so a change to one changes the other. "
            "Add .clone() where one of them is set."
        )
        is_weight = any(name in ("actor.weight", "critic.weight") for name in (first, second))
        if is_weight and (first in state or second in state):
            raise InputError(f"{fault} As it is, each trial's start would erase the weights.")
        if settings.device.startswith("cuda") or settings.tf32:
            raise InputError(f"{fault} On a GPU, each would get memory of its own.")
        warn_once(fault)
