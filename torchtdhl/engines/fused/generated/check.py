"""Decide whether a user's or an edited module compiles, by trying the generated code beside it."""

import copy
import math
from collections import defaultdict
from collections.abc import Iterator
from functools import cache, partial

import numpy as np
import torch
from torch import Tensor, nn

from torchtdhl._base.torch_state import GlobalDraws
from torchtdhl.circuit.agent import Agent
from torchtdhl.circuit.gating import Scaling, apply_rule, find_third_factor
from torchtdhl.engines.fused.generated.binding import Binding, CompiledPart, parts_to_compile
from torchtdhl.engines.fused.generated.graph import UncompilableError
from torchtdhl.engines.fused.generated.stage_rate import is_proportional
from torchtdhl.engines.fused.generated.trace import ARGUMENTS, arguments_of, complete_trace
from torchtdhl.engines.fused.layers import (
    STRIP,
    aligned_zeros,
    from_strips,
    padded,
    run_generated,
    to_strips,
)
from torchtdhl.errors import first_line
from torchtdhl.models.pathways import share_of_change
from torchtdhl.population import buffers_by_role, zero_rows
from torchtdhl.settings.schema import Settings
from torchtdhl.usercode.edits.link import class_label
from torchtdhl.world.protocol import draw_session
from torchtdhl.world.reward import reward_course

# The size of the arguments in each random step, and whether anything is learned in it.
_RANDOM_STEPS = ((1.0, True), (4.0, True), (0.01, True), (1.0, False), (1.0, True))
_STEPS_TO_THE_GOAL, _MOST_REWARDED_STEPS = 6, 20
_TOLERANCE, _ROUNDING, _FLUSHED = 1e-3, 1e-6, 1e-20
# Rounding can tip a rare element over a threshold.
_MOST_WRONG = 1e-3

# A part's arguments in one step, by name.
Arguments = dict[str, Tensor]


def why_not_compiled(settings: Settings, agent: Agent) -> str | None:
    """The agent is stepped, and so is of no further use."""
    parts = {part: copy.deepcopy(module) for part, module in parts_to_compile(agent).items()}
    shares = {1.0, *(share_of_change(settings, stage) for stage in settings.stages)} - {0}
    rewarded_trial = cache(lambda: _rewarded_trial(settings, agent))
    for part, module in parts.items():
        lead = f"your {part}, {class_label(type(module))},"
        try:
            with GlobalDraws(0):
                proportional = is_proportional(complete_trace(part, module, agent))
                scaling = Scaling.THIRD_FACTOR if proportional else Scaling.CHANGE_THEN_RULE
                for share in {min(shares), max(shares)} if part.endswith("_rule") else {1.0}:
                    _compare(part, module, agent, rewarded_trial()[part], share, scaling)
        except UncompilableError as error:
            return f"{lead} cannot be compiled, as it {error}."
        except Exception as error:
            return f"{lead} cannot be compiled ({first_line(error)})."
    return None


@torch.no_grad()
def _rewarded_trial(settings: Settings, agent: Agent) -> dict[str, list[Arguments]]:
    """What each part is given, but for weights, while the agent is led to a goal and rewarded."""
    steps: dict[str, list[Arguments]] = defaultdict(list)

    def keep(part: str, _: nn.Module, values: tuple[Tensor | None, ...]) -> None:
        named = zip(ARGUMENTS[part], values, strict=True)
        steps[part].append(
            {name: given.clone() for name, given in named if name != "weight" and given is not None}
        )

    for part, module in parts_to_compile(agent).items():
        module.register_forward_pre_hook(partial(keep, part), prepend=True)
    stage = next((stage for stage in settings.stages if stage.goals), settings.stages[0])
    trial, agents = draw_session(settings, 0, stage, 1)[0], len(agent.started)
    course = reward_course(settings)
    amount = max((target.reward for target in trial.cued), key=abs, default=0) or settings.reward
    start, goal = torch.tensor(trial.start), torch.tensor(trial.goal or (0.0, 0.0))
    rewards = amount * course[:: math.ceil(len(course) / _MOST_REWARDED_STEPS)]
    for step, reward in enumerate([0.0] * _STEPS_TO_THE_GOAL + rewards.tolist()):
        position = start.lerp(goal, min(1, step / _STEPS_TO_THE_GOAL)).repeat(agents, 1)
        agent(position, torch.full((agents,), trial.cue), torch.full((agents,), reward))
    return steps


