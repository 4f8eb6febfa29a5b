"""What a kernel may assume of a hidden layer's activation."""

from typing import NamedTuple

from torch import nn

from torchtdhl.circuit.activation import Activation
from torchtdhl.settings.values import ActivationName
from torchtdhl.usercode.edits.link import why_changed


class KnownActivation(NamedTuple):
    name: ActivationName
    threshold: float = 0.0
    leak: float = 0.0


def known_activation(layer: nn.Module) -> KnownActivation | None:
    """None if the layer's activation is a user's own, or edited."""
    activation = getattr(layer, "activation", None)
    if activation is None:
        return KnownActivation("linear")
    if not isinstance(activation, Activation) or why_changed(activation):
        return None
    return KnownActivation(activation.name, activation.threshold, activation.leak)
