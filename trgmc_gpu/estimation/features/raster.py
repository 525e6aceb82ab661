"""The grid of pixels that the work is done on, and its coordinates.

Points inside the aligners are in *units*: the origin is the centre of the frame, and its long side spans -1 to 1.
They keep the normal equations well conditioned, and are the same on every level of a pyramid.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import torch
from torch import Tensor

from ...geometry import invert, lattice, resizing, scale_and_shift
from ...geometry.lens import Lens
from ...media.sizing import thumbnail_level, working_sizes

_CELL_MARGIN = 6  # pixels from the frame's edge to the first cell, so that patch centres keep 8 from it
R2_STEPS = 0.7548776662, 0.5698402910  # of the low-discrepancy sequence that scatters points most evenly over a plane
CORNER_PITCH = 4  # pixels between the places where a patch may be centred: a whole pixel on levels 0 to 2


@dataclass(frozen=True)
class Raster:
    width: int
    height: int

    @cached_property
    def unit(self) -> float:
        """Return the number of pixels in a unit."""
        return max(self.width, self.height) / 2

    @cached_property
    def extent(self) -> tuple[float, float]:
        """Return the frame's right and lower edges, in units."""
        return self.width / 2 / self.unit, self.height / 2 / self.unit

    @cached_property
    def top_level(self) -> int:
        """Return the pyramid level of the thumbnail."""
        return thumbnail_level(max(self.width, self.height))

    @property
    def patch_levels(self) -> int:
        """Return how many levels a keyframe keeps patches on: those below the thumbnail, and at least two."""
        return max(2, self.top_level)

    def pitch(self, level: int) -> float:
        """Return the length of a pixel of a pyramid level, in units."""
        return 2**level / self.unit

    def to_unit(self) -> Tensor:  # [3, 3]
        scale = 1 / self.unit
        return scale_and_shift(scale, scale, -scale * (self.width - 1) / 2, -scale * (self.height - 1) / 2)

    def contains(self, points: Tensor, margin: float = 0.0) -> Tensor:  # [..., N, 2] -> [..., N] bool
        x, y = points.abs().unbind(-1)
        right, bottom = self.extent
        return (x < right - margin) & (y < bottom - margin)

    @lru_cache(maxsize=64)  # noqa: B019  # rasters are few and tiny
    def probes(self, side: int) -> Tensor:  # [side * side, 2]
        """Return the centres of a `side` by `side` grid of cells."""
        x, y = (edge * (1 - 1 / side) for edge in self.extent)
        return lattice((-x, -y), (x, y), side, side)


raster_of = lru_cache(maxsize=64)(Raster)  # one object for each size, which keeps what it has worked out


@dataclass(frozen=True)
class Scaling:
    """How an input's frames become a raster: resized to `resized`, then cropped at the right and the bottom."""

    size: tuple[int, int]
    resized: tuple[int, int]
    raster: Raster

    @classmethod
    @lru_cache(maxsize=64)
    def plan(cls, size: tuple[int, int], work_size: int) -> "Scaling":
        resized, cropped = working_sizes(size, work_size)
        return cls(size, resized, raster_of(*cropped))

    @lru_cache(maxsize=64)  # noqa: B019
    def to_unit(self) -> Tensor:  # [3, 3] from the input's pixels
        return self.raster.to_unit() @ resizing(self.size, self.resized)

    @cached_property
    def from_unit(self) -> Tensor:  # [3, 3] to the input's pixels
        return invert(self.to_unit())

    def straight_lens(self, pixel_aspect: float = 1.0) -> Lens:
        """Return a lens without distortion, in units. Its centre is the frame's, not the cropped raster's."""
        return Lens.straight(self.size, pixel_aspect).rescaled(self.to_unit())

    def in_input_pixels(self, homographies: Tensor | np.ndarray) -> Tensor:  # [..., 3, 3] between units, on the CPU
        return torch.from_numpy(self.from_unit.numpy() @ np.asarray(homographies) @ self.to_unit().numpy())

    @property
    def unit(self) -> float:
        """Return the number of the input's pixels in a unit."""
        return self.raster.unit * max(self.size) / max(self.resized)


@dataclass(frozen=True)
class Cells:
    """Square cells over a raster. Each holds one point of a keyframe, which fixes their count and spreads them."""

    raster: Raster
    side: int  # pixels, a multiple of `CORNER_PITCH`

    @classmethod
    def about(cls, count: float, raster: Raster) -> "Cells":
        side = math.sqrt(raster.width * raster.height / count)
        return cls(raster, CORNER_PITCH * max(2, round(side / CORNER_PITCH)))

    @property
    def shape(self) -> tuple[int, int]:
        """Return the numbers of rows and columns."""
        rows = math.ceil((self.raster.height - 2 * _CELL_MARGIN) / self.side)
        columns = math.ceil((self.raster.width - 2 * _CELL_MARGIN) / self.side)
        return rows, columns

    @property
    def count(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def origin(self) -> tuple[float, float]:
        """Return the first cell's top-left corner, in units."""
        left, top = (_CELL_MARGIN / self.raster.unit - edge for edge in self.raster.extent)
        return left, top

    def index(self, points: Tensor) -> Tensor:  # [..., 2] -> [...] int64
        centre = ((side / 2 - _CELL_MARGIN) / self.side for side in (self.raster.width, self.raster.height))
        return cell_index(points * (self.raster.unit / self.side), self.shape, *centre)

    def tally(self, points: Tensor, votes: Tensor) -> Tensor:  # [..., N, 2] and [..., N] -> [..., count]
        """Count the votes in each cell. Whole numbers add up exactly in any order, also on CUDA."""
        counts = votes.new_zeros((*votes.shape[:-1], self.count), dtype=torch.float32)
        return counts.scatter_add_(-1, self.index(points).expand_as(votes), votes.float())


def cell_index(points: Tensor, shape: tuple[int, int], centre_x: float, centre_y: float) -> Tensor:  # [..., 2] -> [...]
    """Return the nearest cell of a grid to each point, which is measured in cells from the grid's `centre`."""
    x, y = points.nan_to_num().unbind(-1)
    column, row = (x + centre_x).clamp(0, shape[1] - 1).long(), (y + centre_y).clamp(0, shape[0] - 1).long()
    return column.add_(row, alpha=shape[1])
