"""The surface that a segment is drawn on: a plane, a cylinder or a sphere."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize as unit_length

from ..alignment import Alignment
from ..camera import PINHOLE, Maps, Size, to_maps
from ..errors import FrameIndexError, InputError, TrgmcWarning, check_choice
from ..geometry import blend, determinant, frame_lattice, homogeneous, invert, normalise
from ..runtime.devices import upload
from .rays import to_rays

PROJECTIONS = ("auto", "flat", "cylinder", "sphere")
MAX_SIZE = 4096
_FLAT_LIMIT = math.radians(56)  # off the axis; beyond it a plane or a cylinder stretches more than threefold
_FACING_LIMIT = math.radians(48)
_FLAT_REACH = 40  # frame sizes; a plane that is forced on a wide pan is cut off here
Box = tuple[int, int, int, int]  # left, top, right, bottom; the last two are exclusive


@dataclass(frozen=True, eq=False, repr=False)
class Canvas:
    """Where the frames of one segment lie on a picture."""

    size: Size
    projection: str
    _rows: np.ndarray  # [T] of the alignment
    _frame_size: Size
    _to_rays: Tensor  # [T, 3, 3] from each frame's pixels
    _scale: tuple[float, float]  # pixels per unit of the surface
    _origin: tuple[float, float]  # the surface's coordinates at the picture's outer top-left corner

    def __repr__(self) -> str:
        return f"Canvas({self.projection}, {self.size[0]}x{self.size[1]})"

    def to_canvas(self, points: Any, frame: int) -> Tensor:  # [..., 2]
        """Pixels of the alignment's frame `frame` to pixels of the picture."""
        if not self._rows[0] <= frame <= self._rows[-1]:
            raise FrameIndexError(f"frame {frame} is not on this canvas, which has {self._rows[0]} to {self._rows[-1]}")
        points = torch.as_tensor(points, dtype=torch.float64, device="cpu")
        if points.shape[-1:] != (2,):
            raise InputError(f"points must have shape (..., 2), not {tuple(points.shape)}")
        return self._place(np.array([frame]), points.reshape(-1, 2)).reshape(points.shape)

    def _matrices(self, rows: np.ndarray) -> Tensor:
        return self._to_rays[rows - self._rows[0]]

    def _place(self, rows: np.ndarray, points: Tensor) -> Tensor:  # [N, 2] or [B, N, 2] -> [B, N, 2]
        surface = torch.stack(_on_surface(self._matrices(rows) @ homogeneous(points), self.projection), -1)
        return (surface - surface.new_tensor(self._origin)) * surface.new_tensor(self._scale) - 0.5

    def _resized(self, size: Size) -> Canvas:
        scale_x, scale_y = (scale * new / old for scale, new, old in zip(self._scale, size, self.size, strict=True))
        return replace(self, size=size, _scale=(scale_x, scale_y))

    def _boxes(self, rows: np.ndarray) -> np.ndarray:  # [B, 4] as a Box each
        points = self._place(rows, frame_lattice(self._frame_size, 9))
        margin = 2 + 0.02 * (points.amax(1) - points.amin(1))
        boxes = torch.cat([points.amin(1) - margin, points.amax(1) + margin + 1], 1).numpy()
        if self.projection != "flat":  # a frame across the seam, or over a pole, may be anywhere
            boxes[boxes[:, 2] - boxes[:, 0] > math.pi * self._scale[0]] = 0, 0, *self.size
        return boxes.clip(0, self.size * 2).astype(np.int64)

    def _magnification(self, rows: np.ndarray) -> np.ndarray:  # [B] canvas pixels per frame pixel, at its centre
        return _pixel_size(self._matrices(rows), self._frame_size, self.projection).numpy() * self._scale[0]

    def _into_frames(self, rows: np.ndarray, box: Box, device: torch.device) -> Maps:
        """Where each pixel of a part of the canvas lies in each frame."""
        u, v = (
            (torch.arange(box[axis], box[axis + 2], device=device) + 0.5) / self._scale[axis] + self._origin[axis]
            for axis in (0, 1)
        )
        matrices = normalise(to_maps(self._frame_size) @ invert(self._matrices(rows)))
        a, b, c = upload(matrices, device, torch.float32)[..., None, None].unbind(2)
        v = v[:, None]
        if self.projection == "flat":
            return PINHOLE.sampling_maps(a * u + (b * v + c))
        around = a * u.sin() + c * u.cos()
        return PINHOLE.sampling_maps(
            around + b * v if self.projection == "cylinder" else around * v.cos() + b * v.sin()
        )

    def _from_frames(self, matrices: Tensor, size: Size, device: torch.device) -> Maps:
        """Where each pixel of some views lies on the canvas; `matrices` `[B, 3, 3]` take their pixels to rays."""
        surface = _on_surface(PINHOLE.pixel_rays(matrices, size, device).flatten(2), self.projection)
        x, y = (
            values.sub_(origin).mul_(2 * scale / side).sub_(1).clamp_(-4, 4).view(-1, size[1], size[0])
            for values, origin, scale, side in zip(surface, self._origin, self._scale, self.size, strict=True)
        )
        return Maps(x, y)


