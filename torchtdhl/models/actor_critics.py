"""The paper's six agents. They differ in what lies between the inputs and the actor and critic."""

from typing import Any

from torchtdhl.models.model import Model
from torchtdhl.settings.anatomy import Anatomy
from torchtdhl.settings.schema import Settings


class Control(Model):
    """The classic agent with no plasticity."""

    learning_rate = 0.0

    def anatomy(self) -> Anatomy:
        return Anatomy(hidden_layer="none", is_plastic=False)


class Classic(Model):
    """h = u (Eq. 17)."""

    def anatomy(self) -> Anatomy:
        return Anatomy(hidden_layer="none")

    def defaults(self, settings: Settings) -> dict[str, Any]:
        learning_rate = 0.001 if settings.many_goals else 0.015
        return super().defaults(settings) | {"learning_rate": learning_rate}


class Expanded(Model):
    """h is many copies of u (Eq. 18)."""

    def anatomy(self) -> Anatomy:
        return Anatomy(hidden_layer="copies")

    def defaults(self, settings: Settings) -> dict[str, Any]:
        learning_rate = 1e-5 if settings.many_goals else 0.001
        return super().defaults(settings) | {"learning_rate": learning_rate}


class Linear(Expanded):
    """h = gain · u·W_in (Eq. 19), with the expanded agent's learning rates."""

    def anatomy(self) -> Anatomy:
        return Anatomy(hidden_layer="linear")


class Nonlinear(Model):
    """h = φ(u·W_in) (Eq. 20). `Model` has its defaults."""


class Reservoir(Model):
    """h = φ(x), where x is the state of a recurrent layer (Eqs. 22–24)."""

    activation = "phi_a"

    def anatomy(self) -> Anatomy:
        return Anatomy(hidden_layer="reservoir")