def _random_steps(part: str, agent: Agent) -> Iterator[tuple[Arguments, bool]]:
    generator = torch.Generator().manual_seed(0)
    for scale, learns in _RANDOM_STEPS:
        arguments = arguments_of(part, *agent.actor.weight.shape)
        for name, values in arguments.items():
            values.normal_(generator=generator).mul_(scale)
            if name in ("pre", "post"):
                values.relu_()
        # From tiny weights, a tiny change is not lost in rounding.
        if scale <= 1 and "weight" in arguments:
            arguments["weight"].mul_(1e-5)
        yield arguments, learns


@torch.no_grad()
def _compare(
    part: str,
    module: nn.Module,
    agent: Agent,
    trial: list[Arguments],
    share: float,
    scaling: Scaling,
) -> None:
    agents, units, actions = agent.actor.weight.shape
    compiled, in_python = copy.deepcopy(module), copy.deepcopy(module)
    binding, rows = Binding(CompiledPart(part, compiled, agent), slot=-1), np.arange(padded(units))
    binding.enter_stage(share)
    generated = binding.load(np.where(rows < units, rows, -1))

    def compare_step(arguments: Arguments, learns: bool) -> None:
        subject = next(iter(arguments.values()))
        given, learning = subject[-1].clone(), torch.full((agents,), learns)
        found = _run(generated, arguments, learns, units)
        if part == "activation":
            _require_close(found, in_python(subject.clone())[-1], torch.zeros(units), given)
        elif part == "third_factor":
            td_error = None if agent.critic is None else arguments["td_error"]
            expected = find_third_factor(in_python, learning, subject, td_error)
            _require_close(found, expected[-1:], torch.zeros(1), given)
        else:
            weight, *rates, td_error = arguments.values()
            apply_rule(in_python, share * learning, td_error, weight, *rates, scaling=scaling)
            _require_close(found, weight[-1], given, max(share, 1) * given)

    # A rule's weights start at 0, and carry over from step to step.
    zeros = arguments_of(part, agents, units, actions)
    for arguments in trial:
        compare_step(zeros | arguments, learns=True)
    binding.begin_trial()
    zero_rows(buffers_by_role(in_python, "state").values(), torch.arange(agents))
    for arguments, learns in _random_steps(part, agent):
        binding.expect_new_weights()
        compare_step(arguments, learns)
    binding.save()
    for name, expected in buffers_by_role(in_python, "plastic").items():
        start = module.get_buffer(name)[-1]
        _require_close(compiled.get_buffer(name)[-1], expected[-1], start, start)


def _run(generated: tuple, arguments: Arguments, learns: bool, units: int) -> Tensor:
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
        np.float32(learns),
    )
    result = from_strips(working, post.shape[1]) if subject.ndim == 2 else working
    return torch.from_numpy(result[: given.shape[1]])


def _require_close(found: Tensor, expected: Tensor, start: Tensor, given: Tensor) -> None:
    """To a share of the change from `start`, and to the rounding of numbers as large as `given`."""
    found, expected, start = (values.double() for values in (found, expected, start))
    change = (expected - start).abs().nan_to_num(0, 0, 0)
    allowed = _TOLERANCE * (change + change.mean()) + _ROUNDING * given.abs() + _FLUSHED
    close = ((found - expected).abs() <= allowed) | (~found.isfinite() & ~expected.isfinite())
    if (~close).double().mean() > _MOST_WRONG:
        raise UncompilableError("gives other numbers than its generated code")
