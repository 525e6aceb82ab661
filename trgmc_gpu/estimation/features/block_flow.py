"""Coarse motion between frames: the shift of a thumbnail by FFT correlation, and the flow of a grid of blocks.

The blocks tile the frame and their contrast is evened out, so that a motion's votes go by its *area*. A clock or
a sharp subject may have all the corners, but they cannot outvote the ground that fills the view.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...geometry import translations
from ...kernels import correlate, spectra_of
from ...kernels.stages import BlockGrid
from ...kernels.types import CONTRAST_RIM, PATCH_SIDE, SEARCH_STRIDE, Freezing, Search
from ...runtime.devices import upload
from .keypoints import PATCH_TRACKING
from .raster import Raster, cell_index

_HALF_CONTRAST = 4  # grey levels of Laplacian that count half as much as the strongest edge
_MIN_PADDING = 12  # thumbnail pixels of zeros, so that ordinary shifts do not wrap around
_SHIFT_COST = 0.04  # of correlation; a fence matches as well one period on, but the shorter step is likelier
_FFT_MULTIPLE = 16  # sizes with small factors transform fastest

_FINE_PER_POINT = 1.5  # blocks for each of a keyframe's links; they share the codec's errors, so more would add little

# In pixels of the thumbnail:
_MAIN_REACH, _OTHER_REACH = 3, 2  # around the strongest shift, for parallax and roll; and around one other layer's
_SEARCH_WINDOW = 7  # from a block's centre, over which it is compared; a block alone is too small to recognise there
_COST_PER_PIXEL, _OTHER_COST = 0.02, 0.15  # in correlation; they break ties in flat or repeating texture


# Grey levels at which evening out stops. Blocks that vote must count by area, but noise must not be lifted from a blank
# wall. The finest only measure, and are more exact the less their contrast is squashed.
_MIN_CONTRAST, _MIN_THUMBNAIL_CONTRAST, _MIN_FINE_CONTRAST = 2.0, 6.0, 30.0
_THUMBNAIL_WEIGHT = 3.0  # its blocks are four times as large, but share their pixels with the finer ones
OFF_GRID = 1 / 64  # pixels; on whole ones, rounding would decide whether an unknown neighbour is touched
FREEZING = Freezing(
    still=0.3,
    contrast=5.0,  # about what ordinary compression rounds away
    min_weight=0.05,  # so that a still camera over faint ground is still measured
)
_TRACKING = PATCH_TRACKING._replace(
    iterations=3,  # the search leaves up to a pixel
    min_known=0.6,  # blocks at the frame's edge, and beside what is ignored, still count
    min_gain=0.5,  # contrast is evened out, so a block that is found again has most of its own
    max_mismatch=0.9,  # a correlation of 0.73
    max_last_step=0.5,
    pixel_noise=0.02,  # of contrast from -1 to 1
    noise_area=6.0,  # the evened images are smoothed
    noise_as_gradient=0.2,  # evening out lifts the noise of flat places
    model_error=0.05,  # neighbours differ by little but the pyramid's aliasing
)
# The search leaves half as much on the thumbnail, and a block there often holds two depths.
_THUMBNAIL_TRACKING = _TRACKING._replace(iterations=2, min_gain=0.35, max_mismatch=1.6)
_FINE_TRACKING = _TRACKING._replace(max_mismatch=2.0, max_last_step=1.0, pixel_noise=0.005)  # the fits judge these


class _SearchSpace(NamedTuple):
    shape: tuple[int, int]  # of the FFT
    shifts: Tensor  # [cells, 2] units: what each cell stands for
    preference: Tensor  # [cells] a mild one, for small shifts
    preference_between_neighbours: Tensor  # [rows, columns] a firm one, in the order of an FFT


def thumbnails(images: Tensor) -> Tensor:  # [B, h, w] a pyramid's top -> the same in -1 to 1
    """Return local contrast, squashed so that faint ground counts nearly as much as a bright shirt."""
    around = images[:, 2:-2, 4:] + images[:, 2:-2, :-4] + images[:, 4:, 2:-2] + images[:, :-4, 2:-2]
    contrast = around.sub_(images[:, 2:-2, 2:-2], alpha=4)
    squashed = contrast / (contrast.abs() + _HALF_CONTRAST)
    return pad(squashed.nan_to_num_(0.0), (2, 2, 2, 2))


def find_shift(
    expected: Tensor,  # [B, h, w]
    seen: Tensor,  # [B, h, w]
    raster: Raster,
) -> Tensor:  # [B, 3, 3] the translation that takes `expected` to `seen`
    space = _search_space(raster, seen.device)
    correlation = correlate(spectra_of(expected, space.shape), spectra_of(seen, space.shape), space.shape)
    scores = correlation[: len(seen)].flatten(1) * space.preference
    return translations(space.shifts[scores.argmax(-1)])


@lru_cache(maxsize=32)
def _search_space(raster: Raster, device: torch.device) -> _SearchSpace:
    padded = ((side >> raster.top_level) + _MIN_PADDING for side in (raster.height, raster.width))
    rows, columns = (side + -side % _FFT_MULTIPLE for side in padded)
    ys, xs = (torch.fft.fftfreq(side, 1 / side).round() for side in (rows, columns))
    pixels = torch.stack(torch.meshgrid(xs, ys, indexing="xy"), -1).view(-1, 2)
    shifts = pixels * raster.pitch(raster.top_level)
    preference = 1 / (1 + shifts.square().sum(-1))
    between_neighbours = 1 / (1 + _SHIFT_COST * pixels.norm(dim=-1))
    tables = shifts, preference, between_neighbours.view(rows, columns)
    return _SearchSpace((rows, columns), *(upload(table, device) for table in tables))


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
        """Return the grid one level finer; on the finest level, another grid there."""
        level = max(0, self.level - 1)
        area = self.raster.width * self.raster.height / 4**level / (_FINE_PER_POINT * self.points)
        return Blocks(self.raster, level, max(PATCH_SIDE, round(math.sqrt(area))))

    @cached_property
    def size(self) -> tuple[int, int]:
        """Return the width and height of the level."""
        return self.raster.width >> self.level, self.raster.height >> self.level

    @cached_property
    def shape(self) -> tuple[int, int]:
        """Return the numbers of rows and columns."""
        columns, rows = ((side - 2 * PATCH_SIDE) // self.spacing + 1 for side in self.size)
        return rows, columns

    @cached_property
    def origin(self) -> tuple[int, int]:
        """Return the first block's corner, in pixels of the level."""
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
        (rows, columns), (left, top) = self.shape, self.origin
        xs, ys = left + self.spacing * torch.arange(columns), top + self.spacing * torch.arange(rows)
        corners = torch.stack(torch.meshgrid(xs, ys, indexing="xy"), -1).flatten(0, 1)
        return upload((corners + (PATCH_SIDE - torch.tensor(self.size)) / 2) * self.pitch, device)

    def index(self, points: Tensor) -> Tensor:  # [..., 2] units -> [...] the nearest block
        centre = ((side / 2 - start) / self.spacing for side, start in zip(self.size, self.origin, strict=True))
        return cell_index(points * (1 / (self.spacing * self.pitch)), self.shape, *centre)

    @lru_cache(maxsize=32)  # noqa: B019
    def nearest_to(self, others: Blocks, device: torch.device) -> Tensor:  # [M] for each of those, one of these
        return upload(self.index(others.centres(torch.device("cpu"))), device)


