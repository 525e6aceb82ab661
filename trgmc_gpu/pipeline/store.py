"""What is kept on the device of each keyframe, so that its pixels can go."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..config import Config
from ..congealing.links import Links
from ..devices import Batcher, large_empty, upload
from ..features.correlation import thumbnails
from ..features.keypoints import Keypoints, detect
from ..features.patches import Templates, make_templates, pick_points
from ..features.pyramid import Pyramid
from ..features.raster import Cells, Raster
from ..timing import stage
from .window import Window

_CELLS_PER_LINK = 1.2
MIN_TEXTURE = 0.1  # below this a view is covered, black or out of focus
_MAX_VOTES = 16  # older votes fade past this, so that a car that has parked can become background


class Features(NamedTuple):
    points: Tensor  # [K, N, 2] one per cell
    filters: Tensor  # [K, levels, N, 3, 64] float16, since they are most of a keyframe's memory
    traits: Tensor  # [K, levels, N, 13]
    quality: Tensor  # [K, N] 0 for a flat patch, towards 1 for a crisp corner
    keypoints: Tensor  # [K, M, 2]
    descriptors: Tensor  # [K, M, D]
    thumbnail: Tensor  # [K, h, w]
    votes: Tensor  # [K, 2, N] how often each cell's links agreed, and how often they were tested


class KeyframeStore:
    """A pool of slots, each with one keyframe's features."""

    features: Features

    def __init__(self, raster: Raster, config: Config, device: torch.device) -> None:
        self.raster, self.config, self.device = raster, config, device
        self.cells = Cells.about(_CELLS_PER_LINK * config.points, raster)
        self.batcher = Batcher(device)
        self.frame_bytes = 4 * raster.width * raster.height
        self._used = np.zeros(0, bool)

    @stage("keypoints and templates")
    def add(self, window: Window, positions: np.ndarray) -> np.ndarray:
        """Describe these frames of the window, and give their slots."""
        new = self.batcher.run(
            lambda part: self._describe(window.pyramid(positions[part])), len(positions), 2 * self.frame_bytes
        )
        self._make_room(Features(*new))
        slots = np.flatnonzero(~self._used)[: len(positions)]
        self._used[slots] = True
        index = upload(slots, self.device)
        for field, values in zip(self.features, new, strict=True):
            field.index_copy_(0, index, values)
        return slots

    def release(self, slots: np.ndarray) -> None:
        self._used[slots] = False
        votes = self.features.votes
        votes.copy_(torch.where(votes[:, 1:] > _MAX_VOTES, (votes / 2).floor(), votes))

    def find_keypoints(self, pyramid: Pyramid) -> Keypoints:
        return detect(pyramid, self.raster, min(max(round(1.5 * self.config.points), 320), 1500))

    def keypoints(self, slots: Tensor) -> Keypoints:  # [B]
        return Keypoints(self.features.keypoints[slots], self.features.descriptors[slots])

    def templates(self, slots: Tensor, chosen: Tensor, level: int) -> Templates:  # [B, P] and [B, P, n]
        filters, traits = self.features.filters, self.features.traits
        rows = ((slots * filters.shape[1] + level)[..., None] * filters.shape[2] + chosen).flatten()
        picked = (field.flatten(0, 2).index_select(0, rows) for field in (filters, traits))
        return Templates(*(field.float().unflatten(0, chosen.shape) for field in picked))

    def trust(self, slots: Tensor) -> Tensor:  # [...] -> [..., N]
        """The chance that each point is on the background, by how often its links agreed; 0.5 before any did."""
        agreed, tested = self.features.votes[slots].unbind(-2)
        return (agreed + 0.5) / (tested + 1)

    def belief(self, slots: Tensor) -> Tensor:  # [...] -> [..., N]
        """Trust as a weight. It never reaches 0, so that a point can redeem itself."""
        return self.trust(slots).sub_(0.2).mul_(2).clamp_(0.02, 1)

    def trusted_thumbnails(self, slots: Tensor, weights: Tensor) -> Tensor:  # [B] and [B, N] -> [B, h, w]
        images = self.features.thumbnail[slots]
        down, across = _upsampling(self.cells.shape, images.shape[1:], self.device)
        return images.mul_(down @ (weights.reshape(-1, *self.cells.shape) @ across))

    def texture(self, slots: Tensor) -> Tensor:  # [...] -> [...]
        """The share of points that are corners on every coarse level: blur has none on the first, noise on the last."""
        traits = self.features.traits[slots][..., 1:, :, :]
        corners, usable = traits[..., 3] > 0.03 + 4 * traits[..., 4], traits[..., 4].isfinite()
        return (corners.sum(-1) / usable.sum(-1).clamp(min=20)).amin(-1)

    def merit(self, slots: Tensor) -> Tensor:  # [...] -> [..., N]
        """An order for the points, of which any first few are crisp and spread over the frame."""
        return 0.7 * self.features.quality[slots] + _spread_order(self.cells, self.device)

    def vote(self, frames: Tensor, partners: Tensor, links: Links, agree: Tensor) -> None:
        """Count pairs' links `[E, 1, L]` at both of their ends; `frames` and `partners` are slots `[E]`."""
        ballots = torch.cat([agree & links.mask, links.mask], 1)
        for slots, points in ((partners, links.source), (frames, links.target)):
            self.features.votes.index_add_(0, slots, self.cells.tally(points.expand(-1, 2, -1, -1), ballots))

    def _describe(self, pyramid: Pyramid) -> Features:
        points = pick_points(pyramid, self.cells)
        levels = [make_templates(pyramid[n], points, self.raster, n) for n in range(self.raster.patch_levels)]
        filters, traits = (torch.stack(parts, 1) for parts in zip(*levels, strict=True))
        crispness = traits[:, :2, :, 3] / (traits[:, :2, :, 4] + 0.02)
        quality = (crispness / (crispness + 1)).mean(1)
        votes = points.new_zeros((len(points), 2, self.cells.count))
        keypoints = self.find_keypoints(pyramid)
        return Features(points, filters.half(), traits, quality, *keypoints, thumbnails(pyramid, self.raster), votes)

    def _make_room(self, new: Features) -> None:
        lacking = len(new.points) - int(np.count_nonzero(~self._used))
        if lacking <= 0:
            return
        old = len(self._used)
        self._used = np.r_[self._used, np.zeros(max(lacking, old // 2) + 24, bool)]
        grown = Features(*(large_empty((len(self._used), *field.shape[1:]), field) for field in new))
        grown.votes.zero_()
        for field, kept in zip(grown, self.features if old else (), strict=False):
            field[:old] = kept
        self.features = grown


@lru_cache(maxsize=32)
def _upsampling(small: tuple[int, int], large: tuple[int, int], device: torch.device) -> tuple[Tensor, Tensor]:
    """Nearest-neighbour resizing as two matrix products, which are faster than `interpolate`."""
    rows, columns = (torch.eye(few)[torch.arange(many) * few // many] for few, many in zip(small, large, strict=True))
    return upload(rows, device), upload(columns.T.contiguous(), device)


@lru_cache(maxsize=32)
def _spread_order(cells: Cells, device: torch.device) -> Tensor:  # [N] in 0 to 1
    """The R2 low-discrepancy sequence over the cells: those above any threshold are evenly spread."""
    rows, columns = (torch.arange(count, dtype=torch.float64) for count in cells.shape)
    return upload(((0.7548776662 * columns + 0.5698402910 * rows[:, None]) % 1).flatten(), device, torch.float32)
