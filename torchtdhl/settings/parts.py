"""The parts of an agent that a user can replace.

A new kind of part needs a row here, and its use in `circuit.Agent.forward`.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple

from torchtdhl.settings.anatomy import Anatomy


class Part(NamedTuple):
    # The name by which `freeze` holds what the part learns.
    pathway: str
    # The vector whose size the part's `build` finds in `context.inputs`.
    is_given: Literal["position", "one number", "inputs", "drive", "features"]
    applies: Callable[[Anatomy], bool] = lambda anatomy: True
    # The settings that the standard part reads begin with one of these.
    standard_settings: tuple[str, ...] = ()


PARTS = {
    "place_cells": Part("place_cells", "position", standard_settings=("place_", "rate_maps")),
    "cue_cells": Part("cue_cells", "one number", standard_settings=("cue_gain", "cue_cells")),
    "bump": Part("bump", "one number", standard_settings=("bump_",)),
    "hidden_layer": Part(
        "hidden",
        "inputs",
        lambda anatomy: anatomy.hidden_layer == "nonlinear",
        ("activation", "threshold", "leak", "excitatory_inputs", "standardise_weights"),
    ),
    "activation": Part("hidden", "drive", lambda anatomy: anatomy.has_activation),
    "critic": Part(
        "critic", "features", lambda anatomy: anatomy.has_critic, ("critic_", "start_noise")
    ),
    "td_error": Part("td_error", "one number", lambda anatomy: anatomy.has_critic, ("td_",)),
    "actor": Part("actor", "features", standard_settings=("actor_", "start_noise")),
    "critic_rule": Part(
        "critic", "features", lambda anatomy: anatomy.is_plastic and anatomy.has_critic
    ),
    "actor_rule": Part("actor", "features", lambda anatomy: anatomy.is_plastic),
    "hidden_rule": Part("hidden", "inputs", lambda anatomy: anatomy.has_input_weights),
    "body": Part("body", "position", standard_settings=("cruise_speed", "speed_time", "wall_push")),
    "third_factor": Part("third_factor", "one number", lambda anatomy: anatomy.is_plastic),
}
# Only these could be replaced in format 3, which stored runs' draws and checksums depend on.
PARTS_OF_FORMAT_3 = (
    *("hidden_layer", "activation", "actor_rule", "critic_rule", "hidden_rule", "third_factor"),
)
# `freeze` takes this name for every pathway at once.
ALL_PATHWAYS = "all"


def part_named(name: str) -> Part:
    """A module under any other name is a further part, for the user's own step to call."""
    return PARTS.get(name) or Part(name, "inputs")


def usual_name(name: str) -> str:
    """`circuit.Agent` calls its hidden layer `hidden`."""
    return "hidden_layer" if name == "hidden" else name


def stored_name(path: str) -> str:
    """Of a buffer, by its path in the agent. It begins with the name of its part."""
    return path.removeprefix("senses.")


def pathway_of(name: str) -> str:
    """Of a part, or of a buffer by its stored name."""
    return part_named(name.partition(".")[0]).pathway
