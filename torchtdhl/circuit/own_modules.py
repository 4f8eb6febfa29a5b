"""Check a user's modules before anything is written."""

from typing import Any

import torch
from torch import nn

from torchtdhl.circuit.assembly import build_agent
from torchtdhl.circuit.custom import PARTS, Parts
from torchtdhl.circuit.identity import part_names
from torchtdhl.errors import InputError
from torchtdhl.settings.schema import Settings
from torchtdhl.torch_state import GlobalDraws, standard_arithmetic

_MODELS = {
    "hidden_layer": ("nonlinear", "one_shot"),
    "activation": ("nonlinear", "reservoir", "one_shot"),
    "hidden_rule": ("linear", "nonlinear", "reservoir", "one_shot"),
}


def split_parts(options: dict[str, Any]) -> tuple[dict[str, Any], Parts]:
    """Separate modules from settings. `activation` may be either."""
    parts = {n: v for n, v in options.items() if n in PARTS and isinstance(v, nn.Module)}
    rest = {n: v for n, v in options.items() if n not in parts and v is not None}
    for name in PARTS:
        if name in rest and not (name == "activation" and isinstance(rest[name], str)):
            raise InputError(f"{name} = {rest[name]!r}: should be an instance of torch.nn.Module.")
    return rest, parts


@standard_arithmetic()
def check_parts(settings: Settings, parts: Parts) -> None:
    if "hidden_rule" not in parts and any("hidden" in stage.freeze for stage in settings.stages):
        raise InputError("freeze = 'hidden' needs a hidden_rule: without one, that layer is fixed.")
    if not parts:
        return
    for name in parts.keys() & ("activation", "hidden_rule") if "hidden_layer" in parts else ():
        raise InputError(f"{name} does not apply with your own hidden_layer: put it inside.")
    if "hidden_layer" in parts and settings.recurrent:
        raise InputError("one_shot_layer does not apply with your own hidden_layer.")
    if "actor_rule" in parts and settings.eligibility_time is not None:
        raise InputError("eligibility_time does not apply with your own actor_rule.")
    for name in parts:
        if settings.model in ("a2c", "control") or settings.model not in _MODELS.get(
            name, [settings.model]
        ):
            raise InputError(f"Your own {name} does not apply to model {settings.model}.")
    # Three agents, as a mix-up of dimensions can pass unseen with one or two.
    size = 3
    try:
        agent = build_agent(settings, list(range(size)), parts)
        with GlobalDraws(0):
            agent(torch.zeros(size, 2), torch.ones(size, dtype=torch.int64), torch.zeros(size))
    except Exception as error:
        names = ", ".join(f"{name}={kind}" for name, kind in part_names(parts).items())
        raise InputError(
            f"A trial step with {names} failed, on {size} agents with {settings.inputs} inputs "
            f"each: {type(error).__name__}: {error}"
        ) from error
