"""A few agents with a run's modules, to look at before the run starts."""

from contextlib import suppress
from dataclasses import replace

from torch import nn

from torchtdhl._base.torch_state import GlobalDraws, standard_tensors
from torchtdhl.circuit.activation import Activation
from torchtdhl.circuit.agent import Agent
from torchtdhl.models.build import build_agent
from torchtdhl.models.model import Parts
from torchtdhl.models.parts import build_body, build_senses
from torchtdhl.settings.schema import Settings
from torchtdhl.usercode.edits.link import first_change

SAMPLE_AGENTS = [0, 1]
_SMALL_LAYER = 64


def has_edits(settings: Settings) -> bool:
    """Whether the agent that the package builds for these settings has an edited module."""
    if settings.anatomy.learns_by_gradient or settings.has_user_model:
        return False
    return _small_unedited_agent(settings) is None


def sample_agent(settings: Settings, parts: Parts) -> Agent:
    """A small one will do, unless it has code of a user's, which may depend on its size."""
    if not parts and (small := _small_unedited_agent(settings)) is not None:
        return small
    with GlobalDraws(0):
        return build_agent(settings, SAMPLE_AGENTS, parts)


def _small_unedited_agent(settings: Settings) -> Agent | None:
    # If an edit makes this fail, it does so again at full size, where the error is reported.
    with suppress(Exception), GlobalDraws(0):
        small = build_agent(replace(settings, hidden_units=_SMALL_LAYER), SAMPLE_AGENTS)
        if first_change(small) is None:
            return small
    return None


@standard_tensors()
def sample_modules(settings: Settings, parts: Parts) -> nn.Module:
    """Also for a network that learns by gradient, which uses only a few of the modules."""
    if settings.anatomy.learns_by_gradient:
        modules = (
            build_senses(settings, 1),
            Activation(settings.activation),
            build_body(settings, 1),
        )
        return nn.ModuleList(module for module in modules if module is not None)
    return sample_agent(settings, parts)
