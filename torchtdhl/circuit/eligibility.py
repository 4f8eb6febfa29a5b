"""Eligibility traces, written and compiled as any rule of one's own would be."""

import torch
from torch import Tensor

from torchtdhl.errors import InputError
from torchtdhl.population import BuildContext, PopulationModule


class EligibilityTraceRule(PopulationModule):
    """e ← (1 − Δt/τ)·e + pre ⊗ post, then ΔW = Δt · η · δ · e.

    It serves as `actor_rule`. With τ = Δt the trace has no memory, which gives the paper's rule.
    """

    trace: Tensor

    def __init__(self, time_constant: float = 0.3) -> None:
        super().__init__()
        self.time_constant = time_constant

    def build(self, context: BuildContext) -> None:
        settings = context.settings
        if not self.time_constant >= settings.dt:
            raise InputError(f"time_constant should be at least dt, {settings.dt:g} s.")
        self.decay = 1 - settings.dt / self.time_constant
        self.step_size = settings.learning_rate * settings.dt
        shape = (len(context.population), context.inputs, settings.actor_units)
        self.register_per_agent("trace", torch.zeros(shape), "state")

    def extra_repr(self) -> str:
        return f"time_constant={self.time_constant}"

    @torch.no_grad()
    def forward(self, weight: Tensor, pre: Tensor, post: Tensor, td_error: Tensor) -> None:
        if not hasattr(self, "trace"):
            raise InputError(
                "EligibilityTraceRule has no trace until it is built. Pass it as the actor_rule "
                "of circuit.Agent or of torchtdhl.train."
            )
        pre, post = pre.to(self.trace.dtype), post.to(self.trace.dtype)
        self.trace.baddbmm_(pre[:, :, None], post[:, None, :], beta=self.decay)
        weight.addcmul_(self.trace, td_error[:, None, None], value=self.step_size)
