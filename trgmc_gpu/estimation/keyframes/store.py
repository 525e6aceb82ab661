"""What is kept on the device of each keyframe, so that its pixels can go. A *slot* is an index into this store."""

from functools import lru_cache
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from ... import kernels
from ...kernels import grey_levels
from ...kernels.forms import triton_forms
from ...kernels.links import Links
from ...kernels.stages import Patches
from ...kernels.types import Pyramid
from ...runtime.devices import Batcher, large_empty, upload
from ...runtime.machine import compiled_kernels
from ..features import R2_STEPS, Cells, Raster, Window
from ..features.keypoints import Keypoints, detect, detection_level, pick_points, pixel_noise

MIN_TEXTURE = 0.1  # the share of points that are corners; below it a view is covered, black or out of focus
# Of a frame while it is worked on. The torch forms of the kernels hold every intermediate result.
_CPU_BYTES_PER_PIXEL, _TRITON_BYTES_PER_PIXEL, _TORCH_BYTES_PER_PIXEL = 4, 8, 17
_CELLS_PER_LINK = 1.2  # some cells are flat or out of view
_MOVING_PROBABILITY = 0.2  # a point that is less likely than this to be background gets the least weight
_MIN_LINK_WEIGHT = 0.02  # never 0, so that a point can redeem itself
_CORNER_ENERGY, _CORNER_OVER_NOISE = 0.03, 4  # of the patch's energy, and times its noise: an edge has less
_MIN_TEXTURE_POINTS = 20  # a few corners in a view that is mostly ignored do not make it textured
_CLEAN_NOISE = 0.02  # of a patch's energy; less noise than this makes a corner no better
_QUALITY_PRIORITY = 0.7  # beside an even spread, which counts 1


class Features(NamedTuple):
    points: Tensor  # [K, N, 2] one per cell
    templates: Tensor  # [K, levels, N, 10, 10] around each
    priority: Tensor  # [K, N] an order for the points, of which any first few are crisp and spread over the frame
    texture: Tensor  # [K] the share of points that are corners on every coarse level; blur and noise each fail on one
    # Two levels of the pyramid, for matching with no guess, which most keyframes never need:
    image: Tensor  # [K, h, w] bytes or float16
    top_level: Tensor  # [K, h, w]
    votes: Tensor  # [K, 2, N] how often each cell's links agreed, and how often they were tested
    weight: Tensor  # [K, N] of its links, by those votes; 1 after one link has agreed


_Table = TypeVar("_Table", Features, Keypoints)


