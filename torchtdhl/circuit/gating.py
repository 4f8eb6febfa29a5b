"""How much of what a module would learn is kept: none in a probe, and a share in some stages."""

import torch
from torch import Tensor, nn

from torchtdhl.population import buffers_by_role
from torchtdhl.torch_state import can_read_values


def apply_rule(
    rule: nn.Module,
    plasticity: Tensor,
    third_factor: Tensor,
    weight: Tensor,
    *rates: Tensor,
    proportional: bool = False,
) -> None:
    """Make `plasticity` [agents] times the change that the rule asks for.

    If the change is known to be `proportional` to the third factor, the weights need no copy.
    """
    third_factor = third_factor.masked_fill(plasticity == 0, 0.0)
    if proportional:
        rule(weight, *rates, third_factor * plasticity)
        return
    if can_read_values(plasticity) and bool((plasticity == 1).all()):
        rule(weight, *rates, third_factor)
        return
    weight_before, buffers_before = weight.clone(), _copy_plastic_buffers(rule)
    rule(weight, *rates, third_factor)
    _scale_change(weight, weight_before, plasticity)
    for name, values in buffers_by_role(rule, "plastic").items():
        _scale_change(values, buffers_before[name], plasticity)


def find_third_factor(
    module: nn.Module, plasticity: Tensor, reward: Tensor, td_error: Tensor | None
) -> Tensor:
    """Call a third factor's module. Its plastic buffers stand still where `plasticity` is 0."""
    if td_error is not None:
        td_error = td_error.masked_fill(plasticity == 0, 0.0)
    buffers_before = _copy_plastic_buffers(module)
    # The module may change its argument in place, or return one of its buffers.
    third_factor = module(reward.clone(), td_error).clone()
    for name, values in buffers_by_role(module, "plastic").items():
        _scale_change(values, buffers_before[name], plasticity)
    return third_factor


def _copy_plastic_buffers(module: nn.Module) -> dict[str, Tensor]:
    return {name: values.clone() for name, values in buffers_by_role(module, "plastic").items()}


def _scale_change(values: Tensor, before: Tensor, plasticity: Tensor) -> None:
    if can_read_values(plasticity) and not plasticity.any():
        values.copy_(before)
        return
    share = plasticity.view(-1, *[1] * (values.dim() - 1))
    scaled = before.lerp(values, share.to(before.dtype)) if before.is_floating_point() else values
    torch.where(share == 0, before, scaled, out=values)
