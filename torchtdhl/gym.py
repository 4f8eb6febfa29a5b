"""The tasks as Gymnasium environments. Importing this module registers them."""

from dataclasses import replace
from typing import Any

import gymnasium
import numpy as np
import torch
from gymnasium import spaces

from torchtdhl.circuit.assembly import build_senses
from torchtdhl.errors import InputError
from torchtdhl.settings.presets import TASK_FILES
from torchtdhl.settings.resolve import resolve
from torchtdhl.settings.validation import stage_named, suggestion
from torchtdhl.world.protocol import Trial
from torchtdhl.world.world import World

__all__: list[str] = []

_TASK_SETTINGS = (
    *("arena", "stages", "landmarks", "dt", "max_time", "goal_radius", "transient_cue"),
    *("cue_duration", "reward", "reward_rise", "reward_decay", "reward_consumed"),
    *("place_cells_per_side", "place_field_width", "cue_cells", "cue_gain"),
)


class NavigationEnv(gymnasium.Env):
    """An episode is a training trial of one stage, on the engines' own arena and reward.

    The observation is [place cells, cue cells]. The action is a velocity (east, north) in m/s.
    """

    def __init__(self, task: str = "6pa", stage: str | None = None, **options: Any) -> None:
        for name in options.keys() - set(_TASK_SETTINGS):
            raise InputError(
                f"{name} is no setting of an environment. {suggestion(name, _TASK_SETTINGS)}"
            )
        self._settings = settings = resolve({"task": task, **options})
        self._stage = settings.stages[0] if stage is None else stage_named(settings, stage)
        self._world = World(1, settings)
        self._senses = build_senses(replace(settings, bump=False), 1)
        highest = [1.0] * self._senses.place_cells.units + [settings.cue_gain] * settings.cue_cells
        self.observation_space = spaces.Box(0.0, np.array(highest, dtype=np.float32))
        self.action_space = spaces.Box(-1.0, 1.0, (2,), np.float32)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Draws a cue and a start point. `options={"cue": 2}` chooses the cue."""
        super().reset(seed=seed)
        arena, goals = self._settings.arena, {goal.cue: goal for goal in self._stage.goals}
        cue = (options or {}).get("cue", int(self.np_random.choice(list(goals))))
        if cue not in goals:
            raise InputError(f"cue = {cue!r}: should be one of {list(goals)}.")
        start = arena.start_points[self.np_random.integers(len(arena.start_points))]
        trial = Trial(self._stage, 1, 1, cue, start, goals[cue].location(arena), probe=False)
        self._world.begin_trial(torch.tensor([0]), [trial])
        return self._observe()

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        velocity, world = np.asarray(action, dtype=np.float32), self._world
        if velocity.shape != (2,) or not np.isfinite(velocity).all():
            raise InputError(f"action = {action!r}: should be two finite numbers.")
        if not world.running:
            raise gymnasium.error.ResetNeeded("The trial is over: call reset().")
        world(torch.from_numpy(velocity.clip(-1, 1))[None] * self._settings.dt)
        consumed = int(world.reward_steps) == len(world.reward_course) - 1
        observation, info = self._observe()
        reward = float(world.reward) * self._settings.dt
        return observation, reward, consumed, not (consumed or bool(world.running)), info

    def _observe(self) -> tuple[np.ndarray, dict[str, Any]]:
        position, place_visible, cue = self._world.observe()
        rates = self._senses(position, place_visible, cue)
        return rates[0].numpy(), {
            "position": position[0].numpy().copy(),
            "cue": int(self._world.cue),
        }


for _task in TASK_FILES:
    gymnasium.register(f"torchtdhl/{_task}-v0", f"{__name__}:NavigationEnv", kwargs={"task": _task})
