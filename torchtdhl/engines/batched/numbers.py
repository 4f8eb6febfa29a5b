"""Give a compiled step the settings' numbers as inputs, so that it serves any values of them."""

import torch
from torch import nn

from torchtdhl.circuit.bump import BumpAttractor
from torchtdhl.circuit.membrane import Membrane
from torchtdhl.circuit.place_cells import PlaceCells
from torchtdhl.circuit.rate_map_cells import RateMapCells
from torchtdhl.circuit.rules import ThreeFactorRule, TwoFactorRule
from torchtdhl.world.arena import Arena
from torchtdhl.world.world import World

# The Python numbers that the compiled part of the one-pass step reads.
_NUMBERS: dict[type, tuple[str, ...]] = {
    Membrane: ("alpha",),
    TwoFactorRule: ("step_size",),
    ThreeFactorRule: ("step_size",),
    BumpAttractor: ("drive",),
    PlaceCells: ("width",),
    RateMapCells: ("arena_size",),
    Arena: ("half_size", "longest_move", "bounce", "corner_bounce"),
    World: ("hold_steps", "last_reward_step"),
}


def _dtype(module: nn.Module) -> torch.dtype:
    """The world's numbers count steps. The others avoid float64, in which most cards are slow."""
    return torch.int64 if isinstance(module, World) else torch.float32


class NumbersAsTensors:
    """A context in which those numbers are tensors. The compiler builds a Python number in.

    The tensors are made once, as a CUDA graph goes on reading their memory.
    """

    def __init__(self, root: nn.Module, device: torch.device) -> None:
        self._numbers = {
            (module, name): getattr(module, name)
            for module in root.modules()
            for name in _NUMBERS.get(type(module), ())
        }
        self._tensors = {
            (module, name): torch.tensor(number, dtype=_dtype(module), device=device)
            for (module, name), number in self._numbers.items()
        }

    def __enter__(self) -> None:
        for (module, name), tensor in self._tensors.items():
            vars(module)[name] = tensor

    def __exit__(self, *_: object) -> None:
        for (module, name), number in self._numbers.items():
            vars(module)[name] = number
