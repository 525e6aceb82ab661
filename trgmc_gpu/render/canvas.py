"""The surface that a segment is drawn on, and the mapping between it and the frames. A *row* indexes the alignment."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import kernels
from ..errors import FrameIndexError, InputError
from ..geometry import determinant, frame_lattice, invert, normalise, resizing, scale_and_shift
from ..geometry.camera import FAR_OUTSIDE, Camera, Maps, Poses, Size, even_lattice, to_maps
from ..kernels import regridded
from ..runtime.devices import upload

_TINY = 1e-9  # keeps divisions finite behind a plane and at a pole
_MAX_CYLINDER_HEIGHT = 6  # radii, or 80° of tilt; a pole would lie at infinity

_SURFACE_PITCH = 8  # pixels between those that rays are computed at; a cylinder bends under a tenth of one in between
_BOX_PROBES = 9  # points along each side of a frame, whose edges curve on a cylinder or a sphere
_BOX_MARGIN, _BOX_MARGIN_SHARE = 2, 0.02  # pixels, and of the box's side: for the bulge between probes


def on_surface(rays: Tensor, projection: str) -> tuple[Tensor, Tensor]:  # [..., 3, N] -> u and v, each [..., N]
    x, y, z = rays.unbind(-2)
    if projection == "flat":
        depth = z.clamp(min=_TINY)
        return x / depth, y / depth
    yaw = torch.atan2(x, z)
    radius = torch.hypot(x, z).clamp(min=_TINY)
    if projection == "cylinder":
        return yaw, (y / radius).clamp(-_MAX_CYLINDER_HEIGHT, _MAX_CYLINDER_HEIGHT)
    return yaw, torch.atan2(y, radius)


def grid_rays(
    matrices: Tensor,  # [B, 3, 3]
    u: Tensor,  # [B or 1, 1, 1, w]
    v: Tensor,  # [B or 1, 1, h, 1]
    projection: str,
) -> Tensor:  # [B, 3, h, w]
    """Multiply the ray of each point of a grid by `matrices`, with few operations over the whole grid."""
    per_x, per_y, per_z = matrices[..., None, None].unbind(2)
    if projection == "flat":
        return per_x * u + (per_y * v + per_z)
    level = per_x * u.sin() + per_z * u.cos()
    if projection == "cylinder":
        return level + per_y * v
    return level * v.cos() + per_y * v.sin()


def pixel_size(to_rays: Tensor, frame_size: Size, projection: str) -> Tensor:  # [T, 3, 3] -> [T]
    """Return the side of each frame's central pixel on the surface."""
    width, height = frame_size
    centre = to_rays @ to_rays.new_tensor([(width - 1) / 2, (height - 1) / 2, 1])
    depth = centre[:, 2].abs() if projection == "flat" else centre.norm(dim=-1)
    area = determinant(to_rays).abs() / depth.clamp(min=_TINY) ** 3
    return area.sqrt()


