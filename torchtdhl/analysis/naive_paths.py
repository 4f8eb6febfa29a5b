"""Probe trials of agents that move as a run's own do before they have learned anything."""

from dataclasses import replace

import numpy as np

from torchtdhl._base.torch_state import standard_arithmetic
from torchtdhl.engines.learner import Learner
from torchtdhl.engines.make import engine_name, make_engine
from torchtdhl.engines.records import POSITION, AgentRecord
from torchtdhl.settings.schema import Settings
from torchtdhl.settings.task import NO_CUE, Silence, Stage
from torchtdhl.world.protocol import Trial

_FEWEST_PATHS, _MOST_PATHS, _MOST_STEPS = 32, 512, 2_000_000


@standard_arithmetic()
def naive_paths(settings: Settings, stage: Stage) -> np.ndarray:
    """Positions [paths, steps, 2] from the stage's starts. No goal affects a probe's path."""
    stage = replace(stage, after=None, goals=(), silence=Silence())
    settings = _with_few_inputs(settings, stage)
    in_stage, starts = settings.in_stage(stage), settings.in_stage(stage).arena.start_points
    count = min(_MOST_PATHS, max(_FEWEST_PATHS, _MOST_STEPS // in_stage.step_limit(probe=True)))
    # Every start has as many paths. A run has no session 0, so none of its trials has this noise.
    trials = [
        Trial(stage, 0, number, NO_CUE, start, (), True, in_stage, ends_session=False)
        for number, start in enumerate(starts * max(1, count // len(starts)))
    ]
    if engine_name(settings) == "torch":
        # This engine steps its agents together, so each path has an agent of its own.
        learners = [Learner(AgentRecord(trial.number), [trial]) for trial in trials]
    else:
        learners = [Learner(AgentRecord(0), trials)]
    return np.array([trial.steps[:, POSITION] for trial in make_engine(settings, learners).run()])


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
