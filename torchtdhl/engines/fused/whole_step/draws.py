"""A step's random draws, as hashes of a counter that each trial starts from a key of its own.

The hashes are ordinary tensor operators. So they are compiled with the rest of the step, and the
modules can be given the very same draws when the two are compared.
"""

import math
from collections.abc import Callable, Collection
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from torchtdhl.engines.fused.whole_step.program import UncompilableError

# The constants of SplitMix64 and of MurmurHash3's last stage, as signed numbers.
_STEP = 0x9E3779B97F4A7C15 - 2**64
_MIX_64 = ((30, 0xBF58476D1CE4E5B9 - 2**64), (27, 0x94D049BB133111EB - 2**64), (31, 1))
_MIX_32 = ((16, 0x85EBCA6B - 2**32), (13, 0xC2B2AE35 - 2**32), (16, 1))


def _high_bits(bits: Tensor, dropped: int) -> Tensor:
    return bits.bitwise_right_shift(dropped) & (2 ** (8 * bits.element_size() - dropped) - 1)


def _mixed(bits: Tensor, rounds: tuple[tuple[int, int], ...]) -> Tensor:
    for shift, factor in rounds:
        bits = (bits ^ _high_bits(bits, shift)) * factor
    return bits


class Draws(TorchDispatchMode):
    """In this context, PyTorch's random operators follow `counter`, an int64 with no dimensions.

    Of the generators that a module may name, only the package's `own` are replaced.
    """

    def __init__(self, counter: Tensor, own: Collection[torch.Generator]) -> None:
        super().__init__()
        self._counter = counter
        self._own = {generator._cdata for generator in own}  # type: ignore[attr-defined]

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        # PyTorch would otherwise import its compiler, which takes seconds.
        return False

    def __torch_dispatch__(self, func: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = dict(kwargs or {})
        if torch.Tag.nondeterministic_seeded not in func.tags:
            return self.follow(func, args, kwargs)
        names = [argument.name for argument in func._schema.arguments]
        kwargs |= dict(zip(names, args, strict=False))
        generator = kwargs.pop("generator", None)
        if generator is not None and generator._cdata not in self._own:
            raise UncompilableError("draws from a generator of its own, and not from PyTorch's")
        name = func.overloadpacket.__name__
        if name not in _DRAWS:
            raise UncompilableError(f"uses {func.overloadpacket}")
        like, dtype = kwargs.pop("self", None), kwargs.pop("dtype", None)
        target = like if name.endswith("_") else kwargs.pop("out", None)
        for option in ("layout", "device", "pin_memory", "memory_format"):
            kwargs.pop(option, None)
        with self:
            drawn = _DRAWS[name](self, like, **kwargs)
            if target is not None:
                return target.copy_(drawn)
            if name.endswith("_like"):
                dtype = dtype or like.dtype
            return drawn.to(dtype) if dtype else drawn

    def follow(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        """Any operator that is not random."""
        return func(*args, **kwargs)

    def uniform(self, shape: Any) -> Tensor:
        """Strictly between 0 and 1."""
        key = _mixed(self._counter.add_(_STEP), _MIX_64)
        places = torch.arange(math.prod(shape), dtype=torch.int32).view(tuple(shape))
        bits = _mixed(_mixed(places + key.int(), _MIX_32) ^ _high_bits(key, 32).int(), _MIX_32)
        return (_high_bits(bits, 9).float() + 0.5) * 2.0**-23

    def normal(self, shape: Any) -> Tensor:
        """By the method of Box and Muller."""
        return (-2 * self.uniform(shape).log()).sqrt() * (math.pi * self.uniform(shape)).cos()


def _normal(draws: Draws, like: Any, mean: Any = 0.0, std: Any = 1.0, size: Any = None) -> Tensor:
    shapes = [each.shape for each in (like, mean, std) if isinstance(each, Tensor)]
    return draws.normal(torch.broadcast_shapes(*shapes) if size is None else size) * std + mean


def _uniform(draws: Draws, like: Any, size: Any = None, **ends: float) -> Tensor:
    low, high = ends.get("from", 0.0), ends.get("to", 1.0)
    return draws.uniform(like.shape if size is None else size) * (high - low) + low


def _bernoulli(draws: Draws, like: Tensor, p: Any) -> Tensor:
    drawn = (draws.uniform(like.shape) < p).to(like.dtype)
    if isinstance(p, Tensor):
        _require((p >= 0) & (p <= 1))
    return drawn


def _integers(draws: Draws, like: Any, high: int, low: int = 0, size: Any = None) -> Tensor:
    if high - low > 2**16:
        raise UncompilableError("draws from more than 65,536 whole numbers")
    return (_uniform(draws, like, size).double() * (high - low)).long() + low


def _poisson(draws: Draws, rates: Tensor) -> Tensor:
    _require(rates >= 0)
    return torch.ops.torchtdhl.poisson_quantile(draws.uniform(rates.shape), rates)


def _multinomial(
    draws: Draws, weights: Tensor, num_samples: int, replacement: bool = False
) -> Tensor:
    """The option whose exponential waiting time is the shortest."""
    _require(weights >= 0)
    _require(weights.sum(-1) > 0)
    if replacement or num_samples == 1:
        shape = (*weights.shape[:-1], num_samples, weights.shape[-1])
        return (weights[..., None, :] / -draws.uniform(shape).log()).argmax(-1)
    return (weights / -draws.uniform(weights.shape).log()).topk(num_samples).indices


def _require(is_valid: Tensor) -> None:
    """PyTorch raises an error for a probability that is out of range, and so must the step."""
    torch.ops.aten._assert_async(is_valid.all())


_DRAWS: dict[str, Callable[..., Tensor]] = {
    **dict.fromkeys(("rand", "rand_like", "uniform_"), _uniform),
    **dict.fromkeys(("randn", "randn_like", "normal", "normal_"), _normal),
    **dict.fromkeys(("randint", "randint_like"), _integers),
    "bernoulli": lambda draws, like, p=None: _bernoulli(draws, like, like if p is None else p),
    "bernoulli_": lambda draws, like, p=0.5: _bernoulli(draws, like, p),
    "exponential_": lambda draws, like, lambd=1.0: draws.uniform(like.shape).log() / -lambd,
    "poisson": _poisson,
    "multinomial": _multinomial,
}
