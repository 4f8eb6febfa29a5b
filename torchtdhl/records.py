"""What is known of one agent between two trials: its results, and all it needs to go on."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from torchtdhl.errors import InputError
from torchtdhl.settings.schema import Settings
from torchtdhl.settings.task import Stage
from torchtdhl.world.protocol import Trial

# The columns of a trial's steps. Position and reward are those after the move.
STEP_COLUMNS = ("x", "y", "move_x", "move_y", "value", "td_error", "reward")
POSITION, MOVE, VALUE, TD_ERROR, REWARD = slice(0, 2), slice(2, 4), 4, 5, 6

# Plastic weights by buffer name: arrays, or tensors that have not left their device yet.
Weights = dict[str, Any]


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


class FinishedTrial(NamedTuple):
    agent: int
    trial: Trial
    steps: np.ndarray


@dataclass
class AgentRecord:
    """`probes` is keyed by row, and `weights` by stage: its last ones, or its latest so far."""

    agent: int
    rows: list[TrialRow] = field(default_factory=list)
    probes: dict[int, np.ndarray] = field(default_factory=dict)
    weights: dict[str, Weights] = field(default_factory=dict)
    diverged: bool = False
    checksum: str = ""
    seconds: float = 0.0
    idle_steps: int = 0

    def starting_weights(self, stage: Stage) -> Weights | None:
        """The weights that the next trial of `stage` starts from, or None for naive ones."""
        inherited = None if stage.after is None else self.weights.get(stage.after)
        return self.weights.get(stage.name, inherited)

    def confirm_checksum(self, checksum: str) -> None:
        if self.checksum and self.checksum != checksum:
            raise InputError(
                f"The fixed weights rebuilt for agent {self.agent} do not match the stored "
                "checksum. Were config.toml, your own modules or NumPy's generators changed?"
            )
        self.checksum = checksum

    def add(self, settings: Settings, trial: Trial, steps: np.ndarray, weights: Weights) -> None:
        """Keep a finished trial, or mark the agent as diverged if its numbers have overflowed."""
        norms = [math.nan, math.nan]
        if trial.ends_session:
            weights = {name: np.array(_on_host(w), order="C") for name, w in weights.items()}
            with np.errstate(over="ignore"):
                norms = [
                    math.sqrt(np.square(weights[f"{name}.weight"]).sum())
                    for name in ("actor", "critic")
                ]
        if not np.isfinite(steps).all() or (trial.ends_session and not np.isfinite(norms).all()):
            self.diverged = True
            return
        if trial.probe:
            self.probes[len(self.rows)] = steps.copy()
        self.rows.append(_measure(settings, trial, steps, *norms))
        self.weights[trial.stage.name] = weights

    def snapshot(self) -> "AgentRecord":
        """A copy on the host that further trials do not change."""
        weights = {
            stage: {name: np.array(_on_host(values), order="C") for name, values in own.items()}
            for stage, own in self.weights.items()
        }
        copies = {"rows": list(self.rows), "probes": dict(self.probes), "weights": weights}
        return AgentRecord(**{**vars(self), **copies})


def steps_from_ticks(ticks: np.ndarray, backward: bool) -> np.ndarray:
    """The backward scheme finds a step's value and TD error at the start of the next one."""
    if not backward or not np.isfinite(ticks).all():
        return ticks
    steps = ticks[:-1].copy()
    steps[:, [VALUE, TD_ERROR]] = ticks[1:, [VALUE, TD_ERROR]]
    return steps


def _on_host(values: Any) -> np.ndarray:
    return values if isinstance(values, np.ndarray) else values.cpu().numpy()


def _measure(
    settings: Settings, trial: Trial, steps: np.ndarray, actor_norm: float, critic_norm: float
) -> TrialRow:
    def seconds(count: int) -> float:
        return round(count * settings.dt, 9)

    rewarded_steps = np.count_nonzero(steps[:, REWARD])
    latency = time_at_goal = visit_ratio = math.nan
    if trial.probe:
        goals = np.array([trial.goal, *(g.location(settings.arena) for g in trial.stage.goals)])
        near = np.linalg.norm(steps[:, None, POSITION] - goals, axis=2) < settings.visit_radius
        at_goal, at_any = int(near[:, 0].sum()), int(near.any(axis=1).sum())
        time_at_goal, visit_ratio = seconds(at_goal), at_goal / max(at_any, 1)
    else:
        latency = seconds(len(steps) - max(int(rewarded_steps) - 1, 0))
    return TrialRow(
        [stage.name for stage in settings.stages].index(trial.stage.name),
        trial.session,
        trial.number,
        trial.cue,
        int(trial.probe),
        int(rewarded_steps > 0),
        len(steps),
        latency,
        seconds(len(steps)),
        time_at_goal,
        visit_ratio,
        *trial.start,
        float(np.abs(steps[:, TD_ERROR]).mean(dtype=np.float64)),
        actor_norm,
        critic_norm,
    )
