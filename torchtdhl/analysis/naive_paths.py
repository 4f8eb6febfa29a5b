"""Probe trials of agents that move as a run's own do before they have learned anything."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchtdhl._base.randomness import generator
from torchtdhl._base.torch_state import standard_arithmetic
from torchtdhl.engines.learner import Learner
from torchtdhl.engines.make import engine_name, make_engine
from torchtdhl.engines.noise import NoiseSource, NoiseStream
from torchtdhl.engines.records import POSITION, AgentRecord
from torchtdhl.models.model import Parts
from torchtdhl.settings.parts import ALL_PATHWAYS
from torchtdhl.settings.schema import Settings
from torchtdhl.settings.task import NO_CUE, Silence, Stage
from torchtdhl.world.protocol import Trial

_FEWEST_PATHS, _MOST_PATHS, _MOST_STEPS = 32, 512, 2_000_000
_COMPARED_PATHS, _AGENTS_AT_ONCE = 4, 32


@standard_arithmetic()
def naive_paths(settings: Settings, stage: Stage) -> np.ndarray:
    """Positions [paths, steps, 2] from the stage's starts. No goal affects a probe's path."""
    stage = replace(stage, after=None, goals=(), silence=Silence())
    settings = _with_few_inputs(settings, stage)
    # A2C has no compiled step for a body.
    is_slow = engine_name(settings) == "a2c" and settings.cruise_speed is not None
    trials = _probes(settings, stage, _enough(settings) if is_slow else _MOST_PATHS, [NO_CUE])
    if engine_name(settings) == "torch":
        return _paths(settings, trials)
    learners = [Learner(AgentRecord(0), trials)]
    return np.array([trial.steps[:, POSITION] for trial in make_engine(settings, learners).run()])


@standard_arithmetic()
def own_naive_paths(
    settings: Settings, stages: list[Stage], parts: Parts
) -> dict[Stage, np.ndarray]:
    """Of the user's agents, in those stages where they move otherwise than the standard ones."""
    settings = replace(settings, probe_plasticity=False, tensorboard=False, device="cpu")
    found: dict[Stage, np.ndarray] = {}
    by_conditions: dict[Any, np.ndarray | None] = {}
    for stage in stages:
        key = (settings.in_stage(stage).arena, repr(stage.settings), stage.silence, *stage.cues)
        if key not in by_conditions:
            naive = replace(stage, after=None, goals=(), remap=False, freeze=(ALL_PATHWAYS,))
            by_conditions[key] = _own_paths(settings, naive, stage.cues, parts)
        if (paths := by_conditions[key]) is not None:
            found[stage] = paths
    return found


def _own_paths(
    settings: Settings, stage: Stage, cues: list[int], parts: Parts
) -> np.ndarray | None:
    few, noise = _probes(settings, stage, _COMPARED_PATHS, cues), _actors_noise(settings)
    own = _paths(replace(settings, engine="torch"), few, parts, noise)
    plain = replace(stage, silence=Silence())
    standard = _with_few_inputs(settings, plain)
    if np.array_equal(
        own, _paths(standard, _probes(standard, plain, len(few), [NO_CUE]), {}, noise)
    ):
        return None
    trials = _probes(settings, stage, _enough(settings), cues)
    chunks = [trials[i : i + _AGENTS_AT_ONCE] for i in range(0, len(trials), _AGENTS_AT_ONCE)]
    paths = [path for chunk in chunks for path in _paths(settings, chunk, parts)]
    return np.array(paths) if paths else None


def _enough(settings: Settings) -> int:
    """Twice the probe trials of the run's own session leave little doubt about the mean."""
    return min(_MOST_PATHS, max(_FEWEST_PATHS, 12 * settings.agents))


def _probes(settings: Settings, stage: Stage, most: int, cues: list[int]) -> list[Trial]:
    in_stage, starts = settings.in_stage(stage), settings.in_stage(stage).arena.start_points
    count = min(most, max(_FEWEST_PATHS, _MOST_STEPS // in_stage.step_limit(probe=True)))
    # Every start has as many paths. A run has no session 0, so none of its trials has this noise.
    return [
        Trial(stage, 0, n, cues[n // len(starts) % len(cues)], start, (), True, in_stage, False)
        for n, start in enumerate(starts * max(1, count // len(starts)))
    ]


def _paths(
    settings: Settings,
    trials: list[Trial],
    parts: Parts | None = None,
    noise: NoiseSource | None = None,
) -> np.ndarray:
    """Each trial has an agent of its own."""
    learners = [Learner(AgentRecord(trial.number), [trial]) for trial in trials]
    engine = make_engine(settings, learners, parts, noise=noise)
    return np.array([trial.steps[:, POSITION] for trial in engine.run()])


def _actors_noise(settings: Settings) -> NoiseSource:
    """The actor gets the same draws, however many other noisy parts the agent has."""

    def open_stream(agent: int, trial: Trial) -> NoiseStream:
        of_actor, of_others = (generator(settings.seed, agent, "naive", n) for n in range(2))

        def fill(out: Any) -> None:
            draws = of_others.standard_normal(out.shape, dtype=np.float32)
            units = min(settings.actor_units, draws.shape[1])
            draws[:, :units] = of_actor.standard_normal((len(draws), units), dtype=np.float32)
            torch.as_tensor(out).copy_(torch.from_numpy(draws))

        return fill

    return open_stream


def _with_few_inputs(settings: Settings, stage: Stage) -> Settings:
    """A naive actor's weights are 0, so its inputs make no difference."""
    anatomy = replace(
        settings.anatomy,
        hidden_layer="none",
        has_critic=False,
        has_goal_memory=False,
        is_plastic=False,
    )
    return replace(
        settings,
        model="control",
        anatomy=anatomy,
        has_user_model=False,
        engine="torch",
        stages=(stage,),
        place_cells_per_side=2,
        rate_maps=None,
        cue_cells=1,
        bump=False,
        hidden_units=1,
        excitatory_inputs=None,
        standardise_weights=False,
        probe_plasticity=False,
        eligibility_time=None,
    )
