"""Mixing colours, comparing the views of a background and the textures of frames, and smoothing masks."""

import math
from collections.abc import Sequence
from itertools import product

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate

from ...runtime.devices import upload
from ..types import Statistic
from .images import square_sums, window

_FEATURES = 12  # values in a square of 2x2 colours
# It turns the first factor of the product in `agreement` into the second.
_SWAPPED = np.diag(np.array([-2] * _FEATURES + [1, 1], np.float32))[[*range(_FEATURES), -1, -2]]
_MIN_EXPONENT = -15  # beyond it a likeness is as good as 0, and the CPU is slow on numbers that are nearly so


def agreement(
    views: Tensor,  # [t, n, 3, h, w] grey levels
    votes: Tensor,  # [t, n, h / 2, w / 2] from 0 up
    noise: float,
    own_vote: float,
) -> Tensor:  # [t, n, h / 2, w / 2]
    """For each 2x2 square, the votes of the views that look like this one, over the most that any has; or else 1."""
    tiles, count = views.shape[:2]
    squares = torch.cat([views[..., down::2, across::2] for down in (0, 1) for across in (0, 1)], 2)
    squares.sub_(128).mul_(1 / (noise * math.sqrt(2 * _FEATURES)))
    cast = votes.flatten(2).mT.contiguous().view(-1, count)  # [places, n]

    # One product gives 1 + |a - b|^2 for every two views: [a, |a|^2 + 1/2, 1] . [-2 b, 1, |b|^2 + 1/2].
    energy = squares.square().sum(2, True).add_(0.5)
    terms = torch.cat([squares, energy, torch.ones_like(energy)], 2).flatten(3)  # [t, n, 14, places of a tile]
    terms = terms.flatten(1, 2).mT.contiguous().view(-1, count, _FEATURES + 2)  # [places, n, 14]
    likeness = (terms @ (terms @ upload(_SWAPPED, terms.device)).mT).reciprocal_().square_()  # [places, n, n]
    likeness.diagonal(0, 1, 2).fill_(own_vote)

    density = (cast[:, None] @ likeness)[:, 0] * (cast > 0)
    relative = torch.where(cast > 0, density / density.amax(1, True).clamp(min=1e-9), 1)
    return relative.view(tiles, -1, count).mT.contiguous().view_as(votes)


def within_edges(values: Tensor, colours: Tensor, strides: Sequence[int], tolerance: float) -> Tensor:
    """An à-trous filter of `values` `[B, h, w]` that stops at the edges of `colours` `[B, 3, h, w]`."""
    sums = torch.stack([values, torch.ones_like(values)], 1)
    for stride, axis in product(strides, (-1, -2)):
        if (length := values.shape[axis] - stride) > 0:
            weight = likeness(colours.narrow(axis, stride, length) - colours.narrow(axis, 0, length), tolerance)
            before, sums = sums, sums.clone()
            for own, other in ((0, stride), (stride, 0)):
                sums.narrow(axis, own, length).addcmul_(before.narrow(axis, other, length), weight)
            sums = sums / sums[:, 1:]
    return sums[:, 0]


def mix_planes(
    luma: Tensor,  # [B, H, W] uint8
    chroma: Tensor,  # [B, 2, H, W] uint8; or half as large, rounded up, and then each sample serves 2x2 pixels
    matrices: Tensor,  # [B, C, 4] the weights of the three, and an offset
) -> Tensor:  # [B, C, H, W] uint8
    mixed = (
        (matrices[..., 1:3] @ chroma.flatten(2).float()).add_(matrices[..., 3:] + 0.5).unflatten(2, chroma.shape[2:])
    )
    if chroma.shape[2:] != luma.shape[1:]:
        mixed = interpolate(mixed, scale_factor=2)[..., : luma.shape[1], : luma.shape[2]]
    return mixed.addcmul_(matrices[..., :1, None], luma[:, None]).clamp_(0, 255).to(torch.uint8).contiguous()


def texture_match(first: Tensor, second: Tensor, weights: tuple[float, float, float], dark: float) -> Tensor:
    """The finest detail in the logarithm of the brightness of two images `[B, 3, h, w]`, to which `dark` is added.

    The result `[3, B, h / 2, w / 2]` is the mean over each square of their product, and of the square of each.
    """
    shares = upload(np.array(weights), first.device, first.dtype)
    logs = (
        torch.stack([shares @ each.flatten(2) for each in (first, second)])
        .add_(dark)
        .log_()
        .unflatten(2, first.shape[2:])
    )
    detail = logs.sub_(window(logs, 1, Statistic.MEAN))
    return square_sums(torch.cat([detail[:1] * detail[1:], detail.square()]), 0.25)


def likeness(change: Tensor, tolerance: float) -> Tensor:  # [B, 3, h, w], which it overwrites -> [B, 1, h, w]
    red, green, blue = change.square_().split(1, 1)
    return (red + green).add_(blue).mul_(-1 / (3 * tolerance**2)).clamp_(min=_MIN_EXPONENT).exp_()
