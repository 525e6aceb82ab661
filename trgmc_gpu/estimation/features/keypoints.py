"""A keyframe's features: blobs with descriptors, for matching with no guess, and patches, for exact tracking."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from ... import kernels
from ...geometry import lattice
from ...kernels import gradients, stretch
from ...kernels.blobs import mutual_nearest, strongest_blobs
from ...kernels.types import Pyramid, Tracking
from ...runtime.devices import upload
from .raster import CORNER_PITCH, Cells, Raster

_DETECTION_SIDE = 320  # pixels; finer blobs do not survive blur and compression
_COUNT = 384  # about; fewer miss a small background, and more make matching slow
_SCALES = 4  # half an octave apart, which spans a zoom of 2.8
_MIN_IMAGE_SIDE = 12  # pixels; less holds no descriptor
_MIN_CELL = 4  # pixels; closer peaks are one blob
_MIN_RESPONSE = 1e-3  # grey levels squared; below it the image is flat
_ORIENTATION_SIDE, _ORIENTATION_SPACING = 5, 3  # samples across, and pixels between them: most of a descriptor's window
_DESCRIPTOR_SIDE, _DESCRIPTOR_SPACING = 10, 2.0  # the same; 20 pixels across, as in SURF
_MIN_SIMILARITY = 0.6  # cosine; unrelated descriptors seldom reach it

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


class Keypoints(NamedTuple):
    points: Tensor  # [B, M, 2]
    descriptors: Tensor  # [B, M, D] of unit length, or zero where there is no keypoint


class Matches(NamedTuple):
    source: Tensor  # [B, N, 2] the best matches first
    target: Tensor  # [B, N, 2]
    mask: Tensor  # [B, N] bool, False on padding


def detection_level(raster: Raster) -> int:
    return max(0, round(math.log2(2 * raster.unit / _DETECTION_SIDE)))


def detect(images: Tensor, raster: Raster) -> Keypoints:  # [B, h, w]
    """Return the best determinant-of-Hessian peak in each cell, at each scale, the finest first."""
    images = images.float()
    cell = max(_MIN_CELL, round(math.sqrt(2 * images[0].numel() / _COUNT)))  # the scales' areas add up to about 2
    device, found = images.device, []
    around = _square(_ORIENTATION_SIDE, _ORIENTATION_SPACING, device), _centroid(device)
    for scale in range(_SCALES):
        height, width = (round(side / math.sqrt(2 if scale else 1)) for side in images.shape[1:])
        if min(height, width) < _MIN_IMAGE_SIDE:
            break
        images = stretch(images[:, None], (height, width), False)[:, 0] if scale else images
        blobs = strongest_blobs(images, cell, *around, _square(_DESCRIPTOR_SIDE, _DESCRIPTOR_SPACING, device))
        pitches = upload(2 * np.divide(raster.extent, (width, height)), device, torch.float32)
        found.append(blobs._replace(points=blobs.points * pitches))
    points, patches, strength = (torch.cat(parts, 1) for parts in zip(*found, strict=True))
    return Keypoints(points, _describe(patches) * (strength > _MIN_RESPONSE)[..., None])


def _describe(patches: Tensor) -> Tensor:  # [B, M, 100] -> [B, M, 64]
    """Return sums of the gradient and of its size over 4x4 regions."""
    differences, regions = _descriptor_terms(patches.device)
    slopes = (patches @ differences).unflatten(-1, (2, -1))
    signed = (slopes @ regions).flatten(-2)
    sizes = (slopes.abs() @ regions).flatten(-2)
    return normalize(torch.cat([signed, sizes - sizes.mean(-1, keepdim=True)], -1), dim=-1)


@lru_cache(maxsize=16)
def _square(side: int, spacing: float, device: torch.device) -> Tensor:  # [side * side, 2] pixels
    reach = spacing * (side - 1) / 2
    return upload(lattice((-reach, -reach), (reach, reach), side, side), device, torch.float32)


@lru_cache(maxsize=8)
def _centroid(device: torch.device) -> Tensor:  # [25, 2]
    """Return the weights that give a patch's centroid of brightness, under a Gaussian."""
    steps = torch.arange(float(_ORIENTATION_SIDE)) - _ORIENTATION_SIDE // 2
    offsets = torch.stack(torch.meshgrid(steps, steps, indexing="xy"), -1).view(-1, 2)
    return upload(offsets * torch.exp(-offsets.square().sum(-1, keepdim=True) / 6), device)


@lru_cache(maxsize=8)
def _descriptor_terms(device: torch.device) -> tuple[Tensor, Tensor]:  # [100, 2 * 64] and [64, 16]
    """Return the linear maps from a patch to its gradients, and from those to overlapping regions under a Gaussian."""
    impulses = torch.eye(_DESCRIPTOR_SIDE**2).view(-1, _DESCRIPTOR_SIDE, _DESCRIPTOR_SIDE)
    differences = torch.stack(gradients(impulses), 1).flatten(1)
    samples = torch.arange(_DESCRIPTOR_SIDE - 2.0) - 3.5
    middles = 2 * torch.arange(4.0) - 3
    tents = (1 - (samples[:, None] - middles).abs() / 2).clamp(min=0)
    shares = tents * torch.exp(-samples.square() / 32)[:, None]
    return upload(differences, device), upload(torch.kron(shares, shares), device)


def mutual_matches(first: Keypoints, second: Keypoints, count: int) -> Matches:
    """Return the `count` closest pairs of mutual nearest neighbours."""
    best, nearest = mutual_nearest(first.descriptors @ second.descriptors.mT)
    quality, order = (best * (best > _MIN_SIMILARITY)).topk(min(count, best.shape[-1]))
    return Matches(take(first.points, order), take(second.points, nearest.gather(-1, order)), quality > 0)


def take(values: Tensor, index: Tensor) -> Tensor:  # [..., M, D] and [..., N] -> [..., N, D]
    return values.gather(-2, index[..., None].expand(*index.shape, values.shape[-1]))


def pixel_noise(level: int) -> float:
    """Return the least noise of a pixel on this level, in grey levels."""
    return _PIXEL_NOISE if level == 0 else _ROUNDING_NOISE * _NOISE_PER_LEVEL**level


def pick_points(pyramid: Pyramid, cells: Cells) -> Tensor:  # [B, cells, 2]
    """Pick each cell's best corner on level 1. A patch around it has whole pixels on the first three levels."""
    corners = kernels.best_corners(pyramid[1], cells.side // CORNER_PITCH, _EDGE_CREDIT)
    return corners.flatten(1, 2) * cells.raster.pitch(1)


def patch_tracking(level: int, iterations: int) -> Tracking:
    return PATCH_TRACKING._replace(iterations=iterations, pixel_noise=pixel_noise(level))
