"""Blobs and their descriptors, which link frames when nothing is known of the motion between them."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import interpolate, max_pool2d, normalize

from ..devices import upload
from .pyramid import Pyramid, gradients, sample_patches, smooth
from .raster import Raster

_DETECTION_SIDE = 320
_SCALES = 4  # half an octave apart
_SIDE = 10  # samples across a descriptor's window
_SPACING = 2.0  # pixels between them
_MIN_RESPONSE = 1e-3


class Keypoints(NamedTuple):
    points: Tensor  # [B, M, 2]
    descriptors: Tensor  # [B, M, D] of unit length, or zero where there is no keypoint


def detect(pyramid: Pyramid, raster: Raster, count: int) -> Keypoints:
    """About `count` keypoints: the best determinant-of-Hessian peak in each cell, at each scale."""
    level = max(0, round(math.log2(2 * raster.unit / _DETECTION_SIDE)))
    images = pyramid[level].float() * (1 / (16 * 4**level))
    cell = max(4, round(math.sqrt(2 * images[0].numel() / count)))
    found = []
    for _ in range(_SCALES):
        height, width = images.shape[1:]
        if min(height, width) < 12:
            break
        blurred = smooth(images)
        found.append(_detect_at_one_scale(blurred, cell, raster))
        smaller = round(height / math.sqrt(2)), round(width / math.sqrt(2))
        images = interpolate(images[:, None], smaller, mode="bilinear")[:, 0]
    points, patches, valid = (torch.cat(parts, 1) for parts in zip(*found, strict=True))
    return Keypoints(points, _describe(patches) * valid[..., None])


def _detect_at_one_scale(blurred: Tensor, cell: int, raster: Raster) -> tuple[Tensor, Tensor, Tensor]:
    """Points [B, M, 2], their turned patches [B, M, 100], and which are real. `blurred` lacks a 1-pixel rim."""
    height, width = blurred.shape[1:]
    centre = blurred[:, 2:-2, 2:-2]
    xx = (blurred[:, 2:-2, 4:] + blurred[:, 2:-2, :-4]).sub_(centre, alpha=2)
    yy = (blurred[:, 4:, 2:-2] + blurred[:, :-4, 2:-2]).sub_(centre, alpha=2)
    rows = blurred[:, 3:-1] - blurred[:, 1:-3]
    xy = rows[..., 3:-1] - rows[..., 1:-3]
    response = xx.mul_(yy).addcmul_(xy, xy, value=-1).nan_to_num_(0.0)
    strength, index = max_pool2d(response[:, None], cell, ceil_mode=True, return_indices=True)
    index = index.flatten(1)
    x, y = index % (width - 4) + (2.5 - width / 2), index // (width - 4) + (2.5 - height / 2)

    own = Raster(width, height)
    one, zero = torch.ones_like(x), torch.zeros_like(x)
    centres = [x / own.unit, y / own.unit]
    around = sample_patches(blurred, torch.stack([*centres, one, zero, zero, one], 1), own, side=5, pitch=3 / own.unit)
    cos, sin = normalize(_filled(around) @ _centroid(blurred.device), dim=-1).unbind(-1)
    turned = torch.stack([*centres, cos, -sin, sin, cos], 1)
    patches = sample_patches(blurred, turned, own, side=_SIDE, pitch=_SPACING / own.unit)
    points = torch.stack([x * (2 * raster.extent[0] / (width + 2)), y * (2 * raster.extent[1] / (height + 2))], -1)
    return points, patches, strength.flatten(1) > _MIN_RESPONSE


def _filled(patches: Tensor) -> Tensor:  # [..., S]
    """Patches less their mean, with 0 for unknown samples."""
    return (patches - patches.nanmean(-1, keepdim=True)).nan_to_num_(0.0)


def _describe(patches: Tensor) -> Tensor:  # [B, M, 100] -> [B, M, 64]
    """Sums of the gradient and of its size over 4x4 regions."""
    differences, regions = _descriptor_terms(patches.device)
    slopes = (_filled(patches) @ differences).unflatten(-1, (2, -1))
    signed, sizes = (slopes @ regions).flatten(-2), (slopes.abs() @ regions).flatten(-2)
    return normalize(torch.cat([signed, sizes - sizes.mean(-1, keepdim=True)], -1), dim=-1)


@lru_cache(maxsize=8)
def _centroid(device: torch.device) -> Tensor:  # [25, 2]
    steps = torch.arange(5.0) - 2
    offsets = torch.stack(torch.meshgrid(steps, steps, indexing="xy"), -1).view(-1, 2)
    return upload(offsets * torch.exp(-offsets.square().sum(-1, keepdim=True) / 6), device)


@lru_cache(maxsize=8)
def _descriptor_terms(device: torch.device) -> tuple[Tensor, Tensor]:  # [100, 2 * 64] and [64, 16]
    differences = torch.stack(gradients(torch.eye(_SIDE**2).view(-1, _SIDE, _SIDE)), 1).flatten(1)
    steps, middles = torch.arange(_SIDE - 2.0) - 3.5, 2 * torch.arange(4.0) - 3
    shares = (1 - (steps[:, None] - middles).abs() / 2).clamp(min=0) * torch.exp(-steps.square() / 32)[:, None]
    return upload(differences, device), upload(torch.kron(shares, shares), device)


def mutual_matches(
    first: Keypoints,  # [B, M, ...]
    second: Keypoints,
    count: int,
) -> tuple[Tensor, Tensor, Tensor]:  # points in each [B, count, 2], and which matches are real
    """The `count` closest pairs of mutual nearest neighbours, best first."""
    likeness = first.descriptors @ second.descriptors.mT
    best, nearest = likeness.max(-1)
    mutual = (best >= likeness.amax(-2).gather(-1, nearest)) & (best > 0.6)
    quality, order = (best * mutual).topk(min(count, best.shape[-1]))
    partners = nearest.gather(-1, order)
    return take(first.points, order), take(second.points, partners), quality > 0


def take(values: Tensor, index: Tensor) -> Tensor:  # [..., M, D] and [..., N] -> [..., N, D]
    return values.gather(-2, index[..., None].expand(*index.shape, values.shape[-1]))
