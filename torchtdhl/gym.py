"""The tasks as Gymnasium environments. Importing this module registers them."""

from dataclasses import replace
from typing import Any

import gymnasium
import numpy as np
import torch
from gymnasium import spaces

from torchtdhl._base.torch_state import standard_tensors
from torchtdhl.errors import InputError
from torchtdhl.models.parts import build_body, build_senses, check_modules
from torchtdhl.models.user_modules import fitted
from torchtdhl.options.resolve import resolve
from torchtdhl.population import BuildContext, Population, buffers_by_role, zero_rows
from torchtdhl.settings.schema import OF_THE_BODY
from torchtdhl.settings.task import TASK_FILES
from torchtdhl.settings.validation import stage_named, suggestion
from torchtdhl.world.body import Body
from torchtdhl.world.protocol import draw_session
from torchtdhl.world.world import World

__all__: list[str] = []

_TASK_SETTINGS = (
    *("arena", "stages", "landmarks", "dt", "max_time", "goal_radius", "transient_cue"),
    *("cue_duration", "reward", "reward_rise", "reward_decay", "reward_consumed"),
    *("place_cells_per_side", "place_field_width", "cue_cells", "cue_gain"),
    *("whole_move", "max_speed", "rate_maps", *OF_THE_BODY),
)
_USUAL_BOUND = 1.0


class NavigationEnv(gymnasium.Env):
    """An episode is a training trial of one stage, on the engines' own arena and reward.

    The observation is [place cells, cue cells]. The action is a velocity (east, north) in m/s.
    """

    metadata = {"render_modes": ["rgb_array"], "render_fps": 10}  # noqa: RUF012

    @standard_tensors()
    def __init__(
        self,
        task: str = "6pa",
        stage: str | None = None,
        render_mode: str | None = None,
        body: Body | None = None,
        **options: Any,
    ) -> None:
        if unknown := options.keys() - set(_TASK_SETTINGS):
            name = min(unknown)
            raise InputError(
                f"{name} is no setting of an environment. {suggestion(name, _TASK_SETTINGS)}"
            )
        if render_mode not in (None, "rgb_array"):
            raise InputError(f"render_mode = {render_mode!r}: should be 'rgb_array' or None.")
        self._settings = settings = resolve({"task": task, **options})
        self._stage = settings.stages[0] if stage is None else stage_named(settings, stage)
        self._world = World(1, settings)
        self._world.arena.enter_stage(0, settings.in_stage(self._stage))
        self._body: Any = build_body(settings, 1)
        if body is not None:
            check_modules(settings, {"body": body})
            self._body = fitted(
                "body", body, BuildContext(Population(settings.seed, (0,)), settings, 2)
            )
        self._senses = build_senses(replace(settings, bump=False), 1)
        self._episodes = 0
        self._path: list[np.ndarray] = []
        self.render_mode = render_mode
        self.metadata = self.metadata | {"render_fps": max(1, round(1 / settings.dt))}
        rates = np.ones(1) if settings.rate_maps is None else settings.rate_maps.rates
        highest = [max(rates.max(), 1)] * self._senses.place_units
        highest += [settings.cue_gain] * settings.cue_cells
        self.observation_space = spaces.Box(
            min(float(rates.min()), 0.0), np.array(highest, dtype=np.float32)
        )
        bound = settings.max_speed or _USUAL_BOUND
        self.action_space = spaces.Box(-bound, bound, (2,), np.float32)

    @standard_tensors()
    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Draws a cue and a start point. `options={"cue": 2}` chooses the cue.

        A seed begins a new animal's first session, and the episodes after it count as its trials.
        """
        super().reset(seed=seed)
        cues = self._stage.cues
        cue = (options or {}).get("cue", int(self.np_random.choice(cues)))
        if cue not in cues:
            raise InputError(f"cue = {cue!r}: should be one of {cues}.")
        if seed is not None or not self._episodes:
            self._animal = int(self.np_random.integers(2**62)) if seed is None else seed
            self._episodes = 0
        session, within = divmod(self._episodes, self._stage.trials_per_session)
        self._episodes += 1
        trial = draw_session(self._settings, self._animal, self._stage, session + 1)[within]
        arena, start = trial.settings.arena, trial.start
        if arena.start_order == "random":
            start = arena.start_points[self.np_random.integers(len(arena.start_points))]
        self._trial, self._path = trial._replace(cue=cue, start=start, probe=False), []
        if self._body is not None:
            zero_rows(buffers_by_role(self._body, "state").values(), torch.tensor([0]))
        self._world.begin_trial(torch.tensor([0]), [self._trial])
        return self._observe()

    @standard_tensors()
    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        velocity, world = np.asarray(action, dtype=np.float32), self._world
        if velocity.shape != (2,) or not np.isfinite(velocity).all():
            raise InputError(f"action = {action!r}: should be two finite numbers.")
        if not world.running:
            raise gymnasium.error.ResetNeeded("The trial is over: call reset().")
        if self._settings.max_speed is None:
            velocity = velocity.clip(-_USUAL_BOUND, _USUAL_BOUND)
        world(torch.tensor(velocity)[None] * self._settings.dt, self._body)
        consumed, (observation, info) = bool(world.consumed), self._observe()
        reward = float(world.reward) * self._settings.dt
        return observation, reward, consumed, not (consumed or bool(world.running)), info

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        if not self._path:
            raise gymnasium.error.ResetNeeded("There is no trial to show: call reset().")
        from torchtdhl.plots.arena import trial_picture

        return trial_picture(self._trial, np.array(self._path))

    def _observe(self) -> tuple[np.ndarray, dict[str, Any]]:
        position, place_visible, cue = self._world.observe()
        self._path.append(position[0].numpy().copy())
        reached = int(self._world.reached)
        return self._senses(position, place_visible, cue)[0].numpy(), {
            "position": self._path[-1].copy(),
            "cue": self._trial.cue,
            "goal": self._trial.live[abs(reached) - 1].number if reached else 0,
            "guided": reached < 0,
        }


for _task in TASK_FILES:
    gymnasium.register(f"torchtdhl/{_task}-v0", f"{__name__}:NavigationEnv", kwargs={"task": _task})
