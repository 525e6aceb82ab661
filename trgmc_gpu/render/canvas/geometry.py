"""Mapping points and pixels between a segment's frames and its canvas. A *row* is an index into the alignment."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...camera import Camera, Maps, Size, regridded, to_maps
from ...geometry import frame_lattice, invert, normalise
from ...runtime.devices import upload
from .surfaces import grid_rays, on_surface, pixel_size

_BOX_PROBES = 9  # points along each side of a frame, whose edges curve on a cylinder or a sphere
_BOX_MARGIN, _BOX_MARGIN_SHARE = 2, 0.02  # pixels, and of the box's side: for the bulge between probes
_FAR_OUTSIDE = 4  # half-widths of the canvas; further only risks overflow in the sampler


class Box(NamedTuple):
    """A part of a canvas, in pixels. `right` and `bottom` lie just outside it."""

    left: int
    top: int
    right: int
    bottom: int

    @property
    def region(self) -> tuple[slice, ...]:
        """The index of this part in images `[B, C, H, W]`."""
        return slice(None), slice(None), slice(self.top, self.bottom), slice(self.left, self.right)


class Boxes(NamedTuple):
    """A `Box` for each of some frames."""

    low: np.ndarray  # [B, 2] left, top
    high: np.ndarray  # [B, 2] right, bottom

    def union(self) -> Box:
        """The box around them all, of at least one pixel."""
        high = self.high.max(0)
        low = np.minimum(self.low.min(0), high - 1).clip(min=0)
        return Box(*low.tolist(), *np.maximum(low + 1, high).tolist())

    def overlap(self, box: Box) -> np.ndarray:  # [B] bool
        meets = (self.low < (box.right, box.bottom)) & (self.high > (box.left, box.top))
        return meets[:, 0] & meets[:, 1]


@dataclass(frozen=True, eq=False)
class CanvasGeometry:
    """Frame pixels become rays, rays meet the surface, and the surface is scaled to canvas pixels."""

    size: Size
    projection: str
    rows: np.ndarray  # [T] consecutive
    frame_size: Size
    to_rays: Tensor  # [T, 3, 3] from each frame's pixels
    scale: tuple[float, float]  # pixels per unit of the surface
    origin: tuple[float, float]  # the surface's coordinates at the picture's outer top-left corner
    camera: Camera  # in the frames' pixels

    @property
    def whole(self) -> Box:
        return Box(0, 0, *self.size)

    def resized(self, size: Size) -> CanvasGeometry:
        scale_x, scale_y = (scale * new / old for scale, new, old in zip(self.scale, size, self.size, strict=True))
        return replace(self, size=size, scale=(scale_x, scale_y))

    def place(self, rows: np.ndarray, points: Tensor) -> Tensor:  # [N, 2] or [B, N, 2] -> [B, N, 2]
        """Pixels of frames as pixels of the canvas."""
        rays = self.camera.rays(self._to_rays_of(rows), points)
        surface = torch.stack(on_surface(rays, self.projection), -1)
        return (surface - surface.new_tensor(self.origin)) * surface.new_tensor(self.scale) - 0.5

    def camera_path(self) -> np.ndarray:  # [T, 2]
        """Where each frame's centre lies."""
        centre = (torch.tensor([self.frame_size], dtype=torch.float64) - 1) / 2
        return self.place(self.rows, centre)[:, 0].numpy()

    def boxes(self, rows: np.ndarray) -> Boxes:
        """The part of the canvas that each frame may reach."""
        points = self.place(rows, frame_lattice(self.frame_size, _BOX_PROBES)).numpy()
        low, high = points.min(1), points.max(1)
        margin = _BOX_MARGIN + _BOX_MARGIN_SHARE * (high - low)
        low, high = low - margin, high + margin + 1
        if self.projection != "flat":  # a frame across the seam, or over a pole, may be anywhere
            wraps = (high - low)[:, 0] > math.pi * self.scale[0]
            low[wraps], high[wraps] = 0, self.size
        return Boxes(low.clip(0, self.size).astype(np.int64), high.clip(0, self.size).astype(np.int64))

    def magnification(self, rows: np.ndarray) -> np.ndarray:  # [B]
        """Canvas pixels per frame pixel, at each frame's centre."""
        return pixel_size(self._to_rays_of(rows), self.frame_size, self.projection).numpy() * self.scale[0]

    def into_frames(self, rows: np.ndarray, box: Box, device: torch.device) -> Maps:
        """Where each pixel of a part of the canvas lies in each frame."""
        u = (torch.arange(box.left, box.right, device=device) + 0.5) / self.scale[0] + self.origin[0]
        v = (torch.arange(box.top, box.bottom, device=device) + 0.5) / self.scale[1] + self.origin[1]
        change = to_maps(self.frame_size)
        from_rays = normalise(change @ invert(self._to_rays_of(rows)))
        rays = grid_rays(upload(from_rays, device, torch.float32), u, v[:, None], self.projection)
        return self.camera.rescaled(change).sampling_maps(rays)

    def from_frames(self, rows: np.ndarray, device: torch.device, views: Tensor | None = None) -> Maps:
        """Where each pixel of each frame lies on the canvas, or each pixel of other `views` of the same size.

        Those are `[B, 3, m, n]`: the frames' ideal points, homogeneous, at a lattice between the outermost pixels.
        """
        width, height = self.frame_size
        if views is None:
            rays = self.camera.pixel_rays(self._to_rays_of(rows), self.frame_size, device)
        else:
            coarse = (self._to_rays_of(rows) @ views.flatten(2)).view_as(views)
            rays = regridded(upload(coarse, device, torch.float32), (height, width))
        surface = on_surface(rays.flatten(2), self.projection)
        for values, origin, scale, side in zip(surface, self.origin, self.scale, self.size, strict=True):
            values.sub_(origin).mul_(2 * scale / side).sub_(1)
            values.clamp_(-_FAR_OUTSIDE, _FAR_OUTSIDE)
        return Maps(*(values.view(-1, height, width) for values in surface))

    def _to_rays_of(self, rows: np.ndarray) -> Tensor:  # [B, 3, 3]
        return self.to_rays[rows - self.rows[0]]
