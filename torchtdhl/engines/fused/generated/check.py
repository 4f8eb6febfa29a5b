"""Decide whether a user's or an edited module compiles, by trying the generated code beside it."""

import copy

import numpy as np
import torch
from torch import Tensor, nn

from torchtdhl.assembly.attributes import changed_state, python_state
from torchtdhl.circuit.agent import Agent
from torchtdhl.circuit.gating import apply_rule, find_third_factor
from torchtdhl.edits.link import class_label
from torchtdhl.engines.fused.generated.binding import Binding, parts_to_compile
from torchtdhl.engines.fused.generated.graph import UncompilableError
from torchtdhl.engines.fused.generated.trace import arguments_of
from torchtdhl.engines.fused.layers import (
    STRIP,
    aligned_zeros,
    padded,
    run_generated,
)
from torchtdhl.engines.fused.plan import from_strips, to_strips
from torchtdhl.errors import first_line
from torchtdhl.population import buffers_by_role
from torchtdhl.torch_state import GlobalDraws

# The sizes of the arguments in each step, and the share of the change that is made.
_STEPS = ((1.0, 1.0), (4.0, 0.5), (0.01, 1.0), (1.0, 0.0), (1.0, 1.0))
_TOLERANCE, _ROUNDING = 1e-3, 1e-6
# Rounding can tip a rare element over a threshold.
_MOST_WRONG = 1e-3


def why_not_compiled(agent: Agent) -> str | None:
    for part, module in parts_to_compile(agent).items():
        lead = f"your {part}, {class_label(type(module))},"
        try:
            with GlobalDraws(0):
                _compare(part, module, agent)
        except UncompilableError as error:
            return f"{lead} cannot be compiled, as it {error}."
        except Exception as error:
            return f"{lead} cannot be compiled ({first_line(error)})."
    return None


@torch.no_grad()
def _compare(part: str, module: nn.Module, agent: Agent) -> None:
    agents, units, actions = agent.actor.weight.shape
    compiled, in_python = copy.deepcopy(module), copy.deepcopy(module)
    binding = Binding(part, compiled, agent, slot=-1)
    rows = np.arange(padded(units))
    generated = binding.load(np.where(rows < units, rows, -1))
    generator, before = torch.Generator().manual_seed(0), python_state(in_python)
    for scale, share in _STEPS:
        arguments = arguments_of(part, agents, units, actions)
        for name, values in arguments.items():
            values.normal_(generator=generator).mul_(scale)
            if name in ("pre", "post"):
                values.relu_()
        # From tiny weights, a tiny change is not lost in rounding.
        subject = next(iter(arguments.values()))
        if share == 1 and "weight" in arguments:
            subject.mul_(1e-5)
        plasticity = torch.full((agents,), share)
        start = subject[-1].clone()
        found = _run(generated, arguments, share, units)
        if part == "activation":
            _require_close(found, in_python(subject)[-1], torch.zeros(units))
        elif part == "third_factor":
            td_error = None if agent.critic is None else arguments["td_error"]
            expected = find_third_factor(in_python, plasticity, subject, td_error)
            _require_close(found, expected[-1:], torch.zeros(1))
        else:
            weight, *rates, td_error = arguments.values()
            apply_rule(in_python, plasticity, td_error, weight, *rates)
            _require_close(found, weight[-1], start)
        if change := changed_state(before, in_python):
            raise UncompilableError(f"has Python state: {change.removesuffix('.')}")
    binding.save()
    for name, expected in buffers_by_role(in_python, "plastic").items():
        _require_close(compiled.get_buffer(name)[-1], expected[-1], module.get_buffer(name)[-1])


def _run(generated: tuple, arguments: dict[str, Tensor], share: float, units: int) -> Tensor:
    def last_agents(values: Tensor, size: int) -> np.ndarray:
        wide = aligned_zeros(size, *values.shape[2:])
        wide[: values.shape[1]] = values[-1].numpy()
        return wide

    none, size = torch.zeros(1, 1), padded(units)
    given = next(iter(arguments.values()))
    # A third factor has one number for each agent.
    given = given[:, None] if given.dim() == 1 else given
    subject = last_agents(given, size)
    pre, post = (arguments.get(name, none) for name in ("pre", "post"))
    columns = padded(post.shape[1], STRIP)
    working = to_strips(subject) if subject.ndim == 2 else subject
    td_error = float(arguments.get("td_error", none)[-1])
    rates = last_agents(pre, size), last_agents(post, columns), aligned_zeros(size)
    run_generated(
        generated,
        working.ravel(),
        *rates,
        aligned_zeros(columns),
        np.float32(td_error),
        np.float32(share),
    )
    result = from_strips(working, post.shape[1]) if subject.ndim == 2 else working
    return torch.from_numpy(result[: given.shape[1]])


def _require_close(found: Tensor, expected: Tensor, start: Tensor) -> None:
    found, expected, start = (values.double() for values in (found, expected, start))
    change = (expected - start).abs().nan_to_num(0, 0, 0)
    allowed = _TOLERANCE * (change + change.mean()) + _ROUNDING * start.abs()
    close = ((found - expected).abs() <= allowed) | (~found.isfinite() & ~expected.isfinite())
    if (~close).double().mean() > _MOST_WRONG:
        raise UncompilableError("gives other numbers than its generated code")
