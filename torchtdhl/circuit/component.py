"""What the public modules share: checked arguments, a repr that shows them, and reset()."""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Annotated, Any, TypeVar

import torch
from pydantic import ConfigDict, Field, ValidationError, validate_call
from torch import Tensor

from torchtdhl._base.torch_state import can_read_values, standard_tensors
from torchtdhl.circuit.membrane import Membrane
from torchtdhl.errors import InputError
from torchtdhl.population import PopulationModule, buffers_by_role, zero_rows
from torchtdhl.settings.validation import explain
from torchtdhl.settings.values import Count, Index

Constructor = TypeVar("Constructor", bound=Callable[..., None])

# A number of agents, or which agents of a larger population they are.
Agents = Count | Annotated[Sequence[Index], Field(min_length=1)]
# Which rows of a population: all of them if None.
Rows = Tensor | Sequence[int] | int | None


def numbered(agents: int | Sequence[int]) -> tuple[int, ...]:
    return tuple(range(agents) if isinstance(agents, int) else agents)


def checked(constructor: Constructor) -> Constructor:
    """Hold a constructor's arguments to their annotations, and keep them for the repr."""
    signature = inspect.signature(constructor)
    config = ConfigDict(arbitrary_types_allowed=True, allow_inf_nan=False, defer_build=True)
    validating = validate_call(config=config)(constructor)

    @functools.wraps(constructor)
    def construct(self: "Component", *arguments: Any, **keywords: Any) -> None:
        bound = signature.bind(self, *arguments, **keywords)
        given = dict(zip(list(signature.parameters)[1:], arguments, strict=False)) | keywords
        if "dt" in signature.parameters:
            self.dt_was_given = "dt" in bound.arguments
            self.dt = bound.arguments.get("dt", signature.parameters["dt"].default)
        try:
            with standard_tensors():
                validating(self, **given)
        except ValidationError as error:
            problem = error.errors()[0]
            reason = explain({**problem, "loc": problem["loc"][:1]})
            raise InputError(f"{type(self).__name__}: {reason}") from None
        bound.apply_defaults()
        self._shown = {
            name: value
            for name, value in bound.arguments.items()
            if isinstance(value, int | float | str | list | tuple | range)
        } | self._shown
        self._given_arguments = tuple(name for name in given if name in self._shown)

    return construct  # type: ignore[return-value]


class Component(PopulationModule):
    # The time step in seconds, or 0 in a module that has none.
    dt = 0.0
    dt_was_given = False
    _given_arguments: tuple[str, ...] = ()

    def __init__(self, **shown: Any) -> None:
        """`shown` is printed in place of the constructor's arguments of the same names."""
        super().__init__()
        self._shown = shown

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self._shown.items())

    def change_dt(self, dt: float) -> None:
        # A module that has further numbers which follow from dt extends this.
        for membrane in self.children():
            if isinstance(membrane, Membrane):
                membrane.change_dt(self.dt, dt)
        self.dt = self._shown["dt"] = dt

    def _check(self, name: str, values: Any, *shape: int | None) -> None:
        """A size of None stands for any."""
        if isinstance(values, Tensor) and values.dim() == len(shape):
            sizes = zip(shape, values.shape, strict=True)
            if all(wanted is None or wanted == size for wanted, size in sizes):
                return
        found = list(values.shape) if isinstance(values, Tensor) else type(values).__name__
        wanted = ", ".join("any" if size is None else str(size) for size in shape)
        raise InputError(
            f"{type(self).__name__}: {name} should be a tensor of shape [{wanted}], not {found}."
        )

    def _per_agent(self, name: str, factor: Tensor | float, rows: Tensor) -> Tensor | float:
        """A number as it is, or one for each agent as a column."""
        if not isinstance(factor, Tensor):
            return factor
        self._check(name, factor, len(rows))
        return factor[:, None]

    def _check_cue(self, cue: Tensor, agents: int | None, cues: int) -> None:
        self._check("cue", cue, agents)
        if can_read_values(cue):
            unknown = set(cue.tolist()).difference(range(cues + 1))
            if unknown:
                name = type(self).__name__
                raise InputError(f"{name}: cue = {min(unknown)}: should be 0 to {cues}.")


class Stateful(Component):
    @standard_tensors()
    def reset(self, agents: Rows = None) -> None:
        """Start a trial: clear the potentials and traces, and keep the weights.

        Args:
            agents: The rows to reset, such as [0, 2]. By default all are reset.
        """
        states = list(buffers_by_role(self, "state").values())
        size = len(states[0])
        rows = torch.arange(size)
        try:
            if agents is not None:
                chosen = torch.as_tensor(agents).cpu()
                # PyTorch takes an empty list for floats, which cannot index.
                rows = rows[chosen].view(-1) if chosen.numel() else rows[:0]
        except (IndexError, TypeError, ValueError, RuntimeError):
            raise InputError(f"agents = {agents!r}: should be rows from 0 to {size - 1}.") from None
        zero_rows(states, rows)
        for module in self.modules():
            if isinstance(module, Membrane):
                module.start(rows)
