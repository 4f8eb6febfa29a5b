"""Probe trials of agents that move as a run's own do before they have learned anything."""

from dataclasses import replace

import numpy as np

from torchtdhl._base.torch_state import standard_arithmetic
from torchtdhl.engines.batched.engine import TorchEngine
from torchtdhl.engines.learner import Learner
from torchtdhl.engines.records import POSITION, AgentRecord
from torchtdhl.models.build import build_agent
from torchtdhl.settings.anatomy import Anatomy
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
    if settings.anatomy.learns_by_gradient:
        from torchtdhl.engines.a2c.engine import A2CEngine

        finished = A2CEngine(settings, Learner(AgentRecord(0), trials)).run()
    else:
        learners = [Learner(AgentRecord(trial.number), [trial]) for trial in trials]
        finished = TorchEngine(settings, build_agent(settings, range(len(trials))), learners).run()
    return np.array([trial.steps[:, POSITION] for trial in finished])


def _with_few_inputs(settings: Settings, stage: Stage) -> Settings:
    """A naive actor's weights are 0, so its inputs make no difference."""
    settings = replace(
        settings,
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
    if settings.anatomy.learns_by_gradient:
        return settings
    control = Anatomy(hidden_layer="none", has_critic=False, is_plastic=False)
    return replace(settings, model="control", anatomy=control, has_user_model=False)
