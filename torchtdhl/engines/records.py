"""What is known of one agent between two trials: its results, and all it needs to go on."""

import copy
import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from torchtdhl.errors import InputError
from torchtdhl.settings.geometry import near_and_in_sight
from torchtdhl.settings.schema import Settings
from torchtdhl.settings.task import Stage
from torchtdhl.world.protocol import Trial

# The columns of a trial's steps. Position and reward are those after the move.
STEP_COLUMNS = ("x", "y", "move_x", "move_y", "value", "td_error", "reward")
POSITION, MOVE, VALUE, TD_ERROR, REWARD = slice(0, 2), slice(2, 4), 4, 5, 6
# Engines add `World.reached`, which is not stored.
TICK_COLUMNS, REACHED = (*STEP_COLUMNS, "reached"), 7

# The weights whose norms are kept at the end of each session.
MEASURED_WEIGHTS = {"actor.weight", "critic.weight"}

# How far rounding can move a sketch of fixed weights, relative to their norm.
_ROUNDING = 1e-5
_HISTOGRAMS_PER_STAGE, _HISTOGRAM_BINS = 25, 40

# Plastic weights by buffer name: arrays, or tensors that have not left their device yet.
Weights = dict[str, Any]
Measures = dict[str, dict[int, float]]
# For TensorBoard, the norms of the other plastic buffers are kept as measures with this prefix.
NORM = "weight_norm/"


class TrialRow(NamedTuple):
    """A row of trials.csv. `stage` is an index here, and NaN means "does not apply"."""

    stage: int
    session: int
    trial: int
    cue: int
    probe: int
    rewarded: int
    steps: int
    latency_s: float
    duration_s: float
    time_at_goal_s: float
    visit_ratio: float
    start_x: float
    start_y: float
    mean_abs_td_error: float
    actor_weight_norm: float
    critic_weight_norm: float
    # Since format 2. Whole numbers among them are floats, as they can be empty.
    goal: float = math.nan
    goal_x: float = math.nan
    goal_y: float = math.nan
    reward: float = math.nan
    guided: float = math.nan
    path_length_m: float = math.nan


class FinishedTrial(NamedTuple):
    agent: int
    trial: Trial
    steps: np.ndarray


@dataclass
class AgentRecord:
    """`steps` is keyed by row, and `weights` by stage: its last ones, or its latest so far."""

    agent: int
    rows: list[TrialRow] = field(default_factory=list)
    steps: dict[int, np.ndarray] = field(default_factory=dict)
    weights: dict[str, Weights] = field(default_factory=dict)
    histograms: dict[str, np.ndarray] = field(default_factory=dict)
    # By name, and then by the row that ends a session.
    measures: Measures = field(default_factory=dict)
    diverged: bool = False
    checksum: str = ""
    sketch: list[list[float]] = field(default_factory=list)
    seconds: float = 0.0
    idle_steps: int = 0

    def starting_weights(self, stage: Stage) -> Weights | None:
        """The weights that the next trial of `stage` starts from, or None for naive ones."""
        inherited = None if stage.after is None else self.weights.get(stage.after)
        return self.weights.get(stage.name, inherited)

    def confirm_fixed_weights(self, weights: Any, slot: int) -> None:
        """Take the fingerprint of `FixedWeights`, or check them against the one that is stored."""
        checksum = weights.checksum(slot)
        if self.checksum in ("", checksum):
            self.checksum, self.sketch = checksum, self.sketch or weights.sketch(slot)
            return
        stored, rebuilt = np.array(self.sketch), np.array(weights.sketch(slot))
        if stored.size and stored.shape == rebuilt.shape:
            rounding = _ROUNDING * stored[:, :1]
            if (np.abs(stored - rebuilt) <= rounding).all():
                return
        # Format 1 has no sketch.
        if self.checksum == weights.checksum(slot, as_drawn=True):
            return
        raise InputError(
            f"The fixed weights rebuilt for agent {self.agent} do not match the stored "
            "checksum. Were config.toml, your own modules or NumPy's generators changed?"
        )

    def add(
        self,
        trial: Trial,
        steps: np.ndarray,
        weights: Weights,
        known_norms: dict[str, float] | None = None,
        measures: dict[str, float] | None = None,
    ) -> None:
        """Keep a finished trial, or mark the agent as diverged if its numbers have overflowed."""
        norms: dict[str, float] = {}
        if trial.ends_session:
            # Those on a GPU stay there until a checkpoint needs them.
            weights = {
                name: np.array(_on_host(w), order="C") if getattr(w, "is_cpu", True) else w
                for name, w in weights.items()
            }
            measured = weights.keys() & MEASURED_WEIGHTS
            norms = known_norms or {name: _norm(weights[name]) for name in measured}
        if not np.isfinite(steps).all() or not math.isfinite(sum(norms.values())):
            self.diverged = True
            return
        steps = with_lacking_measures_empty(steps, trial.settings)
        if trial.probe or trial.session in trial.stage.record:
            self.steps[len(self.rows)] = steps[:, :REACHED].copy()
        if trial.ends_session and trial.settings.tensorboard and self.agent == 0:
            self._add_histograms(trial, weights)
        measures = dict(measures or {})
        if trial.ends_session and trial.settings.tensorboard:
            for name in weights.keys() - MEASURED_WEIGHTS:
                measures[NORM + name] = _norm(_on_host(weights[name]).astype(np.float64))
        for name, value in measures.items():
            self.measures.setdefault(name, {})[len(self.rows)] = value
        self.rows.append(_measure(trial, steps, norms))
        self.weights[trial.stage.name] = weights

    def _add_histograms(self, trial: Trial, weights: Weights) -> None:
        """Under ROW/NAME: the lowest and the highest weight, then the counts in equal bins."""
        sessions = trial.stage.sessions
        if (sessions - trial.session) % math.ceil(sessions / _HISTOGRAMS_PER_STAGE) == 0:
            for name, values in weights.items():
                if name.endswith("weight") and np.isfinite(values := _on_host(values)).all():
                    counts, edges = np.histogram(values.astype(np.float64), _HISTOGRAM_BINS)
                    self.histograms[f"{len(self.rows)}/{name}"] = np.r_[edges[[0, -1]], counts]

    def snapshot(self) -> "AgentRecord":
        """A copy on the host that further trials do not change."""
        weights = {
            stage: {
                name: np.array(_on_host(values), order="C")
                for name, values in stage_weights.items()
            }
            for stage, stage_weights in self.weights.items()
        }
        growing = {name: copy.copy(getattr(self, name)) for name in ("rows", "steps", "histograms")}
        measures = {name: dict(by_row) for name, by_row in self.measures.items()}
        return replace(self, weights=weights, measures=measures, **growing)