class FeatureStore:
    features: Features

    def __init__(self, raster: Raster, links_per_pair: int, device: torch.device) -> None:
        self.raster, self.device = raster, device
        self.cells = Cells.about(_CELLS_PER_LINK * links_per_pair, raster)
        self.batcher = Batcher(device)
        on_gpu = _TRITON_BYTES_PER_PIXEL if triton_forms(device) else _TORCH_BYTES_PER_PIXEL
        per_pixel = _CPU_BYTES_PER_PIXEL if device.type == "cpu" else on_gpu
        self.frame_bytes = per_pixel * raster.width * raster.height
        # The same in a whole stage, which the compiled form takes frame by frame.
        self.stage_bytes = self.frame_bytes // (
            _CPU_BYTES_PER_PIXEL if device.type == "cpu" and compiled_kernels() else 1
        )
        self._used = np.zeros(0, bool)
        self._keypoints: Keypoints | None = None  # by slot
        self._has_keypoints = np.zeros(0, bool)

    def add(self, window: Window, positions: np.ndarray) -> np.ndarray:
        """Describe these frames of the window, and give their slots."""
        count, frame_bytes = len(positions), 2 * self.frame_bytes
        new = self.batcher.run(lambda part: self._describe(window.pyramid(positions[part])), count, frame_bytes)
        self._make_room(new)
        slots = np.flatnonzero(~self._used)[: len(positions)]
        self._used[slots] = True
        index = upload(slots, self.device)
        for field, values in zip(self.features, new, strict=True):
            field.index_copy_(0, index, values)
        return slots

    def release(self, slots: np.ndarray) -> None:
        self._used[slots] = self._has_keypoints[slots] = False

    def keypoints(self, slots: np.ndarray) -> Keypoints:
        """Return a table by slot, which holds at least those of `slots`."""
        lacking = np.unique(slots[~self._has_keypoints[slots]])
        if len(lacking):
            index = upload(lacking, self.device)

            def work(part: slice) -> Keypoints:
                return detect(grey_levels(self.features.image.index_select(0, index[part])), self.raster)

            new = self.batcher.run(work, len(index), self.frame_bytes)
            self._keypoints = _with_room(self._keypoints, new, len(self._used))
            for field, values in zip(self._keypoints, new, strict=True):
                field.index_copy_(0, index, values)
            self._has_keypoints[lacking] = True
        assert self._keypoints is not None
        return self._keypoints

    @property
    def patches(self) -> Patches:
        return Patches(self.features.points, self.features.templates, self.features.priority, self.features.weight)

    def background_probability(self, slots: Tensor) -> Tensor:  # [...] -> [..., N]
        """Return the paper's reliability, by how often each point's links agreed; 0.5 before any was tested."""
        return _probability(self.features.votes[slots])

    def vote(self, slots: Tensor, reference_slots: Tensor, links: Links, agree: Tensor) -> None:  # [E], [E], [E, 1, L]
        """Count pairs' links at both of their ends."""
        ballots = torch.cat([agree & links.mask, links.mask], 1)
        votes = self.cells.tally(torch.cat([links.source, links.target]), ballots.repeat(2, 1, 1))
        self.features.votes.index_add_(0, torch.cat([reference_slots, slots]), votes)
        self._reweigh()

    def vote_on_points(self, slots: Tensor, agree: Tensor, tested: Tensor) -> None:  # [B], and [B, N] bool twice
        self.features.votes.index_add_(0, slots, torch.stack([agree, tested], 1).float())
        self._reweigh()

    def _reweigh(self) -> None:
        self.features.weight.copy_(_link_weight(self.features.votes))

    def _describe(self, pyramid: Pyramid) -> Features:
        points = pick_points(pyramid, self.cells)
        levels = range(self.raster.patch_levels)
        templates = torch.stack([kernels.crop_templates(pyramid[n], points, self.raster.pitch(n)) for n in levels], 1)
        energy, cornerness = kernels.template_texture(templates)
        noise = upload(np.square([[pixel_noise(n)] for n in levels]), self.device, torch.float32) / energy
        crispness = (cornerness / (noise + _CLEAN_NOISE))[:, :2]
        quality = (crispness / (crispness + 1)).mean(1)  # 0 for a flat patch, towards 1 for a crisp corner
        corners = (cornerness > _CORNER_ENERGY + _CORNER_OVER_NOISE * noise).sum(-1)
        corner_shares = corners / (energy > 0).sum(-1).clamp(min=_MIN_TEXTURE_POINTS)
        votes, image = points.new_zeros((len(points), 2, self.cells.count)), pyramid[detection_level(self.raster)]
        return Features(
            points=points,
            templates=templates,
            priority=_QUALITY_PRIORITY * quality + _spread_order(self.cells, self.device),
            texture=corner_shares[:, 1:].amin(1),
            image=image.half() if image.is_floating_point() else image,
            top_level=pyramid[-1],
            votes=votes,
            weight=_link_weight(votes),
        )

    def _make_room(self, new: Features) -> None:
        lacking = len(new.points) - int(np.count_nonzero(~self._used))
        if lacking <= 0:
            return
        old_count = len(self._used)
        added = np.zeros(2 * lacking + old_count // 2, bool)
        self._used, self._has_keypoints = np.r_[self._used, added], np.r_[self._has_keypoints, added]
        self.features = _with_room(self.features if old_count else None, new, len(self._used))
        self.features.votes[old_count:] = 0


def _probability(votes: Tensor) -> Tensor:  # [..., 2, N] -> [..., N]
    agreed, tested = votes.unbind(-2)
    return (agreed + 0.5) / (tested + 1)


def _link_weight(votes: Tensor) -> Tensor:  # [..., 2, N] -> [..., N]
    return (2 * (_probability(votes) - _MOVING_PROBABILITY)).clamp(_MIN_LINK_WEIGHT, 1)


def _with_room(table: _Table | None, like: _Table, slots: int) -> _Table:
    if table is not None and len(table.points) == slots:
        return table
    grown = [large_empty((slots, *field.shape[1:]), field) for field in like]  # type: ignore[has-type]
    for room, kept in zip(grown, table or (), strict=False):
        room[: len(kept)] = kept
    return type(like)(*grown)


@lru_cache(maxsize=32)
def _spread_order(cells: Cells, device: torch.device) -> Tensor:  # [N] in 0 to 1
    """Return the R2 low-discrepancy sequence over the cells: those above any threshold are evenly spread."""
    rows, columns = (torch.arange(count, dtype=torch.float64) for count in cells.shape)
    return upload(((R2_STEPS[0] * columns + R2_STEPS[1] * rows[:, None]) % 1).flatten(), device, torch.float32)
