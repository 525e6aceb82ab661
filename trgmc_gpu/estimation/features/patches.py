"""A keyframe's patches: choosing them, and finding them in another frame to a fraction of a pixel."""

from functools import cache

import torch
from torch import Tensor
from torch.nn.functional import pad

from ... import kernels
from ...geometry.camera import Camera
from ...kernels.types import Pyramid, Tracking, Tracks
from .raster import CORNER_PITCH, Cells, Raster

_EDGE_CREDIT = 0.01  # of the gradient energy; where a cell has no corner, its best edge is taken
_PIXEL_NOISE = 0.7  # grey levels that a codec freezes in flat blocks, which would vote for no motion
_NOISE_PER_LEVEL = 0.75  # a mean of four pixels has between half of their noise (independent) and all of it (alike)
_ROUNDING_NOISE = 0.5  # grey levels that rounding and compression leave in the cleanest video

PATCH_TRACKING = Tracking(
    iterations=1,
    max_step=1.5,  # past this the linear model says little
    edge_damping=0.01,  # it keeps a patch from sliding along an edge
    min_known=1.0,
    min_gain=0.05,  # a fade or a blur may leave this little of a pattern
    max_mismatch=1.0,  # a correlation of 0.71
    max_last_step=1.5,
    pixel_noise=_PIXEL_NOISE,
    noise_area=4.0,  # that of compression
    noise_as_gradient=0.1,  # noise looks like texture, and must not count as such
    model_error=0.15,  # what no homography explains
)


def pixel_noise(level: int) -> float:
    """In grey levels."""
    return _PIXEL_NOISE if level == 0 else _ROUNDING_NOISE * _NOISE_PER_LEVEL**level


def pick_points(pyramid: Pyramid, cells: Cells) -> Tensor:  # [B, cells, 2]
    """The best corner of each cell, on level 1. A patch around it has whole pixels on the first three levels."""
    corners = kernels.best_corners(pyramid[1], cells.side // CORNER_PITCH, _EDGE_CREDIT)
    return corners.flatten(1, 2) * cells.raster.pitch(1)


def find_patches(
    images: Tensor,  # [B, h, w] one pyramid level
    table: Tensor,  # [K, 10, 10] templates
    rows: Tensor,  # [B, P, N] into it
    points: Tensor,  # [B, P, N, 2] in the templates' frames
    homographies: Tensor,  # [B, P, 3, 3] from there to `images`
    raster: Raster,
    camera: Camera,
    level: int,
    iterations: int = 1,
) -> Tracks:  # [B, P, N]
    pitch, settings = raster.pitch(level), _tracking(level, iterations)
    if camera.is_pinhole:
        return kernels.track(images, table, rows, points, homographies, pitch, settings)
    affines, each = _local_affines(homographies, points, camera), rows.reshape(len(rows), -1, 1)
    tracks = kernels.track(images, table, each, points.new_zeros(*each.shape, 2), affines, pitch, settings)
    return Tracks(*(field.reshape(rows.shape + field.shape[3:]) for field in tracks))


@cache
def _tracking(level: int, iterations: int) -> Tracking:
    return PATCH_TRACKING._replace(iterations=iterations, pixel_noise=pixel_noise(level))


def _local_affines(homographies: Tensor, points: Tensor, camera: Camera) -> Tensor:  # -> [B, P * N, 3, 3]
    """Through a lens, each patch has a warp of its own: from around the origin to around where each point lands."""
    centres, jacobians = camera.transfer_with_jacobian(homographies, points)
    affines = pad(torch.cat([jacobians, centres[..., None, :]], -2).movedim(-1, 2), (0, 0, 0, 1))
    affines[..., 2, 2].fill_(1)
    return affines.flatten(1, 2)
