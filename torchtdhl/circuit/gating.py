"""How much of what a module would learn is kept: none in a probe, and more or less in a stage."""

from collections.abc import Iterator
from contextlib import contextmanager
from enum import Enum

import torch
from torch import Tensor, nn

from torchtdhl._base.torch_state import can_read_values
from torchtdhl.errors import warn_once
from torchtdhl.population import buffers_by_role


class Scaling(Enum):
    """How a rule is made to learn faster or more slowly, without taking weights past its bounds."""

    PAPERS_RULE = "scale the third factor, which at 0 changes nothing"
    THIRD_FACTOR = "scale the third factor, to which the change before any clipping is proportional"
    CHANGE = "scale the change, by at most 1"
    CHANGE_THEN_RULE = "scale the change and, above 1, let the rule make the last part of it"


def apply_rule(
    rule: nn.Module,
    plasticity: Tensor,
    third_factor: Tensor,
    weight: Tensor,
    *rates: Tensor,
    scaling: Scaling = Scaling.CHANGE,
) -> None:
    """Apply a rule at `plasticity` [agents] times its own rate."""
    third_factor = third_factor.masked_fill(plasticity == 0, 0.0)
    if scaling is Scaling.PAPERS_RULE:
        rule(weight, *rates, third_factor * plasticity)
        return
    if scaling is Scaling.THIRD_FACTOR:
        third_factor, plasticity = third_factor * plasticity, plasticity.sign()
    if can_read_values(plasticity) and bool((plasticity == 1).all()):
        _call_rule(rule, weight, *rates, third_factor)
        return
    is_faster = plasticity > 1
    if scaling is not Scaling.CHANGE_THEN_RULE or (
        can_read_values(plasticity) and not is_faster.any()
    ):
        _make_share_of_change(rule, plasticity, weight, *rates, third_factor)
        return

    # Five times the rate is four times the rule's change and then the rule itself, which may clip.
    state_before = _copies(_advancing_once_a_step(rule))
    share = torch.where(is_faster, plasticity - 1, plasticity)
    _make_share_of_change(rule, share, weight, *rates, third_factor)
    state_after = _copies(_advancing_once_a_step(rule))
    _set_state(rule, state_before)
    _make_share_of_change(rule, is_faster, weight, *rates, third_factor)
    _set_state(rule, state_after)


@contextmanager
def learning_only_where(
    learns: Tensor, module: nn.Module, but_for: Tensor | None = None
) -> Iterator[None]:
    """Undo any change to the module's plastic buffers, for the agents where `learns` is false."""
    plastic = buffers_by_role(module, "plastic")
    before = _copies({name: values for name, values in plastic.items() if values is not but_for})
    yield
    for name, values in before.items():
        _scale_change(module.get_buffer(name), values, learns)


def find_third_factor(
    module: nn.Module, learns: Tensor, reward: Tensor, td_error: Tensor | None
) -> Tensor:
    """Call a third factor's module. Its plastic buffers stand still where `learns` is false."""
    if td_error is not None:
        td_error = td_error.masked_fill(~learns, 0.0)
    with learning_only_where(learns, module):
        # The module may change its argument in place, or return one of its buffers.
        return module(reward.clone(), td_error).clone()


def _call_rule(rule: nn.Module, weight: Tensor, *factors: Tensor) -> None:
    # The rule gets copies, which it may keep for the next step or change.
    result = rule(weight, *(factor.clone() for factor in factors))
    if is_new_weight(result, weight):
        warn_once(
            f"{type(rule).__name__} returns a new tensor, which is not used. A rule must change "
            "`weight` in place, as by weight += change or weight.copy_(new_weight)."
        )


def is_new_weight(result: object, weight: Tensor) -> bool:
    """Whether what a rule returned looks like new weights, or a change to them."""
    if not isinstance(result, Tensor) or result is weight:
        return False
    return result.shape == weight.shape and result.data_ptr() != weight.data_ptr()


def _make_share_of_change(rule: nn.Module, share: Tensor, weight: Tensor, *factors: Tensor) -> None:
    weight_before, buffers_before = weight.clone(), _copies(buffers_by_role(rule, "plastic"))
    _call_rule(rule, weight, *factors)
    _scale_change(weight, weight_before, share)
    for name, values in buffers_by_role(rule, "plastic").items():
        _scale_change(values, buffers_before[name], share)


def _advancing_once_a_step(rule: nn.Module) -> dict[str, Tensor]:
    """The state, and the counters and switches, whose change cannot be scaled."""
    plastic = buffers_by_role(rule, "plastic")
    counters = {name: values for name, values in plastic.items() if not values.is_floating_point()}
    return buffers_by_role(rule, "state") | counters


def _copies(buffers: dict[str, Tensor]) -> dict[str, Tensor]:
    return {name: values.clone() for name, values in buffers.items()}


def _set_state(rule: nn.Module, state: dict[str, Tensor]) -> None:
    for name, values in state.items():
        rule.get_buffer(name).copy_(values)


def _scale_change(values: Tensor, before: Tensor, share: Tensor) -> None:
    if can_read_values(share) and not share.any():
        values.copy_(before)
        return
    share = share.view(-1, *[1] * (values.dim() - 1))
    scaled = values
    if before.is_floating_point() and share.is_floating_point():
        scaled = before.lerp(values, share.to(before.dtype))
    torch.where(share == 0, before, scaled, out=values)
