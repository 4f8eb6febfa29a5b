"""Write statements down, and keep account of the memory that they use."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchtdhl.engines.fused.whole_step.program import (
    FLOATS,
    INTEGERS,
    Access,
    Memory,
    Program,
    Statement,
    UncompilableError,
    Value,
    literal,
    make,
)

_TYPES = {
    *(torch.float32, torch.float64, torch.bfloat16, torch.bool),
    *(torch.int64, torch.int32, torch.int16, torch.int8, torch.uint8),
}
_MOST_NUMBERS = 4096
Shape = Sequence[int]


def identity_of(tensor: Tensor) -> int:
    """The same for all views of one piece of memory."""
    if tensor.layout != torch.strided:
        raise UncompilableError("uses a sparse tensor")
    return tensor.untyped_storage()._cdata


def computing_type(dtype: torch.dtype) -> torch.dtype:
    return {torch.bfloat16: torch.float32, torch.uint8: torch.int32}.get(dtype, dtype)


def is_same_view(first: Tensor, second: Tensor) -> bool:
    aspects = (Tensor.data_ptr, Tensor.size, Tensor.stride, Tensor.type)
    return all(aspect(first) == aspect(second) for aspect in aspects)


class Recorder:
    """A view needs no rule of its own, as its strides say where its elements are."""

    def __init__(self, noise: Tensor, tick: Tensor) -> None:
        self.statements: list[Statement] = []
        self.memories: list[Memory] = []
        # A tensor of each memory, which also keeps its address from being used again.
        self.tensors: list[Tensor] = []
        self._numbered: dict[int, int] = {}
        self._names: dict[int, str] = {}
        self.is_over = torch.zeros((), dtype=torch.bool)
        self.fault = torch.zeros((), dtype=torch.int64)
        floats = torch.zeros(_MOST_NUMBERS, dtype=torch.float64)
        integers = torch.zeros(_MOST_NUMBERS, dtype=torch.int64)
        self._arrays = {FLOATS: floats.numpy(), INTEGERS: integers.numpy()}
        self.numbers: dict[int, list[float]] = {FLOATS: [], INTEGERS: []}
        self.declare(noise, "given")
        for tensor in (tick, self.is_over, self.fault):
            self.declare(tensor, "changing")
        for tensor in (floats, integers):
            self.declare(tensor, "constant")
        # For each index that can be out of range, the line of code that uses it.
        self.indexing_lines: list[str] = []
        # These copy constants into a faster layout. Each returns whether they still suit it.
        self.packers: list[Callable[[], bool]] = []

    @property
    def program(self) -> Program:
        return Program(tuple(self.memories), tuple(self.statements))

    def declare(self, tensor: Tensor, role: str, name: str = "") -> None:
        if identity_of(tensor) not in self._numbered:
            self._numbered[identity_of(tensor)] = len(self.memories)
            self._names[len(self.memories)] = name
            size = tensor.untyped_storage().nbytes() // tensor.element_size()
            self.memories.append(Memory(tensor.dtype, size, role))
            self.tensors.append(tensor)

    def number_of(self, tensor: Tensor) -> int:
        if identity_of(tensor) not in self._numbered:
            self.declare(tensor, "constant")
        number = self._numbered[identity_of(tensor)]
        if tensor.dtype not in _TYPES or not tensor.is_cpu or tensor.is_neg():
            raise UncompilableError(f"uses a tensor of {tensor.dtype}")
        if tensor.dtype != self.memories[number].dtype:
            raise UncompilableError("views a tensor as another type")
        return number

    def role_of(self, tensor: Tensor) -> str:
        return self.memories[self.number_of(tensor)].role

    def access(self, tensor: Tensor, shape: Shape) -> Access:
        """Broadcast to `shape`."""
        spans = [(1, 0)] * (len(shape) - tensor.dim())
        spans += zip(tensor.shape, tensor.stride(), strict=True)
        strides = tuple(
            stride if size > 1 else 0
            for (size, stride), wanted in zip(spans, shape, strict=True)
            if wanted != 1
        )
        return Access(self.number_of(tensor), int(tensor.storage_offset()), strides)

    def read(self, operand: Any, shape: Shape, dtype: torch.dtype | None = None) -> Value:
        """A tensor, or a plain number. Numbers are read from memory, but for 0 and 1."""
        if isinstance(operand, Tensor):
            value = make("load", operand.dtype, (), self.access(operand, shape))
            return value.to(dtype or computing_type(operand.dtype))
        assert dtype is not None
        if isinstance(operand, bool) or operand == 0 or (operand == 1 and type(operand) is int):
            return literal(operand, dtype)
        memory = FLOATS if isinstance(operand, float) else INTEGERS
        place = len(self.numbers[memory])
        if place == _MOST_NUMBERS:
            raise UncompilableError("is too long, perhaps from a loop in Python")
        self.numbers[memory].append(operand)
        self._arrays[memory][place] = operand
        nowhere = tuple(0 for size in shape if size != 1)
        return make("load", self.memories[memory].dtype, (), Access(memory, place, nowhere)).to(
            dtype
        )

    def read_shifted(self, tensor: Tensor, shape: Shape, shift: Value) -> Value:
        return make("load", tensor.dtype, (shift,), self.access(tensor, shape))

    def write(self, target: Tensor, value: Value, shape: Shape | None = None, **how: Any) -> None:
        """`how` has the other fields of a `Statement`."""
        shape = target.shape if shape is None else shape
        if not math.prod(shape):
            return
        access = self.access(target, shape)
        if self.memories[access.memory].role in ("constant", "given"):
            name = self._names[access.memory] or "a tensor"
            raise UncompilableError(f'changes {name}, which is no "state" or "plastic" buffer')
        sizes = tuple(size for size in shape if size != 1)
        self.statements.append(Statement(sizes, access, value.to(target.dtype), **how))

    def copy(self, target: Tensor, source: Any, **how: Any) -> None:
        if target.numel():
            self.write(target, self.read(source, target.shape, target.dtype), **how)

    def temporary(self, shape: Shape, dtype: torch.dtype) -> Tensor:
        tensor = torch.zeros(tuple(shape), dtype=dtype)
        self.declare(tensor, "temporary")
        return tensor
