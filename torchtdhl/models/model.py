"""The class that every model extends, built in or not."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar

from torchtdhl.errors import InputError
from torchtdhl.models.declarations import declared_settings, is_none_by_default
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
    """A whole model, for `train(model=...)`. Unchanged, it is the paper's nonlinear agent.

    To start from another built-in model, subclass one in `torchtdhl.models`, such as `Classic`.

    A subclass says only what differs. An attribute with an annotation and a default is a new
    setting of that model. An attribute that is named after one of the package's settings is the
    model's default for it. Set `learning_rate = None` if your rules have rates of their own. Set
    `hidden_units = None` to have a hidden layer only in a run that gives its size.

    Args:
        **settings: Values of the model's settings, in place of their defaults.

    Attributes:
        has_critic: Set it to False to leave out the critic and the TD error.
        agent_class: A subclass of `circuit.Agent` to build, for a step of your own.
        stage_settings: The names of those of the model's own settings that a stage may change.

    Example:
        >>> class NoCritic(torchtdhl.Model):
        ...     has_critic = False
        ...     learning_rate = 1e-4
        ...     gain: float = 1.0
        >>> NoCritic(gain=2.0).gain
        2.0
    """

    has_critic: ClassVar[bool] = True
    agent_class: ClassVar["type[Agent] | None"] = None
    stage_settings: ClassVar[tuple[str, ...]] = ()
    # The parts that were passed to `train` beside the model. They win over the model's own.
    _given_parts: ClassVar[Parts] = {}

    def __init__(self, **settings: Any) -> None:
        known = [*declared_settings(type(self)), *SETTINGS]
        for name, value in settings.items():
            if name not in known:
                raise InputError(
                    f"{type(self).__name__} has no setting {shown(name)}. {suggestion(name, known)}"
                )
            setattr(self, name, value)

    def build(self, context: "BuildContext", **modules: "nn.Module") -> "Agent":
        """Build a batch of naive agents. Override this, and pass your modules to `super().build`.

        Args:
            context: The agents to build, and the run's settings.
            **modules: Modules that replace the agent's parts, such as `actor_rule` or
                `place_cells`, and further parts under names of your own.

        Returns:
            One `circuit.Agent` that holds the whole batch.
        """
        from torchtdhl import circuit
        from torchtdhl.models.parts import build_parts

        agent_class = self.agent_class or circuit.Agent
        return agent_class(**build_parts(context, modules | self._given_parts))

    def defaults(self, settings: Settings) -> dict[str, Any]:
        """Give the defaults that depend on the task.

        To add some, extend the result of `super().defaults(settings)`.

        Args:
            settings: The task, and the settings that the user gave.

        Returns:
            The defaults, by the names of their settings.
        """
        return {
            "learning_rate": 1e-5 if settings.many_goals else 1e-4,
            "hidden_units": 8192 if settings.many_goals else 1024,
            "max_time": 600.0 if settings.many_goals else 300.0,
            "activation": "phi_a" if settings.transient_cue else "relu",
            "bump": settings.transient_cue,
            "cue_cells": max(settings.cue_cells, *(max(stage.cues) for stage in settings.stages)),
        }

    def check(self, settings: Settings) -> None:
        """Override this to raise `InputError` for values that do not go together.

        It is called before any work starts: for the run, and for each stage that changes a setting
        or the arena. The values of the model's own settings are in `self`.

        Args:
            settings: The settings of the run, or those in the stage.
        """

    # The rest is for the built-in models, and is no part of the public interface.

    def anatomy(self) -> Anatomy:
        has_learning_rate = not is_none_by_default(type(self), "learning_rate")
        return Anatomy(has_critic=self.has_critic, has_learning_rate=has_learning_rate)

    def anatomy_in_run(self, has_layer_size: bool) -> Anatomy:
        if is_none_by_default(type(self), "hidden_units") and not has_layer_size:
            return replace(self.anatomy(), hidden_layer="none")
        return self.anatomy()

    def working_copies(self, settings: Settings) -> int:
        # How many tensors as large as the weights the rules hold in a step. Memory is sized by it.
        return 0 if settings.eligibility_time is None else 3

    def stored_shapes(self, settings: Settings) -> dict[str, tuple[int, ...]]:
        # What one agent learns, by the names in `Run.weights`. Memory and disk are sized by it.
        shapes: dict[str, tuple[int, ...]] = {
            "actor.weight": (settings.features, settings.actor_units)
        }
        if settings.anatomy.has_critic:
            shapes["critic.weight"] = (settings.features,)
        return shapes
