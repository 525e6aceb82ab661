"""What most views of a place agree on. A *view* is a frame warped onto the canvas.

A median fails where someone stands for half of the time. People never hold quite still, though, so the background is
the look of a place that repeats most exactly, even in a minority of the views.

The leading dimension, t, counts tiles. A view whose weights are all 0 is padding, and changes nothing.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...kernels.filters import blur, erode
from ...kernels.reference.images import square_sums
from ...runtime.devices import upload
from ..warping import enlarge

BLOCK = 2  # pixels across the squares that are compared between views
MIN_AGREEMENT = 0.05  # a place that no two views agree on must still get a colour
_NOISE = 3.0  # grey levels by which two views of the same thing differ
_FEATURES = 12  # values in a square of 2x2 colours
_OWN_VOTE = 0.99  # the share of a view's likeness to itself that is taken off; the rest lets a lone view count
# It turns the first factor of the product in `agreement` into the second.
_SWAPPED = np.diag(np.array([-2] * _FEATURES + [1, 1], np.float32))[[*range(_FEATURES), -1, -2]]


class Consensus(NamedTuple):
    colour: Tensor  # [t, 3, h, w]
    spread: Tensor  # [t, 1, h, w] grey levels
    shares: Tensor  # [t, n, 1, h, w] of each view in the colour


def consensus(
    views: Tensor,  # [t, n, 3, h, w]
    weights: Tensor,  # [t, n, 1, h, w]
    prior: Tensor,  # [t, n, 1, h / BLOCK, w / BLOCK] what is known of each view beforehand
) -> Consensus:
    agreeing = agreement(views, weights)
    # A view counts only where its neighbourhood agrees too, which keeps the edges of people out.
    agreeing = torch.minimum(erode(agreeing, 1), blur(agreeing, 2))
    agreeing = blur(agreeing, 1).clamp_(min=MIN_AGREEMENT)
    block_weights = agreeing.pow_(3).square_().mul_(prior)  # the sixth power leaves little but the best views
    shares = enlarge(block_weights.flatten(0, 1), views).view_as(weights).mul_(weights)
    shares /= shares.sum(1, True).clamp(min=1e-30)

    weighted = views * shares
    colour = weighted.sum(1)
    mean_square = weighted.mul_(views).sum(1)
    variance = mean_square.sub_(colour * colour).mean(1, True)
    return Consensus(colour, variance.clamp_(min=0).sqrt_(), shares)


def agreement(views: Tensor, weights: Tensor) -> Tensor:  # [t, n, 3 and 1, h, w] -> [t, n, 1, h / 2, w / 2]
    """For each square of 2x2 pixels, how many other views look like this one: 1 for the view that most do."""
    tiles, count, present = *views.shape[:2], square_sums(weights)
    squares = torch.cat([views[..., down::2, across::2] for down in (0, 1) for across in (0, 1)], 2)
    squares.sub_(128).mul_(1 / (_NOISE * math.sqrt(2 * _FEATURES)))
    votes = present.flatten(2).mT.contiguous().view(-1, count).sqrt()  # [places, n]

    # One product gives 1 + |a - b|^2 for every two views: [a, |a|^2 + 1/2, 1] . [-2 b, 1, |b|^2 + 1/2].
    energy = squares.square().sum(2, True).add_(0.5)
    terms = torch.cat([squares, energy, torch.ones_like(energy)], 2).flatten(3)  # [t, n, 14, places of a tile]
    terms = terms.flatten(1, 2).mT.contiguous().view(-1, count, _FEATURES + 2)  # [places, n, 14]
    distances = terms @ (terms @ upload(_SWAPPED, terms.device)).mT
    likeness = distances.reciprocal_().square_()  # [places, n, n]

    density = ((votes[:, None] @ likeness)[:, 0] - _OWN_VOTE * votes) * (votes > 0)
    relative = torch.where(votes > 0, density / density.amax(1, True).clamp(min=1e-9), 1)
    return relative.view(tiles, -1, count).mT.contiguous().view_as(present).clamp_(0, 1)
