"""What a module's tensors really do, as against what their roles declare."""

import torch
from torch import Tensor, nn

from torchtdhl.population import (
    Role,
    buffers_by_role,
    how_to_mend,
    registered_tensors,
)

# A larger tensor is not copied, and PyTorch's count of its changes is trusted.
_MOST_VALUES_COPIED = 500_000


class Constants:
    """Notices a change to the buffers and parameters that have none of the given roles."""

    def __init__(self, root: nn.Module, *changing: Role) -> None:
        self._root, self._changing = root, set(buffers_by_role(root, *changing))
        self._before = {
            name: (values, values._version, values.clone() if _is_small(values) else None)
            for name, values in registered_tensors(root).items()
            if name not in self._changing
        }

    def first_changed(self) -> str | None:
        """A buffer that is new has changed too."""
        for name, values in registered_tensors(self._root).items():
            if name not in self._changing and not self._is_as_before(name, values):
                return name
        return None

    def _is_as_before(self, name: str, values: Tensor) -> bool:
        if name not in self._before:
            return False
        tensor, version, copy = self._before[name]
        if copy is None:
            return values is tensor and values._version == version
        return values.shape == copy.shape and bool(((values == copy) | copy.isnan()).all())


def _is_small(values: Tensor) -> bool:
    return values.layout == torch.strided and values.numel() <= _MOST_VALUES_COPIED


def why_not_constant(root: nn.Module, name: str) -> str:
    return (
        f"forward changes {name}, which is not declared to change. It would not be stored or "
        "resumed, and it would go on changing in probes. Without a row for each agent, all agents "
        f'would share it. {how_to_mend(root, name, "plastic")}, or "state" if each trial should '
        "start from 0."
    )
