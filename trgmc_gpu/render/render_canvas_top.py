"""The surface that a segment is drawn on. Users get a `Canvas`; the renderers work with its `CanvasGeometry`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import FrameIndexError, InputError
from ..geometry.camera import Camera, Size
from ..geometry.camera_poses import Poses
from .canvas import CanvasGeometry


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
        """Pixels `(..., 2)` of the frame at index `frame` of the alignment, as float64 pixels of the picture."""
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
