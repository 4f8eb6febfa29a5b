"""The class that every model extends, built in or not."""

from typing import TYPE_CHECKING, Any, ClassVar

from torchtdhl.errors import InputError
from torchtdhl.models.declarations import declared_settings
from torchtdhl.settings.anatomy import Anatomy
from torchtdhl.settings.schema import SETTINGS, Settings
from torchtdhl.settings.validation import shown, suggestion

if TYPE_CHECKING:
    from torch import nn

    from torchtdhl.circuit.agent import Agent
    from torchtdhl.population import BuildContext

# What a user has brought: modules by the name of the part that each replaces, or a "model".
Parts = dict[str, Any]


class Model:
    """A whole model, for `train(model=...)`. As it stands, it is the paper's nonlinear one.

    In a subclass, an attribute with an annotation and a default is a setting of that model. An
    attribute that is named after one of the package's settings is the model's default for it.
    `has_critic = False` leaves the critic out. `agent_class` is a subclass of `circuit.Agent` to
    build in its place.

    Args:
        settings: Values of the model's settings, in place of their defaults.

    Example:
        >>> class NoCritic(Model):
        ...     has_critic = False
        ...     learning_rate = 1e-4
        ...     gain: float = 1.0
        >>> NoCritic(gain=2.0).gain
        2.0
    """

    has_critic: ClassVar[bool] = True
    agent_class: ClassVar["type[Agent] | None"] = None

    def __init__(self, **settings: Any) -> None:
        known = [*declared_settings(type(self)), *SETTINGS]
        for name, value in settings.items():
            if name not in known:
                raise InputError(
                    f"{type(self).__name__} has no setting {shown(name)}. {suggestion(name, known)}"
                )
            setattr(self, name, value)

    def build(self, context: "BuildContext", **modules: "nn.Module") -> "Agent":
        """Build the agents of `context.population`, naive, from `context.settings`.

        Override this, and pass `super().build` the modules that replace parts: `hidden_layer`,
        `activation`, `actor_rule`, `critic_rule`, `hidden_rule` or `third_factor`.
        """
        from torchtdhl import circuit
        from torchtdhl.assembly.parts import build_parts

        agent_class = self.agent_class or circuit.Agent
        return agent_class(**build_parts(context, modules))

    # The rest is for the built-in models, and is no part of the public interface.

    def anatomy(self) -> Anatomy:
        return Anatomy(has_critic=self.has_critic)

    def defaults(self, settings: Settings) -> dict[str, Any]:
        # The defaults that follow from the task. `settings` has the task and what the user gave.
        return {
            "learning_rate": 1e-5 if settings.many_goals else 1e-4,
            "hidden_units": 8192 if settings.many_goals else 1024,
            "max_time": 600.0 if settings.many_goals else 300.0,
            "activation": "phi_a" if settings.transient_cue else "relu",
            "bump": settings.transient_cue,
            "cue_cells": max(settings.cue_cells, *(max(stage.cues) for stage in settings.stages)),
        }

    def stored_shapes(self, settings: Settings) -> dict[str, tuple[int, ...]]:
        # What one agent learns, by the names in `Run.weights`. Memory and disk are sized by it.
        shapes: dict[str, tuple[int, ...]] = {
            "actor.weight": (settings.features, settings.actor_units)
        }
        if settings.anatomy.has_critic:
            shapes["critic.weight"] = (settings.features,)
        return shapes
