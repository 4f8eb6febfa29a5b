"""Any spatial code, from maps of its rates."""

from torch import Tensor

from torchtdhl.circuit.place_cells import SpatialCells


class RateMapCells(SpatialCells):
    """Bilinear between the centres of the bins of `maps` [cells, y, x], and flat beyond the last.

    The bins tile the square around the arena, from the south-west.
    """

    table: Tensor

    def __init__(self, maps: Tensor, arena_size: float, agents: int) -> None:
        super().__init__(agents, len(maps), arena_size)
        self.register_buffer("table", maps.permute(1, 2, 0).contiguous())

    def _rates(self, position: Tensor) -> Tensor:
        (column, east), (row, north) = (
            self._between(position[:, axis], self.table.shape[1 - axis]) for axis in (0, 1)
        )
        lower, upper = (
            self.table[map_row, column].lerp(self.table[map_row, column + 1], east)
            for map_row in (row, row + 1)
        )
        return lower.lerp(upper, north).gather(1, self.order.expand(len(position), -1))

    def _between(self, coordinate: Tensor, bins: int) -> tuple[Tensor, Tensor]:
        place = ((coordinate / self.arena_size + 0.5) * bins - 0.5).nan_to_num().clamp(0, bins - 1)
        first = place.floor().clamp_max(bins - 2)
        return first.long(), (place - first)[:, None]
