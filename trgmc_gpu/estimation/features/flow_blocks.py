"""The fixed grid of blocks, and what is found out about them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from ...kernels.types import PATCH_SIDE
from ...runtime.devices import upload
from .raster import Raster

_FINE_PER_POINT = 1.5  # blocks for each of a keyframe's links; they share the codec's errors, so more would add little


class Flow(NamedTuple):
    """For B pairs of frames and N blocks."""

    source: Tensor  # [B, N, 2] each block's centre, in units
    target: Tensor  # [B, N, 2] where it went
    sqrt_information: Tensor  # [B, N, 4] as in `Links`
    tested: Tensor  # [B, N] bool: the block has texture, and stays in view
    found: Tensor  # [B, N] bool: it is there too
    weight: Tensor  # [B, N] 0 where it is not found, and near 0 where it may be the codec's own


@dataclass(frozen=True)
class Blocks:
    """The grid of blocks on one pyramid level, centred, and clear of the filters' rim."""

    raster: Raster
    level: int
    spacing: int = PATCH_SIDE  # pixels of the level
    points: int = 1  # `Config.points`, which says how many blocks the `finer` grid has

    @classmethod
    def below_thumbnail(cls, raster: Raster, points: int = 256) -> Blocks:
        return cls(raster, raster.top_level - 1, points=points)

    @lru_cache(maxsize=32)  # noqa: B019
    def coarser(self) -> Blocks:
        return Blocks(self.raster, self.level + 1)

    @lru_cache(maxsize=32)  # noqa: B019
    def finer(self) -> Blocks:
        """Or on the finest level, other blocks there."""
        level = max(0, self.level - 1)
        area = self.raster.width * self.raster.height / 4**level / (_FINE_PER_POINT * self.points)
        return Blocks(self.raster, level, max(PATCH_SIDE, round(math.sqrt(area))))

    @cached_property
    def size(self) -> tuple[int, int]:
        """The width and height of the level."""
        return self.raster.width >> self.level, self.raster.height >> self.level

    @cached_property
    def shape(self) -> tuple[int, int]:
        """Rows and columns."""
        columns, rows = ((side - 2 * PATCH_SIDE) // self.spacing + 1 for side in self.size)
        return rows, columns

    @cached_property
    def origin(self) -> tuple[int, int]:
        """The first block's corner, in pixels of the level."""
        left, top = (((side - 2 * PATCH_SIDE) % self.spacing + PATCH_SIDE) // 2 for side in self.size)
        return left, top

    @property
    def count(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def pitch(self) -> float:
        return self.raster.pitch(self.level)

    @lru_cache(maxsize=32)  # noqa: B019  # grids are few and tiny
    def centres(self, device: torch.device) -> Tensor:  # [N, 2] units
        rows, columns = self.shape
        xs, ys = (
            self.origin[0] + self.spacing * torch.arange(columns),
            self.origin[1] + self.spacing * torch.arange(rows),
        )
        corners = torch.stack(torch.meshgrid(xs, ys, indexing="xy"), -1).flatten(0, 1)
        return upload((corners + (PATCH_SIDE - torch.tensor(self.size)) / 2) * self.pitch, device)

    def index(self, points: Tensor) -> Tensor:  # [..., 2] units -> [...] the nearest block
        rows, columns = self.shape
        x, y = (points * (1 / (self.spacing * self.pitch))).nan_to_num().unbind(-1)
        column = (x + (self.size[0] / 2 - self.origin[0]) / self.spacing).clamp(0, columns - 1).long()
        row = (y + (self.size[1] / 2 - self.origin[1]) / self.spacing).clamp(0, rows - 1).long()
        return column.add_(row, alpha=columns)

    @lru_cache(maxsize=32)  # noqa: B019
    def nearest_to(self, others: Blocks, device: torch.device) -> Tensor:  # [M] for each of those, one of these
        return upload(self.index(others.centres(torch.device("cpu"))), device)
