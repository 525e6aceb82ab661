"""From the pixels of a segment's frames to places on the ground, and back."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError, TrgmcWarning
from . import checked_points, invert
from .camera import Size
from .camera_poses import Poses
from .ground import Landmarks, check_spread, fit_plane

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
    _poses_at: Callable[[Any], Poses]  # of some rows of the segment, flattened
    _tolerance: float  # pixels

    def __repr__(self) -> str:
        return f"Ground({len(self.residuals)} landmarks, rejected={self.rejected})"

    def to_world(self, points: Any, frame: Any) -> Tensor:
        """Pixels `(..., 2)` as float64 places in the landmarks' units. They are NaN above the horizon."""
        points = checked_points(points, 2, np.shape(frame))
        on_ground = self._poses_at(frame).moved(invert(self._plane))
        place, nearness = on_ground.rays(_by_frame(points, frame)).mT.split(2, -1)
        return torch.where(nearness > 0, place / nearness, torch.nan).reshape(points.shape)

    def from_world(self, points: Any, frame: Any) -> Tensor:
        """The inverse of `to_world`. What lies behind the camera lands far outside the frame."""
        points = checked_points(points, 2, np.shape(frame))
        return self._poses_at(frame).points(_by_frame(points, frame), self._plane).reshape(points.shape)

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


def _by_frame(points: Tensor, frame: Any) -> Tensor:  # [frames, N, 2]
    return points.reshape(math.prod(np.shape(frame)), math.prod(points.shape[np.ndim(frame) : -1]), 2)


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


def calibrate(table: np.ndarray, poses_at: Callable[[Any], Poses], size: Size) -> Ground:
    """`table` is from `checked_landmarks`."""
    rows, (pixels, places) = table[:, 0].astype(np.int64), torch.from_numpy(table[:, 1:]).split(2, 1)
    is_outside = ((pixels < -1) | (pixels > torch.tensor(size, device="cpu") + 1)).any(1)
    if is_outside.any():
        x, y = pixels[is_outside][0].tolist()
        raise InputError(f"the landmark at ({x:g}, {y:g}) lies outside frames of {size[0]}x{size[1]}; give x, y first")
    poses, tolerance = poses_at(rows), max(_MIN_TOLERANCE, _TOLERANCE * max(size))
    ideal = poses.camera.undistort(pixels[:, None])[:, 0]
    plane, is_used = fit_plane(Landmarks(poses.matrices.numpy(), ideal.numpy(), places.numpy()), tolerance)
    fitted = poses.points(places[:, None], torch.from_numpy(plane))[:, 0]
    rejected = tuple(np.flatnonzero(~is_used).tolist())
    return Ground((fitted - pixels).norm(dim=1), rejected, torch.from_numpy(plane), poses_at, tolerance)
