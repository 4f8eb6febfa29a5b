"""Undo what a step does to the buffers of agents that should stand still."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from torchtdhl._base.torch_state import can_read_values
from torchtdhl.population import PerAgentBuffer


@contextmanager
def holding_still(held: list[tuple[PerAgentBuffer, Tensor]]) -> Iterator[None]:
    """Each buffer comes with a mask [agents] of the rows that must end as they begin."""
    saved: list[tuple[PerAgentBuffer, Tensor, Tensor, Any, Tensor]] = []
    for entry, mask in held:
        values = entry.get()
        if not can_read_values(mask):
            saved.append((entry, values, mask, None, values.clone()))
        elif len(rows := mask.nonzero()[:, 0]):
            # Usually few agents are held, so only their rows are copied.
            saved.append((entry, values, mask, rows, values[rows]))
    yield
    for entry, values, mask, rows, before in saved:
        if entry.get() is not values:
            # The new tensor may be another's, or a view that cannot be written to.
            entry.set(values := entry.get().clone(memory_format=torch.contiguous_format))
        if rows is None:
            torch.where(mask.view(-1, *[1] * (values.dim() - 1)), before, values, out=values)
        else:
            values[rows] = before.to(values.dtype)
