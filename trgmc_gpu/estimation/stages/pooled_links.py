"""Pooling the links between a frame and a keyframe into a few, small enough to keep for calibrating the shutter."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ...geometry.camera import Camera
from ...runtime.devices import upload
from ..congealing.cameras import Rows, through_each
from ..congealing.links import Links
from ..features import Raster
from ..keyframes import KeyframeMap

_COLUMNS = 2, 2, 4, 1  # the fields of `Links` but the last, which follows from the weight

_CELLS = 4  # along each side of the frame; what a rolling shutter leaves of a homography is a cubic
POOLED = _CELLS**2
_LOSS_WIDTH = (
    8.0  # standard deviations; its flat top keeps links that a shutter puts a pixel off, but none on a subject
)
_SHARED_ERROR = 0.05  # pixels that a cell's links share, and which pooling therefore cannot lower
_TINY = 1e-3  # of information, in units, so that an empty cell stays finite


class PooledLinks(NamedTuple):
    """E pairs of frames, on the CPU."""

    clip: np.ndarray  # [E]
    frames: np.ndarray  # [E]
    references: np.ndarray  # [E] frames that are keyframes
    packed: np.ndarray  # [E, 1, POOLED, 9] float32

    @classmethod
    def empty(cls) -> PooledLinks:
        nothing = np.zeros(0, np.int64)
        return cls(nothing, nothing, nothing, np.zeros((0, 1, POOLED, sum(_COLUMNS)), np.float32))

    def at(self, which: np.ndarray) -> PooledLinks:
        return PooledLinks(*(field[which] for field in self))

    def rectified(self, camera: Camera) -> Links:  # [E, 1, POOLED]
        """As a global shutter would have recorded them. Frames are numbered as the camera's."""
        source, target, sqrt_information, weight = torch.from_numpy(self.packed).split(_COLUMNS, -1)
        source = camera.lens.distort(camera.at(self.references).undistort(source))
        target = camera.lens.distort(camera.at(self.frames).undistort(target))
        return Links(source, target, sqrt_information, weight[..., 0], weight[..., 0] > 0)


def pool_links(
    keymap: KeyframeMap, frames: np.ndarray, references: np.ndarray, links: Links, fitted: Tensor
) -> PooledLinks:
    """From E `frames` to the keyframes `references`, with `links` `[E, 1, L]` that lie near the `fitted` motion."""
    if not len(frames):
        return PooledLinks.empty()
    graph, homographies = keymap.graph, upload(fitted[:, None], keymap.device, torch.float32)

    def work(camera: Camera, rows: Rows) -> Tensor:
        own = links.at(rows.on_device)
        source, target, sqrt_information, weight, _ = pooled_by_cell(
            own, homographies[rows.on_device], camera, keymap.raster
        )
        return torch.cat([source, target, sqrt_information, weight[..., None]], -1)

    packed = through_each(graph.camera[references], work, keymap.device).cpu().numpy()
    return PooledLinks(graph.clip[references], frames, graph.frame[references], packed)


def pool_edges(keymap: KeyframeMap, keyframes: np.ndarray) -> PooledLinks:
    """From their edges."""
    used = np.flatnonzero(keymap.edges.of(keyframes))
    if not len(used):
        return PooledLinks.empty()
    pairs, index = keymap.edges.pairs[used], upload(used, keymap.device)
    links = keymap.edges.links.at(index)
    fitted = keymap.graph.relative(pairs.keyframes, pairs.references)
    return pool_links(keymap, keymap.graph.frame[pairs.keyframes], pairs.references, links, fitted)


def pooled_by_cell(
    links: Links, homographies: Tensor, camera: Camera, raster: Raster
) -> Links:  # [E, 1, L] and [E, 1, 3, 3]
    """`[E, 1, POOLED]`: one for each cell of the reference, as far from the `homographies` as its links are."""
    is_used = (links.mask & (links.weight > 0))[..., None]
    source = torch.where(is_used, links.source, 0)
    x, y = torch.where(is_used, links.target - camera.transfer(homographies, source), 0).unbind(-1)
    a, b, c, d = torch.where(is_used, links.sqrt_information, 0).unbind(-1)
    first, second = _dot(a, x, b, y), _dot(c, x, d, y)
    weight = links.weight.nan_to_num() / (1 + (_dot(first, first, second, second) / _LOSS_WIDTH**2).pow(3))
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
