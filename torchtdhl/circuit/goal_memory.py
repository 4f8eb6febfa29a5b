"""The memory of each cue's goal (arXiv:2106.03580)."""

import torch
from torch import Tensor

from torchtdhl.circuit.component import Stateful, checked
from torchtdhl.circuit.membrane import Membrane, euler_alpha, noise_source
from torchtdhl.settings.model_defaults import OneShotDefaults
from torchtdhl.settings.values import Association, Count, Index, NonNegative, Positive

# A goal counts as recalled above this value.
RECALLED_ABOVE = 0.6
# The rows that a table's softmax runs over, stored or not.
TABLE_ROWS = 50
# An agent this near to the goal that it recalls has arrived there.
ARRIVED_M = 0.01


class GoalMemory(Stateful):
    """A memory that stores a goal's place while there is reward, and recalls it later.

    It recalls g = (x, y, recall value), and its target is t = (x̂, 1), where x̂ is the agent's
    estimate of its position. With the noisy drive g̃ = h·W + noise, g ← (1 − α)·g + α·g̃. The
    weights change by ΔW = Δt · η · h ⊗ c. Without reward, c = −g · `forgetting`. With reward, c
    depends on `association`:

    - "hebbian": c = g̃ − g if the performance −‖t − g̃‖² is above its running mean, and else 0.
    - "lms": c = t − g.
    - "table": there is no c. The inputs are the cue cells, and W is a table with a row for each. A
      reward writes t into the cue's row, and g is a softmax over the rows that match the cue. A row
      is erased if the agent reaches the recalled place and gets nothing, and by `forget`.

    Args:
        inputs: The number of presynaptic rates h, or of cue cells for a table.
        association: "hebbian", "lms" or "table".
        agents: The number of agents.
        learning_rate: η, per second.
        forgetting: How fast a goal fades while there is no reward, as a share of η.
        noise: σ, the size of the noise.
        dt: The time step Δt, in seconds.
        time_constant: τ of g, in seconds, which gives α = Δt/τ.
        seed: The seed of the noise.
        generator: A generator to draw the noise from, in place of `seed`.

    Attributes:
        weight: The plastic weights W, [agents, inputs, 3].

    Example:
        >>> memory, cue = GoalMemory(inputs=2, association="table"), torch.tensor([[3.0, 0.0]])
        >>> _ = memory(cue, torch.tensor([[0.4, -0.2]]), reward=torch.ones(1))
        >>> memory(cue, torch.zeros(1, 2), reward=torch.zeros(1)).round(decimals=1)
        tensor([[ 0.4000, -0.2000,  1.0000]])
    """

    weight: Tensor
    mean_performance: Tensor

    @checked
    def __init__(
        self,
        inputs: Count = 1000,
        association: Association = OneShotDefaults.association,
        *,
        agents: Count = 1,
        learning_rate: NonNegative = OneShotDefaults.goal_rate,
        forgetting: NonNegative = OneShotDefaults.forgetting,
        noise: NonNegative = OneShotDefaults.goal_noise,
        dt: Positive = OneShotDefaults.dt,
        time_constant: Positive = OneShotDefaults.membrane_time_constant,
        seed: Index = 0,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__()
        self.association = association
        self.step_size = learning_rate * dt
        self.forgetting = forgetting
        alpha, source = euler_alpha(dt, time_constant), noise_source(seed, generator, "goal memory")
        self.membrane = Membrane(agents, 3, alpha, noise, 0.0, source)
        self.register_per_agent("weight", torch.zeros(agents, inputs, 3), "plastic")
        self.register_per_agent("mean_performance", torch.zeros(agents, 1), "state")

    def change_dt(self, dt: float) -> None:
        self.step_size *= dt / self.dt
        super().change_dt(dt)

    @torch.no_grad()
    def forward(
        self,
        inputs: Tensor,
        coordinates: Tensor,
        reward: Tensor,
        plasticity: Tensor | float = 1.0,
        noise: Tensor | None = None,
    ) -> Tensor:
        """Recall the goal, and store or forget.

        Args:
            inputs: The presynaptic rates h, or a table's cue cells, [agents, inputs].
            coordinates: The estimated position x̂, [agents, 2], in metres.
            reward: The reward rate, [agents], per second.
            plasticity: A factor on the change of the weights: a number, or [agents]. 0 stops
                learning. A table is written in full unless it is 0.
            noise: Standard normal draws [agents, 3]. By default the module draws its own.

        Returns:
            g, [agents, 3]. It has the goal's x and y in metres, and a recall value of about 0 to 1.
        """
        self._check("inputs", inputs, *self.weight.shape[:2])
        self._check("coordinates", coordinates, len(inputs), 2)
        self._check("reward", reward, len(inputs))
        inputs, coordinates = inputs.to(self.weight.dtype), coordinates.to(self.weight.dtype)
        share = self._per_agent("plasticity", plasticity, inputs)
        rewarded = reward[:, None] > 0
        target = torch.cat([coordinates, torch.ones_like(coordinates[:, :1])], dim=1)
        if self.association == "table":
            writable = (inputs != 0) & (share != 0)
            return self._look_up(writable, inputs, target, rewarded)
        draws = self.membrane.draw(len(inputs)) if noise is None else noise.to(inputs.dtype)
        drive = torch.bmm(inputs[:, None], self.weight)[:, 0]
        goal = self.membrane(drive, draws).clone()
        stored = target - goal
        if self.association == "hebbian":
            explored = drive.addcmul(draws, self.membrane.noise_scale)
            performance = -(target - explored).square().sum(dim=1, keepdim=True)
            mean = self.mean_performance
            mean.copy_(torch.where(rewarded, mean.lerp(performance, self.membrane.alpha), mean))
            stored = (explored - goal) * (performance > mean)
        change = torch.where(rewarded, stored, -self.forgetting * goal) * share
        self.weight.addcmul_(inputs[:, :, None], change[:, None], value=self.step_size)
        return goal

    def _look_up(self, writable: Tensor, cue: Tensor, target: Tensor, rewarded: Tensor) -> Tensor:
        match = cue.square() * self.weight[:, :, 2]
        shares = torch.nn.functional.pad(match, (0, max(0, TABLE_ROWS - cue.shape[1]))).softmax(1)
        goal = (shares[:, : cue.shape[1], None] * self.weight).sum(dim=1)
        distance = (goal - target)[:, :2].norm(dim=1, keepdim=True)
        in_vain = (goal[:, 2:] > RECALLED_ABOVE) & (distance < ARRIVED_M)
        changed = (writable & (rewarded | in_vain))[:, :, None]
        self.weight.copy_(torch.where(changed, (target * rewarded)[:, None], self.weight))
        return goal

    @torch.no_grad()
    def forget(self, cue: Tensor) -> None:
        """Erase rows of a table, as after a failed trial. The other memories stay as they are.

        Args:
            cue: The cue cells' rates, [agents, inputs]. The row of each active cell is erased.
        """
        self._check("cue", cue, *self.weight.shape[:2])
        if self.association == "table":
            self.weight.masked_fill_(cue[:, :, None] != 0, 0.0)