def plan_canvas(alignment: Alignment, rows: np.ndarray, projection: str = "auto", max_size: int = MAX_SIZE) -> Canvas:
    """A canvas around these rows, about as fine as their finer frames, and at most `max_size` on each side."""
    check_choice("projection", projection, PROJECTIONS)
    if not isinstance(max_size, int) or not 16 <= max_size <= 16384:
        raise InputError(f"max_size must be a whole number from 16 to 16384, not {max_size!r}")
    size, homographies = alignment.size, normalise(alignment.homographies[rows])
    homographies = homographies * determinant(homographies).sign()[:, None, None]
    outline = homogeneous(frame_lattice((size[0] + 1, size[1] + 1), 5) - 0.5)
    flat, rays = _centred(homographies, size), to_rays(homographies, size)
    if projection in ("auto", "flat") and not _lies_flat(flat @ outline, rays @ outline):
        # A clip that starts and ends at one side may still fit a plane that faces its middle.
        facing = _facing(rays, outline)
        flat = flat if facing is None else facing
        if projection == "auto" and facing is None:
            steepest = unit_length(rays @ outline, dim=1)[:, 1].abs().max()
            projection = "cylinder" if steepest < math.sin(_FLAT_LIMIT) else "sphere"
    projection = "flat" if projection == "auto" else projection
    matrices = flat if projection == "flat" else rays

    surface = torch.stack(_on_surface(matrices @ outline, projection))
    if projection == "flat" and ((flat @ outline)[:, 2] <= 0).any():
        surface = surface.clamp(-_FLAT_REACH * max(size) / 8, _FLAT_REACH * max(size) / 8)
    low, high = surface.flatten(1).amin(1).tolist(), surface.flatten(1).amax(1).tolist()
    if projection != "flat" and (surface[0].amax(1) - surface[0].amin(1) > math.pi).any():
        low[0], high[0] = -math.pi, math.pi
    scale = 1 / float(_pixel_size(matrices, size, projection).quantile(0.25))
    extent = [max(scale * (b - a), 1.0) for a, b in zip(low, high, strict=True)]
    shrink = min(1.0, max_size / max(extent))
    width, height = (min(max_size, max(1, math.ceil(side * shrink - 0.05))) for side in extent)
    if shrink < 1:
        message = f"a canvas of {extent[0]:.0f}x{extent[1]:.0f} is scaled down to {width}x{height} (see max_size)"
        warnings.warn(message, TrgmcWarning, stacklevel=1)
    return Canvas((width, height), projection, rows, size, matrices, (scale * shrink,) * 2, (low[0], low[1]))


def _centred(homographies: Tensor, size: Size) -> Tensor:
    """The paper's normalisation: look from halfway between the first and the last frame."""
    centre = torch.eye(3, dtype=torch.float64)
    centre[:2, 2] = (torch.tensor(size) - 1) / 2
    middle = blend(homographies[0] @ centre, homographies[-1] @ centre, torch.tensor(0.5, dtype=torch.float64))
    return invert(middle) @ homographies


def _lies_flat(flat: Tensor, rays: Tensor) -> bool:  # the frames' outlines, each [T, 3, N]
    depth, directions = flat[:, 2], unit_length(rays, dim=1)
    ends = unit_length(directions[[0, -1]].mean((0, 2)), dim=0)
    narrow = (depth.amin(1) > 0.45 * depth.amax(1)).all() and (ends @ directions).min() > math.cos(_FLAT_LIMIT)
    scan_of_a_plane = (depth.amin(1) > 0.9 * depth.amax(1)).all() and depth.min() > 0.1
    return bool(narrow or scan_of_a_plane)


def _facing(rays: Tensor, outline: Tensor) -> Tensor | None:  # [T, 3, 3] and [3, N] -> [T, 3, 3]
    """The rays turned to the middle of the pan, if all of them then lie well in front."""
    directions = rays @ outline
    yaws = torch.atan2(directions[:, 0], directions[:, 2])
    middle = float(yaws.min() + yaws.max()) / 2
    cos, sin = math.cos(middle), math.sin(middle)
    turn = rays.new_tensor([[cos, 0, -sin], [0, 1, 0], [sin, 0, cos]])
    return turn @ rays if unit_length(turn @ directions, dim=1)[:, 2].min() > math.cos(_FACING_LIMIT) else None


def _on_surface(rays: Tensor, projection: str) -> tuple[Tensor, Tensor]:  # [..., 3, N] -> twice [..., N]
    x, y, z = rays.unbind(-2)
    if projection == "flat":
        depth = z.clamp(min=1e-9)
        return x / depth, y / depth
    radius = torch.hypot(x, z).clamp(min=1e-9)
    return torch.atan2(x, z), (y / radius).clamp(-6, 6) if projection == "cylinder" else torch.atan2(y, radius)


def _pixel_size(matrices: Tensor, size: Size, projection: str) -> Tensor:  # [T, 3, 3] -> [T]
    """The side of each frame's central pixel on the surface."""
    centre = matrices @ matrices.new_tensor([(size[0] - 1) / 2, (size[1] - 1) / 2, 1])
    depth = centre[:, 2].abs() if projection == "flat" else centre.norm(dim=-1)
    return (determinant(matrices).abs() / depth.clamp(min=1e-9) ** 3).sqrt()
