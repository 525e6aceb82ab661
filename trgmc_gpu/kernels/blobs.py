"""Blobs at one scale, and which of their descriptors choose each other."""

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d, normalize

from . import sample
from .forms import kernel
from .reference.images import smooth
from .types import Blobs, Nearest


@kernel
def strongest_blobs(
    images: Tensor,  # [B, h, w]
    cell: int,
    around: Tensor,  # [A, 2] pixels from a blob to the samples that give its orientation
    centroid: Tensor,  # [A, 2] their weights
    offsets: Tensor,  # [S, 2] pixels to the samples of its patch
) -> Blobs:
    """The highest determinant of the Hessian in each cell, and the patch around it."""
    blurred = smooth(images)
    height, width = blurred.shape[1:]
    strength, index = max_pool2d(_hessian_determinant(blurred)[:, None], cell, ceil_mode=True, return_indices=True)
    index = index.flatten(1)
    x = index % (width - 4) + (2.5 - width / 2)
    y = index // (width - 4) + (2.5 - height / 2)
    one, zero = torch.ones_like(x), torch.zeros_like(x)

    def centred_patches(cos: Tensor, sin: Tensor, places: Tensor) -> Tensor:
        frames = torch.stack([cos, -sin, x, sin, cos, y, zero, zero, one], -1).unflatten(-1, (3, 3))
        patches = sample(blurred, places[None], frames, 1.0)
        return (patches - patches.nanmean(-1, keepdim=True)).nan_to_num_(0.0)

    cos, sin = normalize(centred_patches(one, zero, around) @ centroid, dim=-1).unbind(-1)
    return Blobs(torch.stack([x, y], -1), centred_patches(cos, sin, offsets), strength.flatten(1))


def _hessian_determinant(images: Tensor) -> Tensor:  # [B, h, w] -> [B, h - 4, w - 4]
    centre = images[:, 2:-2, 2:-2]
    xx = (images[:, 2:-2, 4:] + images[:, 2:-2, :-4]).sub_(centre, alpha=2)
    yy = (images[:, 4:, 2:-2] + images[:, :-4, 2:-2]).sub_(centre, alpha=2)
    dy = images[:, 3:-1] - images[:, 1:-3]
    xy = dy[..., 3:-1] - dy[..., 1:-3]
    return xx.mul_(yy).addcmul_(xy, xy, value=-1).nan_to_num_(0.0)


@kernel
def mutual_nearest(similarity: Tensor) -> Nearest:  # [B, M, N]
    best, nearest = similarity.max(-1)
    return Nearest(best * (best >= similarity.amax(-2).gather(-1, nearest)), nearest)
