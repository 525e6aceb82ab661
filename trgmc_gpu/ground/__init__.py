"""From the pixels of a segment's frames to places on the ground, and back."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..camera import Camera, Size
from ..errors import InputError, TrgmcWarning
from ..geometry import checked_points, homogeneous, invert, project
from .fitting import Landmarks, check_spread, fit_plane

_TOLERANCE = 0.004  # of the frame's longer side; a click and the alignment together seldom miss by more
_MIN_TOLERANCE = 2.0  # pixels


@dataclass(frozen=True, eq=False, repr=False)
class Ground:
    """What `Alignment.ground` gives. A `frame` is one row of the alignment for all points, or one for each.

    Attributes:
        residuals: `(N,)` float64, the pixels between each landmark and where the fit puts it in its frame.
        rejected: The indices of the landmarks that disagree with the rest, and were left out of the fit.
    """

    residuals: Tensor
    rejected: tuple[int, ...]
    _plane: Tensor  # [3, 3] from the ground to the segment's ideal common coordinates, with what is seen in front
    _poses_at: Callable[[Any], Tensor]  # the ideal poses of some rows of the segment, [..., 3, 3]
    _camera: Camera
    _tolerance: float  # pixels

    def __repr__(self) -> str:
        return f"Ground({len(self.residuals)} landmarks, rejected={self.rejected})"

    def to_world(self, points: Any, frame: Any) -> Tensor:
        """Pixels `(..., 2)` as float64 places in the landmarks' units. They are NaN above the horizon."""
        to_frames, points = self._paired(points, frame)
        place, nearness = (invert(to_frames) @ homogeneous(self._camera.undistort(points)))[..., 0].split(2, -1)
        return torch.where(nearness > 0, place / nearness, torch.nan)

    def from_world(self, points: Any, frame: Any) -> Tensor:
        """The inverse of `to_world`. What lies behind the camera lands far outside the frame."""
        return self._camera.distort(project(*self._paired(points, frame)))[..., 0, :]

    def _to_frames(self, frame: Any) -> Tensor:  # [..., 3, 3] from the ground to ideal pixels
        return invert(self._poses_at(frame)) @ self._plane

    def _paired(self, points: Any, frame: Any) -> tuple[Tensor, Tensor]:  # [..., 3, 3] and [..., 1, 2]
        to_frames = self._to_frames(frame)
        leading = to_frames.shape[:-2]
        points = checked_points(points, 2, leading)
        return to_frames.reshape(*leading, *[1] * (points.ndim - 1 - len(leading)), 3, 3), points[..., None, :]

    def _doubts(self, names: list[str]) -> list[str]:
        """Sentences on the landmarks that do not fit, which have these `names`."""
        doubts = [
            f"{names[index]} is {self.residuals[index]:.1f} px from where the others put it, and was left out"
            for index in self.rejected
        ]
        worst = int(self.residuals.index_fill(0, torch.tensor(self.rejected, dtype=torch.int64), 0).argmax())
        if self.residuals[worst] > self._tolerance and worst not in self.rejected:
            doubts.append(
                f"the landmarks disagree, most of all {names[worst]}, by {self.residuals[worst]:.1f} px, "
                "but no one of them is clearly wrong; check them, or add more"
            )
        return doubts

    def _warn(self, names: list[str], prefix: str = "") -> None:
        for doubt in self._doubts(names):
            warnings.warn(prefix + doubt, TrgmcWarning, stacklevel=3)


def checked_landmarks(landmarks: Any) -> np.ndarray:  # [N, 5]
    """All that can be told without the alignment."""
    try:
        table = checked_points(landmarks, 5).numpy()
    except (TypeError, ValueError):
        raise InputError("landmarks must be rows of five numbers: frame, x, y, X, Y") from None
    if table.ndim != 2 or not np.isfinite(table).all() or (table[:, 0] % 1).any():
        raise InputError("landmarks must be rows of five finite numbers, frame, x, y, X, Y, with a whole frame number")
    check_spread(table[:, 3:], "on the ground")
    return table


def calibrate(table: np.ndarray, poses_at: Callable[[Any], Tensor], camera: Camera, size: Size) -> Ground:
    """`table` is from `checked_landmarks`."""
    rows, (pixels, places) = table[:, 0].astype(np.int64), torch.from_numpy(table[:, 1:]).split(2, 1)
    is_outside = ((pixels < -1) | (pixels > torch.tensor(size, device="cpu") + 1)).any(1)
    if is_outside.any():
        x, y = pixels[is_outside][0].tolist()
        raise InputError(f"the landmark at ({x:g}, {y:g}) lies outside frames of {size[0]}x{size[1]}; give x, y first")
    poses, tolerance = poses_at(rows), max(_MIN_TOLERANCE, _TOLERANCE * max(size))
    plane, is_used = fit_plane(Landmarks(poses.numpy(), camera.undistort(pixels).numpy(), places.numpy()), tolerance)
    fitted = camera.distort(project(invert(poses) @ torch.from_numpy(plane), places[:, None]))[:, 0]
    rejected = tuple(np.flatnonzero(~is_used).tolist())
    return Ground((fitted - pixels).norm(dim=1), rejected, torch.from_numpy(plane), poses_at, camera, tolerance)
