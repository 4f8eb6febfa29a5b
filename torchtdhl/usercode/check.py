"""The one check of a user's model, modules and edits, for every command that uses them."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from torch import Tensor

from torchtdhl._base.torch_state import standard_arithmetic
from torchtdhl.circuit.agent import Response
from torchtdhl.errors import InputError
from torchtdhl.models.build import build_agent
from torchtdhl.models.model import Parts
from torchtdhl.models.parts import check_modules
from torchtdhl.models.silencing import silenced_parts
from torchtdhl.settings.schema import Settings
from torchtdhl.usercode.check_buffers import check_buffers
from torchtdhl.usercode.check_ignored import check_nothing_is_ignored
from torchtdhl.usercode.check_rules import check_rules
from torchtdhl.usercode.check_stages import check_frozen_pathways_exist, check_stages_act
from torchtdhl.usercode.edits.record import (
    check_same_code,
    code_record,
    warn_of_other_code,
    warn_of_unloaded_edits,
)
from torchtdhl.usercode.edits.sample import has_edits, sample_modules
from torchtdhl.usercode.identity import check_same_model, check_same_parts
from torchtdhl.usercode.trial_steps import AGENTS_TRIED, blaming_users_code, step


class Stored(NamedTuple):
    """What a folder says of the code that it was trained with."""

    source: object
    identity: Mapping[str, Any]
    # The settings whose stored values win over those that the model was given.
    varied: Collection[str] = ()


@standard_arithmetic()
def check_users_code(
    settings: Settings, parts: Parts, stored: Stored | None = None, trains: bool = True
) -> None:
    """Refuse code that cannot work, or that is not the code of the `stored` work.

    If the code `trains` no agent, it is not tried out, and another edit is only warned of.
    """
    warn_of_unloaded_edits()
    if stored is not None:
        check_is_the_stored_code(settings, parts, stored)
    if trains:
        _try_on_a_few_steps(settings, parts)
    if stored is not None:
        code = code_record(sample_modules(settings, parts), parts.get("model"))
        compare = check_same_code if trains else warn_of_other_code
        compare(stored.identity, code, stored.source)


def check_is_the_stored_code(settings: Settings, parts: Parts, stored: Stored) -> None:
    """By names and numbers alone, without building anything."""
    check_same_parts(stored.identity, parts, stored.source)
    if "model" in parts:
        check_same_model(settings, parts["model"], stored.source, stored.varied)


def _try_on_a_few_steps(settings: Settings, parts: Parts) -> None:
    modules = {name: part for name, part in parts.items() if name != "model"}
    has_its_own_rule = not (settings.anatomy.has_learning_rate or settings.has_user_model)
    if "actor_rule" in modules and has_its_own_rule:
        raise InputError(
            f"{settings.model} has an actor_rule of its own, so it cannot take yours. Pass yours "
            "to another model, or write a torchtdhl.Model."
        )
    check_modules(settings, modules)
    if settings.anatomy.learns_by_gradient and (names := silenced_parts(settings)):
        raise InputError(f"silence.{names[0]} does not apply to model {settings.model}.")
    if not (parts or silenced_parts(settings) or has_edits(settings)):
        check_frozen_pathways_exist(settings, None)
        return
    with blaming_users_code(settings, parts):
        agent = build_agent(settings, range(AGENTS_TRIED), parts)
    check_frozen_pathways_exist(settings, agent)
    check_nothing_is_ignored(settings, parts, agent)
    check_rules(settings, parts, agent)
    check_buffers(settings, parts, agent)
    with blaming_users_code(settings, parts):
        response = step(agent, learning=True, reward=0.0)
    _check_response(settings, response)
    check_stages_act(settings, parts, agent)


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
