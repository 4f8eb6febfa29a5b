"""Call an agent's `after_trial`, `measures` and `after_session`, for one agent at a time."""

import random
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtdhl._base.randomness import stream_key
from torchtdhl._base.torch_state import seeded_draws
from torchtdhl.circuit.agent import Agent
from torchtdhl.errors import InputError
from torchtdhl.models.pathways import is_frozen, learns_in_stage
from torchtdhl.population import how_to_mend, per_agent_buffers
from torchtdhl.settings.parts import pathway_of, stored_name
from torchtdhl.settings.schema import Settings
from torchtdhl.usercode.attributes import OF_EVERY_MODULE, described
from torchtdhl.usercode.edits.link import methods_between_trials
from torchtdhl.world.protocol import Trial

_GENERATORS = (torch.Generator, np.random.Generator, np.random.RandomState, random.Random)
# The other columns of the tables that measures appear in.
OTHER_COLUMNS = {
    *("stage", "session", "trial", "cue", "probe", "rewarded", "steps", "latency_s", "duration_s"),
    *("time_at_goal_s", "visit_ratio", "start_x", "start_y", "mean_abs_td_error", "path_length_m"),
    *("actor_weight_norm", "critic_weight_norm", "goal", "goal_x", "goal_y", "reward", "guided"),
    *("agent", "condition", "status", "diverged", "time_at_goal_share", "pairs_learned"),
    *("start_time", "stop_time", "id", "row"),
}


class BetweenTrials:
    def __init__(self, settings: Settings, agent: Agent) -> None:
        self._settings, self._agent = settings, agent
        self.methods = methods_between_trials(agent)
        self._buffers = list(per_agent_buffers(agent)) if self.methods else []
        self._modules = list(agent.named_modules())
        self._plastic = [entry for entry in self._buffers if entry.role == "plastic"]
        self._pathways = {pathway_of(stored_name(entry.path)) for entry in self._plastic}
        self._not_learning: dict[str, set[str]] = {}
        self._generators = [
            value for value, _ in self._shared().values() if isinstance(value, _GENERATORS)
        ]

    def is_due(self, trial: Trial) -> bool:
        return "after_trial" in self.methods or (trial.ends_session and bool(self.methods))

    @torch.no_grad()
    def __call__(
        self, slot: int, number: int, trial: Trial, prepare: Callable[[], None] | None = None
    ) -> dict[str, float]:
        """After a trial of the run's agent `number`, which has the row `slot`. Gives its measures.

        `prepare` is called first, once the buffers have that row alone.
        """
        measures: dict[str, float] = {}
        if not self.is_due(trial):
            return measures
        place = (trial.stage.name, trial.session, trial.number)
        key = stream_key(self._settings.seed, number, "between trials", *place)
        with self._only_row(slot), self._nothing_shared_changes(), seeded_draws(key):
            for index, generator in enumerate(self._generators):
                _seed(generator, key + 2 + index)
            if prepare is not None:
                prepare()
            if "after_trial" in self.methods:
                with self._holding(self._held_after(trial)):
                    self._agent.after_trial()
            if trial.ends_session and "measures" in self.methods:
                # Measuring must not move the draws of `after_session`.
                with seeded_draws(key + 1):
                    measures = self._measure()
            if trial.ends_session and "after_session" in self.methods:
                with self._holding(
                    [name for name in self._pathways if is_frozen(trial.stage, name)]
                ):
                    self._agent.after_session()
        return measures

    def _held_after(self, trial: Trial) -> set[str]:
        settings, stage = self._settings, trial.stage
        if trial.probe and not settings.probe_plasticity:
            return self._pathways
        if stage.name not in self._not_learning:
            self._not_learning[stage.name] = {
                name
                for name in self._pathways
                if not learns_in_stage(self._agent, settings, stage, name)
            }
        return self._not_learning[stage.name]

    @contextmanager
    def _only_row(self, slot: int) -> Iterator[None]:
        """The buffers become views of one row, so no other agent can be changed."""
        whole = [entry.get() for entry in self._buffers]
        rows = [values[slot : slot + 1] for values in whole]
        addresses = {id(row): row.data_ptr() for row in rows}
        versions = [row._version for row in rows]
        for entry, row in zip(self._buffers, rows, strict=True):
            entry.set(row)
        try:
            yield
            replaced = []
            for entry, row, version in zip(self._buffers, rows, versions, strict=True):
                now = entry.get()
                if row.data_ptr() != addresses[id(row)]:
                    # An assignment to `.data` has given the view other memory.
                    row = whole[self._buffers.index(entry)][slot : slot + 1]
                if entry.role in ("fixed", "condition") and (
                    now is not row or row._version != version
                ):
                    raise undeclared_change(self._agent, entry.path)
                if now is not row:
                    replaced.append((row, _with_shape_of(row, now, entry.path).clone()))
            for row, values in replaced:
                row.copy_(values)
        finally:
            for entry, values in zip(self._buffers, whole, strict=True):
                entry.set(values)

    @contextmanager
    def _nothing_shared_changes(self) -> Iterator[None]:
        """All agents of a batch share a plain attribute, and a buffer that has no role."""
        before = self._shared()
        yield
        for (path, name), (value, version) in self._shared().items():
            old, old_version = before.get((path, name), (None, -1))
            if version != old_version or not (value is old or described(value) == described(old)):
                raise undeclared_change(self._agent, f"{path}.{name}".lstrip("."))

    def _shared(self) -> dict[tuple[str, str], tuple[Any, int]]:
        return {
            (path, name): (value, value._version if isinstance(value, Tensor) else 0)
            for path, module in self._modules
            for held in (vars(module), module._buffers, module._parameters)
            for name, value in held.items()
            if name not in OF_EVERY_MODULE and name not in vars(module).get("_roles", ())
        }

    @contextmanager
    def _holding(self, pathways: Collection[str]) -> Iterator[None]:
        held = [entry for entry in self._plastic if pathway_of(stored_name(entry.path)) in pathways]
        before = [(entry, entry.get(), entry.get().clone()) for entry in held]
        yield
        for entry, row, values in before:
            entry.set(row.copy_(values))

    def _measure(self) -> dict[str, float]:
        changing = [entry for entry in self._buffers if entry.role in ("plastic", "state")]
        before = [entry.get().clone() for entry in changing]
        measures = self._agent.measures()
        for entry, values in zip(changing, before, strict=True):
            now = entry.get()
            if now.shape != values.shape or not ((now == values) | (values != values)).all():
                raise InputError(
                    f"measures changes {stored_name(entry.path)}, and it must change nothing. "
                    "Make that change in after_trial or after_session."
                )
        if not isinstance(measures, dict):
            raise InputError("measures should return a dict, with a tensor [agents] for each name.")
        return {
            _checked_name(name, self._settings): _one_number(name, values)
            for name, values in measures.items()
        }


