"""What the agents of a run have. Code asks this, and never what their model is called."""

from dataclasses import dataclass
from typing import Literal

from torchtdhl.settings.values import Pathway

# With "none" the inputs reach the actor as they are, and with "copies" several times over.
HiddenLayer = Literal["none", "copies", "linear", "nonlinear", "reservoir"]


@dataclass(frozen=True)
class Anatomy:
    hidden_layer: HiddenLayer = "nonlinear"
    has_critic: bool = True
    # With it come learned coordinates, and navigation to the goal that it recalls.
    has_goal_memory: bool = False
    is_plastic: bool = True
    # If this is false, the rules have rates of their own, and `learning_rate` does not apply.
    has_learning_rate: bool = True
    # A network that is trained by backpropagation after each trial, in place of a circuit.
    learns_by_gradient: bool = False

    @property
    def has_hidden_layer(self) -> bool:
        return self.hidden_layer != "none"

    @property
    def has_input_weights(self) -> bool:
        return self.hidden_layer in ("linear", "nonlinear", "reservoir")

    @property
    def has_activation(self) -> bool:
        return self.hidden_layer in ("nonlinear", "reservoir")

    @property
    def has_local_rules(self) -> bool:
        return self.is_plastic and not self.learns_by_gradient

    @property
    def pathways(self) -> list[Pathway]:
        """The weights that a stage can freeze."""
        if self.learns_by_gradient:
            return []
        pathways: list[Pathway] = ["actor", "hidden"]
        if self.has_critic:
            pathways.append("critic")
        if self.has_goal_memory:
            pathways += ["coordinates", "goal_memory"]
        return pathways
