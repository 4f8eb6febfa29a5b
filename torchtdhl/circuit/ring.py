"""Ring connectivity, for the actor and the bump attractor."""

import torch
from torch import Tensor


def ring_angles(units: int) -> Tensor:
    return torch.arange(1, units + 1, dtype=torch.float64, device="cpu") * (2 * torch.pi / units)


def compass(units: int) -> Tensor:
    """The unit vector (sin θₖ, cos θₖ) of each direction, clockwise from north."""
    angles = ring_angles(units)
    return torch.stack([angles.sin(), angles.cos()], dim=1)


def ring_weights(
    units: int, inhibition: float, excitation: float, concentration: float, *, autapses: bool
) -> Tensor:
    """Eqs. 10 and 29: W = w₋/M + w₊ · f / Σf, with f = exp(φ cos(θₖ − θₕ))."""
    angles = ring_angles(units)
    exponent = concentration * torch.cos(angles[:, None] - angles)
    if not autapses:
        exponent.fill_diagonal_(-torch.inf)
    return (inhibition / units + excitation * exponent.softmax(dim=0)).float()


def small_product(rates: Tensor, matrix: Tensor) -> Tensor:
    """rates·matrix. Written out as a sum, a compiler can fuse it with its neighbours."""
    # `is_compiling` would also be true while another thread compiles, and change the rounding.
    if torch.compiler.is_dynamo_compiling():
        return (rates[:, :, None] * matrix).sum(dim=1)
    return rates @ matrix
