"""Pooling a pair's links into a few that say much the same, and are small enough to keep for every frame of a clip."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...geometry.camera import Camera
from ..congealing.links import Links
from ..features.raster import Raster

_CELLS = 4  # along each side of the frame; what a rolling shutter leaves of a homography is a cubic
POOLED = _CELLS**2
_KERNEL = 8.0  # standard deviations; its flat top keeps links that a shutter puts a pixel off, but none on a subject
_SHARED_ERROR = 0.05  # pixels that a cell's links share, and which pooling therefore cannot lower
_TINY = 1e-3  # of information, in units, so that an empty cell stays finite


def pooled(links: Links, homographies: Tensor, camera: Camera, raster: Raster) -> Links:  # [E, 1, L] and [E, 1, 3, 3]
    """`[E, 1, POOLED]`: one for each cell of the reference, as far from the `homographies` as its links are."""
    is_used = (links.mask & (links.weight > 0))[..., None]
    source = torch.where(is_used, links.source, 0)
    x, y = torch.where(is_used, links.target - camera.transfer(homographies, source), 0).unbind(-1)
    a, b, c, d = torch.where(is_used, links.sqrt_information, 0).unbind(-1)
    first, second = _dot(a, x, b, y), _dot(c, x, d, y)
    weight = links.weight.nan_to_num() / (1 + (_dot(first, first, second, second) / _KERNEL**2).pow(3))
    xx, xy, yy = _dot(a, a, c, c), _dot(a, b, c, d), _dot(b, b, d, d)
    terms = torch.stack([xx, xy, yy, _dot(a, first, c, second), _dot(b, first, d, second)], -2)
    terms = torch.cat([terms, (xx + yy)[..., None, :] * source.mT], -2) * weight[..., None, :]

    xx, xy, yy, pull_x, pull_y, sum_x, sum_y = (terms.nan_to_num(0.0, 0.0, 0.0) @ _cells_of(source, raster)).unbind(-2)
    centres = torch.stack([sum_x, sum_y], -1) / (xx + yy + _TINY)[..., None]
    # A lone edge says nothing along itself. A little information there keeps the inverse tame.
    slack = 0.01 * (xx + yy) + _TINY
    covariance = _inverse(torch.stack([xx + slack, xy, yy + slack], -1))
    by_xx, by_xy, by_yy = covariance.unbind(-1)
    misses = torch.stack([_dot(by_xx, pull_x, by_xy, pull_y), _dot(by_xy, pull_x, by_yy, pull_y)], -1)
    shared = (_SHARED_ERROR * raster.pitch(0)) ** 2
    information = _inverse(torch.stack([by_xx + shared, by_xy, by_yy + shared], -1))
    target, is_filled = camera.transfer(homographies, centres) + misses, xx + yy > 1
    return Links(centres, target, _square_root(information), is_filled.float(), is_filled)


def _dot(a: Tensor, x: Tensor, b: Tensor, y: Tensor) -> Tensor:
    """a x + b y, in two launches."""
    return (a * x).addcmul_(b, y)


def _cells_of(points: Tensor, raster: Raster) -> Tensor:  # [..., L, 2] -> [..., L, POOLED] 1 for each point's cell
    """For a sum by a product, since a scatter of floats does not repeat exactly on CUDA."""
    column, row = (
        (values * (_CELLS / 2 / edge) + _CELLS / 2).clamp_(0, _CELLS - 1).floor_()
        for values, edge in zip(points.unbind(-1), raster.extent, strict=True)
    )
    return (column.add_(row, alpha=_CELLS)[..., None] - torch.arange(POOLED, device=points.device)).eq_(0)


def _inverse(symmetric: Tensor) -> Tensor:  # [..., 3] xx, xy and yy
    xx, xy, yy = symmetric.unbind(-1)
    return torch.stack([yy, -xy, xx], -1) / (xx * yy - xy * xy)[..., None]


def _square_root(symmetric: Tensor) -> Tensor:  # [..., 3] -> [..., 4] Cholesky's upper triangle, by rows
    xx, xy, yy = symmetric.unbind(-1)
    top = torch.stack([xx, xy], -1) * xx.rsqrt()[..., None]
    return torch.cat([top, pad((yy - xy * xy / xx).clamp(min=0).sqrt()[..., None], (1, 0))], -1)