def block_grids(blocks: Blocks, device: torch.device) -> list[BlockGrid]:
    """Return the `blocks`, the thumbnail's, which outlast blur and a codec's blocking, and those one level finer."""
    each = (
        (blocks, _MIN_CONTRAST, 1.0, _TRACKING),
        (blocks.coarser(), _MIN_THUMBNAIL_CONTRAST, _THUMBNAIL_WEIGHT, _THUMBNAIL_TRACKING),
        (blocks.finer(), _MIN_FINE_CONTRAST, 1.0, _FINE_TRACKING),
    )
    return [
        BlockGrid(own.level, own.pitch, contrast, weight, own.centres(device), blocks.nearest_to(own, device), tracking)
        for own, contrast, weight, tracking in each
    ]


def search_of(blocks: Blocks, device: torch.device) -> Search:
    """Compare a tent-shaped window around each block on the thumbnail, near the two strongest shifts of the frame."""
    halvings = blocks.raster.top_level - blocks.level

    def tents(axis: int, count: int) -> Tensor:
        centres = (blocks.origin[axis] + PATCH_SIDE * (torch.arange(count) + 0.5)) / 2**halvings
        pixels = torch.arange(CONTRAST_RIM, (blocks.size[axis] >> halvings) - CONTRAST_RIM, SEARCH_STRIDE) + 0.5
        return (1 - (pixels - centres[:, None]).abs() / _SEARCH_WINDOW).clamp(min=0) * (SEARCH_STRIDE / _SEARCH_WINDOW)

    offsets, (rows, columns) = torch.arange(-_MAIN_REACH, _MAIN_REACH + 1.0), blocks.shape
    main_costs = _COST_PER_PIXEL * torch.hypot(offsets, offsets[:, None])
    other_costs = torch.full((2 * _OTHER_REACH + 1,) * 2, _OTHER_COST)
    tables = (upload(table, device) for table in (main_costs, other_costs, tents(1, rows), tents(0, columns)))
    preference = _search_space(blocks.raster, device).preference_between_neighbours
    return Search._make([preference, *tables, blocks.coarser().pitch])
