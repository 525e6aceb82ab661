"""The plain homographies on recorded pixels that come closest to poses seen through a lens."""

from __future__ import annotations

from torch import Tensor

from ..camera import Camera
from ..features.raster import Raster


def plain_poses(ideal: Tensor, lens: Camera, raster: Raster) -> Tensor:  # [T, 3, 3] float64 units, of one segment
    """The first pose is the identity, before and after."""
    return ideal
