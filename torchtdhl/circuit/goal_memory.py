"""The memory of each cue's goal (arXiv:2106.03580)."""

import torch
from torch import Tensor

from torchtdhl.circuit.component import Stateful, checked
from torchtdhl.circuit.membrane import Membrane, euler_alpha, noise_source
from torchtdhl.settings.values import Association, Count, Index, NonNegative, Positive

# A goal counts as recalled above this value.
RECALLED_ABOVE = 0.6
# The rows that a table's softmax runs over, stored or not.
TABLE_ROWS = 50
# An agent this near to the goal that it recalls has arrived there.
ARRIVED_M = 0.01


class GoalMemory(Stateful):
    """Recalls g = (x, y, recall value), and stores the target t = (x̂, 1) while there is reward.

    With g̃ = h·W + noise, g ← (1 − α)·g + α·g̃. `weight` is [agents, inputs, 3], and changes by
    Δt · η · h ⊗ c. Without reward c = −`forgetting`·g. With reward, it goes by `association`:

    - hebbian: c = g̃ − g if P = −‖t − g̃‖² is above its running mean, and else 0
    - lms: c = t − g

    A "table" takes the cue cells as its inputs, and `weight` has a row of values V for each. A
    stored row's key is its cue's code, and g = softmax(K·cue)·V. The row is erased where the
    agent reaches its goal and gets nothing, and by `forget`.
    """

    weight: Tensor
    mean_performance: Tensor

    @checked
    def __init__(
        self,
        inputs: Count = 1000,
        association: Association = "hebbian",
        *,
        agents: Count = 1,
        learning_rate: NonNegative = 0.0075,
        forgetting: NonNegative = 5e-5,
        noise: NonNegative = 0.05,
        dt: Positive = 0.02,
        time_constant: Positive = 0.1,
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
        """`inputs` [agents, inputs], x̂ [agents, 2] and the reward rate [agents] give g [agents, 3].

        `plasticity`, a number or [agents], scales the change of the weights. A table changes
        wholly unless it is 0.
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
        """Erase a table's rows where `cue` [agents, inputs] is not 0, as after a failed trial."""
        self._check("cue", cue, *self.weight.shape[:2])
        if self.association == "table":
            self.weight.masked_fill_(cue[:, :, None] != 0, 0.0)