class Box(NamedTuple):
    """A part of a canvas, in pixels. `right` and `bottom` lie just outside it."""

    left: int
    top: int
    right: int
    bottom: int

    @property
    def region(self) -> tuple[slice, ...]:
        """Return the index of this part in images `[B, C, H, W]`."""
        return slice(None), slice(None), slice(self.top, self.bottom), slice(self.left, self.right)

    @property
    def size(self) -> Size:
        return self.right - self.left, self.bottom - self.top

    def rounded_out(self, step: int) -> Box:
        """Return the box around this one whose edges are multiples of `step`."""
        left, top, right, bottom = self
        return Box(left - left % step, top - top % step, right + -right % step, bottom + -bottom % step)

    def coarser(self, step: int) -> Box:
        return Box(*(edge // step for edge in self))


class Boxes(NamedTuple):
    """A `Box` for each of some frames."""

    low: np.ndarray  # [B, 2] left, top
    high: np.ndarray  # [B, 2] right, bottom

    def union(self) -> Box:
        """Return the box around them all, of at least one pixel."""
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
    poses: Poses  # of those rows, from the frames' pixels to the rays
    scale: tuple[float, float]  # pixels per unit of the surface
    origin: tuple[float, float]  # the surface's coordinates at the picture's outer top-left corner

    @property
    def whole(self) -> Box:
        return Box(0, 0, *self.size)

    def resized(self, size: Size) -> CanvasGeometry:
        scale_x, scale_y = (scale * new / old for scale, new, old in zip(self.scale, size, self.size, strict=True))
        return replace(self, size=size, scale=(scale_x, scale_y))

    def coarser(self, step: int) -> CanvasGeometry:
        """Return this canvas with pixels `step` times as large. The sides must be multiples of it."""
        return self.resized((self.size[0] // step, self.size[1] // step))

    def framed(self, size: Size, margins: Size = (0, 0)) -> CanvasGeometry:
        """Return this canvas as part of a picture of `size`, with these margins to its left and above it."""
        u, v = (start - margin / scale for start, margin, scale in zip(self.origin, margins, self.scale, strict=True))
        return replace(self, size=size, origin=(u, v))

    def poses_of(self, rows: np.ndarray) -> Poses:
        return self.poses[rows - self.rows[0]]

    def place(self, rows: np.ndarray, points: Tensor) -> Tensor:  # [N, 2] or [B, N, 2] -> [B, N, 2]
        """Map pixels of frames to pixels of the canvas."""
        return self._on_canvas(self.poses_of(rows).rays(points))

    def place_rays(self, rows: np.ndarray, rays: Tensor) -> Tensor:  # [B, 3, N] -> [B, N, 2]
        """Map ideal pixels to the canvas. They are homogeneous, and so may lie behind their frame."""
        return self._on_canvas(self._to_rays_of(rows) @ rays)

    def _on_canvas(self, rays: Tensor) -> Tensor:  # [B, 3, N] -> [B, N, 2]
        surface = torch.stack(on_surface(rays, self.projection), -1)
        return (surface - surface.new_tensor(self.origin)) * surface.new_tensor(self.scale) - 0.5

    def camera_path(self) -> np.ndarray:  # [T, 2]
        """Return where each frame's centre lies."""
        centre = (torch.tensor([self.frame_size], dtype=torch.float64) - 1) / 2
        return self.place(self.rows, centre)[:, 0].numpy()

    def boxes(self, rows: np.ndarray) -> Boxes:
        """Return the part of the canvas that each frame may reach."""
        points = self.place(rows, frame_lattice(self.frame_size, _BOX_PROBES)).numpy()
        low, high = points.min(1), points.max(1)
        margin = _BOX_MARGIN + _BOX_MARGIN_SHARE * (high - low)
        low, high = low - margin, high + margin + 1
        if self.projection != "flat":  # a frame across the seam, or over a pole, may be anywhere
            wraps = (high - low)[:, 0] > math.pi * self.scale[0]
            low[wraps], high[wraps] = 0, self.size
        return Boxes(low.clip(0, self.size).astype(np.int64), high.clip(0, self.size).astype(np.int64))

    def magnification(self, rows: np.ndarray) -> np.ndarray:  # [B]
        """Return the canvas's pixels per pixel of each frame, at its centre."""
        return pixel_size(self._to_rays_of(rows), self.frame_size, self.projection).numpy() * self.scale[0]

    def into_frames(self, rows: np.ndarray, box: Box, device: torch.device) -> Maps:
        """Return where each pixel of a part of the canvas lies in each frame."""
        return self.into_frames_from(rows, np.array([box[:2]]), box.size, device)

    def rays_into_frames(self, rows: np.ndarray, box: Box, device: torch.device) -> Tensor:  # [B, 3, m, n]
        """Return `into_frames` as the lattice of rays that `kernels.warp` takes."""
        shape = box.bottom - box.top, box.right - box.left
        camera = self._camera_in_maps(rows)
        down, across = camera.lattice(shape)
        if self.projection != "flat":
            down, across = max((down, across), even_lattice(shape, _SURFACE_PITCH))
        x = np.linspace(box.left + 0.5, box.right - 0.5, across)
        y = np.linspace(box.top + 0.5, box.bottom - 0.5, down)
        return camera.as_recorded(self._rays_at(rows, x[None], y[None], device))

    def into_frames_from(self, rows: np.ndarray, corners: np.ndarray, size: Size, device: torch.device) -> Maps:
        """Return `into_frames` for parts of one `size`, with top-left corners `[B or 1, 2]`."""
        x, y = (starts[:, None] + np.arange(0.5, side) for starts, side in zip(corners.T, size, strict=True))
        return self._camera_in_maps(rows).sampling_maps(self._rays_at(rows, x, y, device))

    def into_frames_at(self, rows: np.ndarray, x: np.ndarray, y: np.ndarray) -> Maps:
        """Return `into_frames` for a few places, with the camera computed at each, on the CPU."""
        ideal = torch.stack(Maps.of_rays(self._rays_at(rows, x, y, torch.device("cpu"))), -1)
        return Maps(*self._camera_in_maps(rows).distort(ideal).unbind(-1))

    def from_frames(
        self, rows: np.ndarray, device: torch.device, views: Tensor | None = None, *, size: Size | None = None
    ) -> Maps:
        """Return where each pixel of each frame lies on the canvas, or each pixel of other `views` of the same size.

        Those are `[B, 3, m, n]`: the frames' ideal points, homogeneous, at a lattice between the outermost pixels.
        With `size`, the frames are resized to it first.
        """
        size, from_surface = size or self.frame_size, self._from_surface()
        is_flat = self.projection == "flat"  # then that step is a part of the homography
        poses = self.poses_of(rows).moved(from_surface) if is_flat else self.poses_of(rows)
        if views is None:
            rays = poses.rescaled(resizing(self.frame_size, size)).pixel_rays(size, device)
        else:
            coarse = (poses.matrices @ views.flatten(2)).view_as(views)
            rays = regridded(upload(coarse, device, torch.float32), size[::-1])
        if is_flat:
            return Maps.of_rays(rays)
        surface = torch.stack(on_surface(rays.flatten(2), self.projection), 1)
        scales, shifts = upload(torch.stack([from_surface.diagonal(), from_surface[:, 2]]), device, torch.float32)
        surface.mul_(scales[:2, None]).add_(shifts[:2, None]).clamp_(-FAR_OUTSIDE, FAR_OUTSIDE)
        return Maps(*surface.unflatten(2, size[::-1]).unbind(1))

    def shown(self, images: Tensor, rows: np.ndarray, size: Size) -> Tensor:  # [1, C, H, W] over the canvas
        """Return what each frame shows of it at `size`, `[B, C, h, w]`."""
        if self.projection != "flat":  # rays cannot be interpolated across the seam
            return kernels.remap(images, *self.from_frames(rows, images.device, size=size))
        poses = self.poses_of(rows).moved(self._from_surface()).rescaled(resizing(self.frame_size, size))
        rays = poses.lattice_rays(size, poses.camera.lattice(size[::-1]), images.device)
        return kernels.warp(images.expand(len(rows), -1, -1, -1), rays, size).frames

    def _from_surface(self) -> Tensor:  # [3, 3] to the coordinates of `Maps`
        (scale_u, scale_v), (origin_u, origin_v) = self.scale, self.origin
        to_pixels = scale_and_shift(scale_u, scale_v, -scale_u * origin_u - 0.5, -scale_v * origin_v - 0.5)
        return to_maps(self.size) @ to_pixels

    def _rays_at(self, rows: np.ndarray, x: np.ndarray, y: np.ndarray, device: torch.device) -> Tensor:  # [B, 3, h, w]
        """Return each frame's rays, as `Maps` has them, at columns `[B or 1, w]` and rows `[B or 1, h]`.

        Those count pixels from the canvas's outer corner.
        """
        u = upload(x / self.scale[0] + self.origin[0], device, torch.float32)
        v = upload(y / self.scale[1] + self.origin[1], device, torch.float32)
        distinct, inverse = np.unique(rows, return_inverse=True)
        from_rays = normalise(to_maps(self.frame_size) @ invert(self._to_rays_of(distinct)))
        matrices = upload(from_rays.float()[inverse], device)
        return grid_rays(matrices, u[:, None, None], v[:, None, :, None], self.projection)

    def _to_rays_of(self, rows: np.ndarray) -> Tensor:  # [B, 3, 3]
        return self.poses.matrices[rows - self.rows[0]]

    def _camera_in_maps(self, rows: np.ndarray) -> Camera:
        return self.poses.camera.at(rows - self.rows[0]).rescaled(to_maps(self.frame_size))


@dataclass(frozen=True, eq=False, repr=False)
class Canvas:
    """Where the frames of one segment lie on a picture.

    Attributes:
        size: The picture's width and height.
        projection: `"flat"`, `"cylinder"` or `"sphere"`.
    """

    size: Size
    projection: str
    # The fields of `CanvasGeometry`. Pickles store these names and this module, so a new field needs a default.
    _rows: np.ndarray
    _frame_size: Size
    _to_rays: Tensor
    _scale: tuple[float, float]
    _origin: tuple[float, float]
    _camera: Camera = Camera()

    def __repr__(self) -> str:
        return f"Canvas({self.projection}, {self.size[0]}x{self.size[1]})"

    def to_canvas(self, points: Any, frame: int) -> Tensor:
        """Map pixels `(..., 2)` of the frame at index `frame` of the alignment to float64 pixels of the picture."""
        first, last = self._rows[0], self._rows[-1]
        if not first <= frame <= last:
            raise FrameIndexError(f"frame {frame} is not on this canvas, which has {first} to {last}")
        points = torch.as_tensor(points, dtype=torch.float64, device="cpu")
        if points.shape[-1:] != (2,):
            raise InputError(f"points must have shape (..., 2), not {tuple(points.shape)}")
        poses = Poses(self._to_rays, self._camera)
        geometry = CanvasGeometry(
            self.size, self.projection, self._rows, self._frame_size, poses, self._scale, self._origin
        )
        return geometry.place(np.array([frame]), points.reshape(-1, 2)).reshape(points.shape)


def public_canvas(geometry: CanvasGeometry) -> Canvas:
    return Canvas(
        size=geometry.size,
        projection=geometry.projection,
        _rows=geometry.rows,
        _frame_size=geometry.frame_size,
        _to_rays=geometry.poses.matrices,
        _scale=geometry.scale,
        _origin=geometry.origin,
        _camera=geometry.poses.camera,
    )
