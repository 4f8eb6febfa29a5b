"""The hidden layer's activation functions."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchtdhl.settings.values import ActivationName


class Activation(nn.Module):
    """One of the paper's nine, including Eq. 21: above θ, φᴬ = φᴮ = x; below, φᴬ = 0, φᴮ = θ."""

    def __init__(self, name: ActivationName, threshold: float = 0.0, leak: float = 0.2) -> None:
        super().__init__()
        self.name = name
        self.threshold = threshold if name in ("phi_a", "phi_b") else 0.0
        self.leak = leak if name == "leaky_relu" else 0.0

    def extra_repr(self) -> str:
        numbers = {"threshold": self.threshold, "leak": self.leak}
        return ", ".join([self.name, *(f"{name}={x}" for name, x in numbers.items() if x)])

    def forward(self, drive: Tensor) -> Tensor:
        match self.name:
            case "relu" | "phi_a":
                return functional.threshold(drive, self.threshold, 0.0)
            case "phi_b":
                return drive.clamp_min(self.threshold)
            case "leaky_relu":
                return functional.leaky_relu(drive, self.leak)
            case "elu":
                return functional.elu(drive)
            case "softplus":
                return functional.softplus(drive)
            case "tanh":
                return torch.tanh(drive)
            case "sigmoid":
                return torch.sigmoid(drive)
            case "linear":
                return drive