def _seed(generator: Any, key: int) -> None:
    """Otherwise a generator that a module keeps would give every agent the same draws."""
    if isinstance(generator, torch.Generator):
        generator.manual_seed(key % 2**63)
    elif isinstance(generator, np.random.Generator):
        generator.bit_generator.state = type(generator.bit_generator)(key).state
    else:
        generator.seed(key % 2**32)


def _with_shape_of(row: Tensor, now: Any, path: str) -> Tensor:
    if not isinstance(now, Tensor) or now.shape != row.shape:
        raise InputError(f"Between trials, {path} gets another shape than {list(row.shape)}.")
    if now.is_floating_point() and not row.is_floating_point():
        raise InputError(f"Between trials, {path} gets fractions, but was built as {row.dtype}.")
    return now


def _one_number(name: str, values: Any) -> float:
    try:
        return float(torch.as_tensor(values).item())
    except (TypeError, ValueError, RuntimeError):
        found = list(values.shape) if hasattr(values, "shape") else type(values).__name__
        raise InputError(
            f"The measure {name} should have the shape [agents], not {found}."
        ) from None


def _checked_name(name: Any, settings: Settings) -> str:
    if not isinstance(name, str) or not name.isidentifier():
        raise InputError(f"The measure {name!r} should be named with letters, digits and _ only.")
    if name in OTHER_COLUMNS or name in vars(settings):
        raise InputError(
            f"A measure cannot be named {name}, as a column or a setting is. Rename it."
        )
    return name


def undeclared_change(agent: Agent, path: str) -> InputError:
    return InputError(
        f"{path} changes between trials, but it is not declared to change, and would not be "
        f"stored or resumed. {how_to_mend(agent, path, 'plastic')}"
    )
