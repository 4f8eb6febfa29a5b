"""The paper's tasks, and the defaults that follow from a task and a model."""

from pathlib import Path
from typing import Any

from torchtdhl.settings.schema import Settings

TASK_FILES = {path.stem: path for path in sorted(Path(__file__).with_name("tasks").glob("*.toml"))}

# With one goal, and with many.
LEARNING_RATES = {
    "control": (0.0, 0.0),
    "classic": (0.015, 0.001),
    "expanded": (0.001, 1e-5),
    "linear": (0.001, 1e-5),
    "nonlinear": (1e-4, 1e-5),
    "reservoir": (1e-4, 1e-5),
    "one_shot": (5e-5, 5e-5),
    "a2c": (7e-4, 3.5e-5),
}
# The follow-up's constants (arXiv:2106.03580), where they differ from the paper's.
ONE_SHOT = {
    "dt": 0.02,
    "membrane_time_constant": 0.1,
    "critic_noise": 1e-8,
    "td_time_constant": 3.0,
    "reward": 5.0,
    "reward_rise": 0.1,
    "reward_consumed": 0.99999999,
    "hidden_units": 1000,
    "activation": "phi_a",
    "connection_probability": 0.1,
}


def dependent_defaults(settings: Settings) -> dict[str, Any]:
    goals = max(len(stage.cues) for stage in settings.stages)
    highest_cue = max(cue for stage in settings.stages for cue in stage.cues)
    sparse = settings.transient_cue or settings.model in ("reservoir", "a2c")
    moving = any(goal.draw == "session" for stage in settings.stages for goal in stage.goals)
    return {
        "learning_rate": LEARNING_RATES[settings.model][goals > 1],
        "hidden_units": 8192 if goals > 1 else 1024,
        "max_time": 600.0 if goals > 1 else 300.0,
        "activation": "phi_a" if sparse else "relu",
        "bump": settings.transient_cue,
        "cue_cells": max(settings.cue_cells, highest_cue),
        "discount": 0.98 if goals >= 16 else 0.99,
        "forgetting": 5e-4 if moving and settings.model == "one_shot" else 5e-5,
    } | (ONE_SHOT if settings.model == "one_shot" else {})
