"""A body with a speed of its own, which the agent only steers."""

import torch
from torch import Tensor, nn

from torchtdhl.errors import InputError
from torchtdhl.population import BuildContext, PopulationModule
from torchtdhl.settings.schema import OF_THE_BODY
from torchtdhl.settings.validation import validated

# The time over which the asked-for velocity is added to the body's (s), and the distance over which
# a wall's push falls to 1/e (m).
STEERING_TIME, PUSH_REACH = 1.0, 0.1


class Body(PopulationModule):
    """It keeps its course and its speed, and the move that the agent asks for only turns it.

    With V its velocity, c the asked-for velocity, and d and n the distance and the inward normal of
    the nearest wall, it heads along V + Δt · (c / 1 s + wall_push · exp(−d / 0.1 m) · n). Its speed
    is ‖V‖ + Δt · (cruise_speed − ‖V‖) / speed_time.

    Setting `cruise_speed` gives any agent this body. To change it, pass a subclass as `body`. A
    number that you leave out here is taken from the run's settings.

    Args:
        cruise_speed: The speed that it tends to, in m/s.
        speed_time: The time constant with which it gets there, in seconds.
        wall_push: The acceleration away from a wall, at that wall, in m/s². A negative one pulls.

    Attributes:
        velocity: V, [agents, 2], in m/s. The world sets it to that of the move that was really
            made. It is 0 at a trial's start, and on the goal.

    Example:
        >>> body = torchtdhl.Body(cruise_speed=0.3)
        >>> run = torchtdhl.train("1pa", body=body, agents=2, sessions=2, quiet=True)
        >>> run.agent(body=body).body
        Body(cruise_speed=0.3, speed_time=3.0, wall_push=0.7)
    """

    velocity: Tensor

    def __init__(
        self,
        cruise_speed: float | None = None,
        speed_time: float | None = None,
        wall_push: float | None = None,
    ) -> None:
        super().__init__()
        numbers = {"cruise_speed": cruise_speed, "speed_time": speed_time, "wall_push": wall_push}
        given = {name: value for name, value in numbers.items() if value is not None}
        checked = validated(given)
        self.cruise_speed = checked.cruise_speed
        self.speed_time = None if speed_time is None else checked.speed_time
        self.wall_push = None if wall_push is None else checked.wall_push

    def build(self, context: BuildContext) -> None:
        """Take the run's numbers, and make `velocity`. A subclass's own `build` must call this.

        Args:
            context: The agents to build, and the run's settings.
        """
        self.dt = context.settings.dt
        for name in OF_THE_BODY:
            if getattr(self, name) is None:
                setattr(self, name, getattr(context.settings, name))
        assert self.speed_time is not None
        if self.speed_time < self.dt:
            raise InputError(
                f"speed_time = {self.speed_time:g}: should be at least dt, {self.dt:g} s."
            )
        self.register_per_agent("velocity", torch.zeros(len(context.population), 2), "state")

    def forward(self, displacement: Tensor, wall_distance: Tensor, wall_normal: Tensor) -> Tensor:
        """Turn the move that the agent asks for into the one that the body tries to make.

        Args:
            displacement: The asked-for move, [agents, 2], in metres.
            wall_distance: d, [agents], in metres.
            wall_normal: n, [agents, 2].

        Returns:
            The body's move, [agents, 2], in metres. The arena then holds it to `max_speed`, and
            slides it along any wall that it meets.
        """
        if self.cruise_speed is None or self.speed_time is None or self.wall_push is None:
            raise InputError("A body needs a cruise_speed. Give it to the run, or to the body.")
        steering = displacement / self.dt / STEERING_TIME
        push = self.wall_push * torch.exp(-wall_distance[:, None] / PUSH_REACH) * wall_normal
        heading = nn.functional.normalize(self.velocity + self.dt * (steering + push), dim=1)
        speed = self.velocity.norm(dim=1, keepdim=True)
        speed = speed + self.dt * (self.cruise_speed - speed) / self.speed_time
        return self.dt * speed * heading

    def extra_repr(self) -> str:
        numbers = {name: getattr(self, name, None) for name in OF_THE_BODY}
        return ", ".join(f"{name}={value}" for name, value in numbers.items() if value is not None)