def steps_from_ticks(ticks: np.ndarray, backward: bool) -> np.ndarray:
    """The backward scheme finds a step's value and TD error at the start of the next one."""
    if not backward or not np.isfinite(ticks).all():
        return ticks
    steps = ticks[:-1].copy()
    steps[:, [VALUE, TD_ERROR]] = ticks[1:, [VALUE, TD_ERROR]]
    return steps


def with_lacking_measures_empty(steps: np.ndarray, settings: Settings) -> np.ndarray:
    """For an agent without a critic, the engines give a value and a TD error of 0."""
    if settings.anatomy.has_critic:
        return steps
    steps = steps.copy()
    steps[:, [VALUE, TD_ERROR]] = math.nan
    return steps


@np.errstate(over="ignore")
def _norm(values: Any) -> float:
    values = values.reshape(-1)
    return math.sqrt(values @ values)


def _on_host(values: Any) -> np.ndarray:
    return values if isinstance(values, np.ndarray) else values.cpu().numpy()


def _measure(trial: Trial, steps: np.ndarray, norms: dict[str, float]) -> TrialRow:
    settings = trial.settings

    def seconds(count: int) -> float:
        return round(count * settings.dt, 9)

    reached, live = int(steps[-1, REACHED]), trial.live
    searched = len(steps) - max(int(np.count_nonzero(steps[:, REACHED])) - 1, 0)
    target = live[abs(reached) - 1] if reached else None
    outcome: tuple[float, float, float, float] = (math.nan, math.nan, math.nan, 0.0)
    if target is not None:
        outcome = (target.number, *target.position, target.reward)
    time_at_goal = visit_ratio = math.nan
    if trial.probe and trial.targets:
        near = {
            goal: near_and_in_sight(
                settings, steps[:, POSITION], goal.position, settings.visit_radius
            )
            for goal in trial.targets
        }
        at_goal = int(np.any([near[goal] for goal in trial.counted], axis=0).sum())
        at_any = int(np.any(list(near.values()), axis=0).sum())
        time_at_goal, visit_ratio = seconds(at_goal), at_goal / max(at_any, 1)
    # Being carried to the goal is no part of the path.
    x, y = steps[: searched - 1 if reached < 0 else searched, POSITION].T
    length = float(np.hypot(x[1:] - x[:-1], y[1:] - y[:-1]).sum())
    length += math.dist(trial.start, (x[0], y[0])) if len(x) else 0
    return TrialRow(
        [stage.name for stage in settings.stages].index(trial.stage.name),
        trial.session,
        trial.number,
        trial.cue,
        int(trial.probe),
        int(target is not None and target.reward > 0),
        len(steps),
        seconds(searched) if live else math.nan,
        seconds(len(steps)),
        time_at_goal,
        visit_ratio,
        *trial.start,
        float(np.abs(steps[:, TD_ERROR]).sum(dtype=np.float64)) / len(steps),
        norms.get("actor.weight", math.nan),
        norms.get("critic.weight", math.nan),
        *outcome,
        float(reached < 0),
        length,
    )
