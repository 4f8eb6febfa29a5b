"""Where a move ends."""

import math

import numpy as np
import torch
from torch import Tensor, nn

from torchtdhl.population import PopulationModule
from torchtdhl.settings.geometry import discs, wall_segments
from torchtdhl.settings.schema import Settings

# A body slides this share of the arena's size off a wall, so that rounding leaves it on its side.
_CLEARANCE = 1e-5


class Arena(PopulationModule):
    """A floor with discs that cannot be entered and walls that cannot be crossed.

    A move that ends on or past the edge of a square or circle is replaced by a small step inward.
    A move that ends in an obstacle or touches a wall is cancelled, and a polygon's edges are walls.
    A body slides along all of these instead.
    Barriers are tested in float64, where rounding cannot let a float32 position slip through.
    Each agent has those of its own stage, padded with NaN, which fails every comparison.
    """

    obstacles: Tensor
    walls: Tensor

    def __init__(self, agents: int, settings: Settings) -> None:
        super().__init__()
        self.half_size, self.longest_move = limits(settings)
        self.limits_speed = self.longest_move < math.inf
        self.circular = settings.arena.shape == "circle"
        self.bounce, self.corner_bounce = bounces(settings)
        self.whole_move = settings.whole_move
        self.clearance = _CLEARANCE * settings.arena.size
        stages = [settings.in_stage(stage) for stage in settings.stages]
        most_discs = max(len(in_stage.obstacles) for in_stage in stages)
        most_walls = max(len(wall_segments(in_stage.arena)) for in_stage in stages)
        for name, shape in (("obstacles", (most_discs, 3)), ("walls", (most_walls, 2, 2))):
            empty = torch.full((agents, *shape), math.nan, dtype=torch.float64)
            self.register_per_agent(name, empty, "condition")

    def enter_stage(self, slot: int, settings: Settings) -> None:
        """`settings` are those in the stage."""
        for buffer, barriers in (
            (self.obstacles, discs(settings)),
            (self.walls, wall_segments(settings.arena)),
        ):
            padded = np.full(buffer.shape[1:], math.nan)
            padded[: len(barriers)] = barriers
            buffer[slot].copy_(torch.from_numpy(padded))

    def forward(self, position: Tensor, displacement: Tensor) -> Tensor:
        within = self._within_circle if self.circular else self._within_square
        target = within(position, position + self._at_most_max_speed(displacement))
        if self.has_barriers:
            blocked = self.blocks(position[:, None], target[:, None], self.whole_move)
            target = torch.where(blocked, position, target)
        return target

    def slide(self, position: Tensor, displacement: Tensor) -> Tensor:
        """Where a body's move ends, in float64."""
        start = position.double()
        end = self._onto_the_floor(start + self._at_most_max_speed(displacement))
        if not self.has_barriers:
            return end
        normals, levels = self._faces(start)
        # The second try is for a corner, where sliding along one barrier leads into another.
        for is_first_try in (True, False):
            in_the_way = self._touched(start[:, None], end[:, None])[:, 0]
            depths = levels + self.clearance - (end[:, None] * normals).sum(dim=2)
            if not is_first_try:
                in_the_way = in_the_way.any(dim=1, keepdim=True) & (depths > self.clearance / 2)
            nearest = torch.where(in_the_way, self._from_barriers(end)[0], math.inf).argmin(dim=1)
            slid = self._onto_the_floor(end + pick(depths[..., None] * normals, nearest))
            end = torch.where(in_the_way.any(dim=1, keepdim=True), slid, end)
        return torch.where(self.blocks(start[:, None], end.float()[:, None]), start, end)

    def nearest_wall(self, position: Tensor) -> tuple[Tensor, Tensor]:
        """The distance to the nearest edge or barrier, and the direction away from it."""
        if self.circular:
            from_centre, outward = position.norm(dim=1), position
        else:
            from_centre = position.abs().amax(dim=1)
            outward = position * (position.abs() == from_centre[:, None])
        distance, normal = self.half_size - from_centre, -nn.functional.normalize(outward, dim=1)
        if not self.has_barriers:
            return distance, normal
        distances, normals = self._from_barriers(position.double())
        distances = torch.cat([distance[:, None], distances.float()], dim=1)
        normals = torch.cat([normal[:, None], normals.float()], dim=1)
        nearest = distances.argmin(dim=1)
        return pick(distances, nearest), pick(normals, nearest)

    @property
    def has_barriers(self) -> bool:
        return bool(self.obstacles.shape[1] or self.walls.shape[1])

    def blocks(self, start: Tensor, end: Tensor, whole: bool = True) -> Tensor:
        """Whether lines [agents, lines, 2] touch a wall, or a disc: anywhere, or at the end."""
        return self._touched(start, end, whole).any(dim=2)

    def _touched(self, start: Tensor, end: Tensor, whole: bool = True) -> Tensor:
        """[agents, lines, barriers]. Here and below, the discs come before the walls."""
        start, end = start.double()[:, :, None], end.double()[:, :, None]
        touched = []
        if self.obstacles.shape[1]:
            centres, radii = self.obstacles[:, None, :, :2], self.obstacles[:, None, :, 2]
            nearest = closest_approach(start, end, centres)[0] if whole else end
            touched.append((nearest - centres).norm(dim=3) < radii)
        if self.walls.shape[1]:
            touched.append(_touch(start, end, *self.walls[:, None].unbind(dim=3)))
        return touched[0] if len(touched) == 1 else torch.cat(touched, dim=2)

    def _from_barriers(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """The distance to each barrier, and the direction from it to the point."""
        starts, ends = self.walls.unbind(dim=2)
        on_walls = closest_approach(starts, ends, point[:, None])[0]
        offsets = point[:, None] - torch.cat([self.obstacles[..., :2], on_walls], dim=1)
        radii = torch.cat([self.obstacles[..., 2], torch.zeros_like(on_walls[..., 0])], dim=1)
        distances = offsets.norm(dim=2) - radii
        distances = torch.where(distances.isnan(), math.inf, distances)
        return distances, nn.functional.normalize(offsets, dim=2)

    def _faces(self, start: Tensor) -> tuple[Tensor, Tensor]:
        """Of each barrier, the line that faces `start`: the points p with p · normal = level."""
        centres, (first, second) = self.obstacles[..., :2], self.walls.unbind(dim=2)
        along = second - first
        left = torch.stack([-along[..., 1], along[..., 0]], dim=2)
        is_to_the_left = _side(first, second, start[:, None])[..., None] >= 0
        normals = torch.cat([start[:, None] - centres, torch.where(is_to_the_left, left, -left)], 1)
        normals = nn.functional.normalize(normals, dim=2)
        radii = torch.cat([self.obstacles[..., 2], torch.zeros_like(first[..., 0])], dim=1)
        return normals, (torch.cat([centres, first], dim=1) * normals).sum(dim=2) + radii

    def _at_most_max_speed(self, displacement: Tensor) -> Tensor:
        if not self.limits_speed:
            return displacement
        length = displacement.square().sum(dim=1, keepdim=True).sqrt()
        return displacement * (self.longest_move / length).clamp_max(1)

    def _onto_the_floor(self, point: Tensor) -> Tensor:
        """The nearest point within the square or the circle."""
        furthest = self.half_size - self.clearance
        if self.circular:
            return point * (furthest / point.norm(dim=1, keepdim=True)).clamp_max(1)
        return point.clamp(-furthest, furthest)

    def _within_square(self, position: Tensor, target: Tensor) -> Tensor:
        low, high = target <= -self.half_size, target >= self.half_size
        inward = torch.where(low.any(dim=1, keepdim=True), low.float(), -high.float())
        in_corner = (inward != 0).all(dim=1, keepdim=True)
        inward = torch.where(in_corner, inward * self.corner_bounce, inward * self.bounce)
        # From one wall, a long move past the opposite one would push the agent outward.
        bounced = (position + inward).clamp(-self.half_size, self.half_size)
        inside = (target.abs() < self.half_size).all(dim=1, keepdim=True)
        return torch.where(inside, target, bounced)

    def _within_circle(self, position: Tensor, target: Tensor) -> Tensor:
        radius = position.norm(dim=1, keepdim=True).clamp_min(self.bounce + 1e-12)
        bounced = position * (1 - self.bounce / radius)
        return torch.where(target.norm(dim=1, keepdim=True) < self.half_size, target, bounced)


def limits(settings: Settings) -> tuple[float, float]:
    """Half the size of the square or circle, and the longest move. Either may be infinite."""
    half_size = math.inf if settings.arena.vertices else settings.arena.size / 2
    return half_size, (settings.max_speed or math.inf) * settings.dt


def bounces(settings: Settings) -> tuple[float, float]:
    """The step inward along one axis, and along each of two. Neither move exceeds `max_speed`."""
    bounce, longest_move = settings.arena.bounce, limits(settings)[1]
    return min(bounce, longest_move), min(bounce, longest_move / math.sqrt(2))


def closest_approach(start: Tensor, end: Tensor, point: Tensor) -> tuple[Tensor, Tensor]:
    """Where a line comes nearest to a point, and at what share of its length."""
    along = end - start
    share = ((point - start) * along).sum(-1) / along.square().sum(-1).clamp_min(1e-30)
    share = share.clamp(0, 1)
    return start.lerp(end, share[..., None]), share


def pick(values: Tensor, index: Tensor) -> Tensor:
    """One of each agent's entries."""
    if values.shape[1] == 1:
        return values[:, 0]
    return values[torch.arange(len(index), device=index.device), index]


def _touch(start: Tensor, end: Tensor, first: Tensor, second: Tensor) -> Tensor:
    move_straddles = _side(first, second, start) * _side(first, second, end) <= 0
    wall_straddles = _side(start, end, first) * _side(start, end, second) <= 0
    # Segments on one line pass both tests even when they are far apart.
    boxes_overlap = (torch.minimum(start, end) <= torch.maximum(first, second)) & (
        torch.minimum(first, second) <= torch.maximum(start, end)
    )
    return move_straddles & wall_straddles & boxes_overlap.all(dim=-1)


def _side(origin: Tensor, tip: Tensor, point: Tensor) -> Tensor:
    along, offset = tip - origin, point - origin
    return along[..., 0] * offset[..., 1] - along[..., 1] * offset[..., 0]
