"""A few steps of a few agents, on which a user's code is tried."""

import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import torch

from torchtdhl._base.torch_state import GlobalDraws
from torchtdhl.circuit.agent import Agent, Response
from torchtdhl.errors import InputError
from torchtdhl.models.model import Parts
from torchtdhl.models.parts import body_of
from torchtdhl.models.silencing import UnknownGroupError
from torchtdhl.settings.schema import Settings
from torchtdhl.usercode.identity import part_names
from torchtdhl.world.body import Body

# A mix-up of dimensions can pass unseen with one or two agents.
AGENTS_TRIED = 3
_STEPS = 4


@contextmanager
def blaming_users_code(settings: Settings, parts: Parts) -> Iterator[None]:
    """Turn any error into bad input, which says what was being tried."""
    try:
        with GlobalDraws(0), torch.no_grad():
            yield
    except UnknownGroupError:
        raise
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


def step(
    agent: Agent, learning: bool, reward: float, side: float = 0.2, others_shift: float = 0.0
) -> Response:
    """With the arguments that the torch engine passes, at places in a square of this `side`.

    `others_shift` is added to the place and the reward of all agents but the first.
    """
    everyone = torch.ones(AGENTS_TRIED, dtype=torch.bool)
    positions = side * (torch.rand(AGENTS_TRIED, 2) - 0.5)
    rewards = torch.full((AGENTS_TRIED,), reward)
    positions[1:] += others_shift
    rewards[1:] += others_shift
    response = agent(
        positions,
        torch.ones(AGENTS_TRIED, dtype=torch.int64),
        rewards,
        everyone if learning else ~everyone,
        everyone,
        torch.randn(AGENTS_TRIED, sum(agent.noise_sizes)),
    )
    if (body := body_of(agent)) is not None:
        _step_body(body, response[0], positions)
    return response


def _step_body(body: Body, displacement: torch.Tensor, positions: torch.Tensor) -> None:
    """As if a wall stood a metre to the west."""
    east = torch.tensor([[1.0, 0.0]]).repeat(AGENTS_TRIED, 1)
    move = body(displacement, 1 + positions[:, 0], east)
    if not isinstance(move, torch.Tensor) or move.shape != (AGENTS_TRIED, 2):
        raise InputError(f"{type(body).__name__} should return a move, of the shape [agents, 2].")
    body.velocity.copy_(move / body.dt)


def rewarded_steps(agent: Agent, learning: bool) -> None:
    for _ in range(_STEPS):
        step(agent, learning, reward=1.0)
