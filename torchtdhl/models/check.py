"""Try a user's modules, model or edits on a few steps, before anything is written."""

import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import torch
from torch import Tensor

from torchtdhl.assembly.parts import check_modules
from torchtdhl.circuit.agent import Agent, Response
from torchtdhl.errors import InputError
from torchtdhl.models.build import build_agent
from torchtdhl.models.identity import part_names
from torchtdhl.models.model import Parts
from torchtdhl.population import buffers_by_role
from torchtdhl.settings.schema import Settings
from torchtdhl.torch_state import GlobalDraws, standard_arithmetic

# A mix-up of dimensions can pass unseen with one or two agents.
AGENTS_TRIED = 3
_STEPS = 4


@standard_arithmetic()
def check_parts(settings: Settings, parts: Parts, has_edits: bool = False) -> None:
    modules = {name: part for name, part in parts.items() if name != "model"}
    if modules and settings.has_user_model:
        name = min(modules)
        raise InputError(
            f"{name} cannot be passed together with a model of your own. Pass it on in "
            f"{settings.model}.build, as super().build(context, {name}=...)."
        )
    check_modules(settings, modules)
    has_hidden_rule = False
    if parts or has_edits:
        with _blaming_users_code(settings, parts):
            agent = build_agent(settings, range(AGENTS_TRIED), parts)
            response = _step(agent, learning=True, reward=0.0)
        if settings.has_user_model:
            _check_response(settings, response)
            _check_learning_can_stop(settings, parts, agent)
        has_hidden_rule = agent.hidden_rule is not None
    if not has_hidden_rule and any("hidden" in stage.freeze for stage in settings.stages):
        raise InputError("freeze = 'hidden' needs a hidden_rule: without one, that layer is fixed.")


@contextmanager
def _blaming_users_code(settings: Settings, parts: Parts) -> Iterator[None]:
    """Turn any error into bad input, which says what was being tried."""
    try:
        with GlobalDraws(0), torch.no_grad():
            yield
    except Exception as error:
        names = ", ".join(f"{name}={kind}" for name, kind in part_names(parts).items())
        raise InputError(
            f"A trial step with {names or 'the edited modules'} failed, on {AGENTS_TRIED} agents "
            f"with {settings.inputs} inputs each: {type(error).__name__}: {error}{_where(error)}"
        ) from error


def _where(error: Exception) -> str:
    """The last line outside PyTorch, as the command line shows no traceback."""
    torch_folder = Path(torch.__file__).parent
    frames = traceback.extract_tb(error.__traceback__)
    last = [frame for frame in frames if not Path(frame.filename).is_relative_to(torch_folder)][-1]
    return f" ({Path(last.filename).name}, line {last.lineno})"


def _check_learning_can_stop(settings: Settings, parts: Parts, agent: Agent) -> None:
    with _blaming_users_code(settings, parts):
        learned_in_probe = _what_changes(agent, learning=False)
        agent.actor_plasticity.zero_()
        agent.critic_plasticity.zero_()
        learned_when_frozen = _what_changes(agent, learning=True)
    if learned_in_probe:
        raise InputError(
            f"{settings.model} changes {learned_in_probe[0]} while `learning` is false, so it "
            "would learn in probes. Multiply the change by `learning`, or use Agent.learn."
        )
    stages_limit_learning = any(
        stage.freeze or stage.settings.learning_rate is not None for stage in settings.stages
    )
    if stages_limit_learning and {"actor.weight", "critic.weight"} & set(learned_when_frozen):
        raise InputError(
            f"{settings.model} would ignore a stage's freeze and learning_rate. Change the actor's "
            "and the critic's weights through Agent.learn."
        )


def _step(agent: Agent, learning: bool, reward: float) -> Response:
    """With the arguments that the torch engine passes."""
    everyone = torch.ones(AGENTS_TRIED, dtype=torch.bool)
    return agent(
        torch.zeros(AGENTS_TRIED, 2),
        torch.ones(AGENTS_TRIED, dtype=torch.int64),
        torch.full((AGENTS_TRIED,), reward),
        everyone if learning else ~everyone,
        everyone,
        torch.randn(AGENTS_TRIED, sum(agent.noise_sizes)),
    )


def _check_response(settings: Settings, response: Response) -> None:
    shapes: dict[str, list[int] | None] = {"displacement": [AGENTS_TRIED, 2]}
    for name in ("value", "td_error"):
        shapes[name] = [AGENTS_TRIED] if settings.anatomy.has_critic else None
    if not isinstance(response, tuple) or len(response) != len(shapes):
        raise InputError(
            f"The agent of {settings.model} should return displacement, value and td_error."
        )
    for (name, wanted), values in zip(shapes.items(), response, strict=True):
        found = list(values.shape) if isinstance(values, Tensor) else values
        if found != wanted:
            raise InputError(
                f"With {AGENTS_TRIED} agents and has_critic = {settings.anatomy.has_critic}, the "
                f"{name} of {settings.model} should have the shape {wanted}, not {found}."
            )


def _what_changes(agent: Agent, learning: bool) -> list[str]:
    """The plastic buffers that a few rewarded steps change."""
    before = {name: values.clone() for name, values in buffers_by_role(agent, "plastic").items()}
    for _ in range(_STEPS):
        _step(agent, learning, reward=1.0)
    return [
        name
        for name, values in buffers_by_role(agent, "plastic").items()
        if not torch.allclose(values, before[name], rtol=0, atol=0, equal_nan=True)
    ]
