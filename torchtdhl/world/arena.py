"""Where a move ends."""

import torch
from torch import Tensor, nn

from torchtdhl.settings.schema import Settings


class Arena(nn.Module):
    """A square or a circle, with discs that cannot be entered and walls that cannot be crossed.

    A move that ends on or past the boundary is replaced by a small step inward. A move that
    ends in an obstacle or touches a wall is cancelled. Barriers are tested in float64, where
    rounding cannot let a float32 position slip through.
    """

    obstacles: Tensor
    walls: Tensor

    def __init__(self, settings: Settings) -> None:
        super().__init__()
        arena = settings.arena
        self.half_size = arena.size / 2
        self.circular = arena.shape == "circle"
        self.bounce = arena.bounce
        discs = [(*obstacle.centre, obstacle.radius) for obstacle in settings.obstacles]
        walls = [(wall.start, wall.end) for wall in arena.walls]
        self.register_buffer("obstacles", torch.tensor(discs, dtype=torch.float64).view(-1, 3))
        self.register_buffer("walls", torch.tensor(walls, dtype=torch.float64).view(-1, 2, 2))

    def forward(self, position: Tensor, displacement: Tensor) -> Tensor:
        within = self._within_circle if self.circular else self._within_square
        target = within(position, position + displacement)
        if len(self.obstacles):
            target = torch.where(self._in_obstacle(target.double()), position, target)
        if len(self.walls):
            crossed = self._touches_wall(position.double(), target.double())
            target = torch.where(crossed, position, target)
        return target

    def _within_square(self, position: Tensor, target: Tensor) -> Tensor:
        low, high = target <= -self.half_size, target >= self.half_size
        inward = torch.where(low.any(dim=1, keepdim=True), low * self.bounce, high * -self.bounce)
        # From one wall, a long move past the opposite one would push the agent outward.
        bounced = (position + inward).clamp(-self.half_size, self.half_size)
        inside = (target.abs() < self.half_size).all(dim=1, keepdim=True)
        return torch.where(inside, target, bounced)

    def _within_circle(self, position: Tensor, target: Tensor) -> Tensor:
        radius = position.norm(dim=1, keepdim=True).clamp_min(self.bounce + 1e-12)
        bounced = position * (1 - self.bounce / radius)
        return torch.where(target.norm(dim=1, keepdim=True) < self.half_size, target, bounced)

    def _in_obstacle(self, point: Tensor) -> Tensor:
        distance = (point[:, None, :] - self.obstacles[:, :2]).norm(dim=2)
        return (distance < self.obstacles[:, 2]).any(dim=1, keepdim=True)

    def _touches_wall(self, start: Tensor, end: Tensor) -> Tensor:
        start, end = start[:, None, :], end[:, None, :]
        first, second = self.walls[:, 0], self.walls[:, 1]
        move_straddles = _side(first, second, start) * _side(first, second, end) <= 0
        wall_straddles = _side(start, end, first) * _side(start, end, second) <= 0
        # Segments on one line pass both tests even when they are far apart.
        boxes_overlap = (torch.minimum(start, end) <= torch.maximum(first, second)) & (
            torch.minimum(first, second) <= torch.maximum(start, end)
        )
        return (move_straddles & wall_straddles & boxes_overlap.all(dim=2)).any(1, keepdim=True)


def _side(origin: Tensor, tip: Tensor, point: Tensor) -> Tensor:
    along, offset = tip - origin, point - origin
    return along[..., 0] * offset[..., 1] - along[..., 1] * offset[..., 0]
