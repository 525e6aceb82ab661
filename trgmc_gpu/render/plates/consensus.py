"""What most views of a place agree on. A *view* is a frame warped onto the canvas.

A median fails where someone stands for half of the time. People never hold quite still, though, so the background is
the look of a place that repeats most exactly, even in a minority of the views.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ...features.filters import blur, erode
from ...features.pyramid import halve
from ..warping import enlarge

BLOCK = 4  # pixels across the squares that `consensus` compares between views
MIN_AGREEMENT = 0.05  # a place that no two views agree on must still get a colour
_NOISE = 4.0  # grey levels by which two views of the same thing differ
_FEATURES = 12  # values in a square of 2x2 colours
_OWN_VOTE = 0.99  # the share of a view's likeness to itself that is taken off; the rest lets a lone view count


def consensus(
    views: Tensor,  # [n, 3, h, w]
    weights: Tensor,  # [n, 1, h, w]
    prior: Tensor,  # [n, 1, h / BLOCK, w / BLOCK] what is known of each view beforehand
) -> Tensor:  # [5, h, w]
    """Colour (3), spread (1), and whether any view saw the pixel (1)."""
    agreeing = agreement(halve(views).mul_(0.25), halve(weights))
    # A view counts only where its neighbourhood agrees too, which keeps the edges of people out.
    agreeing = torch.minimum(erode(agreeing, 1), blur(agreeing, 2))
    agreeing = blur(agreeing, 1).clamp_(min=MIN_AGREEMENT)
    block_weights = agreeing.pow_(3).square_().mul_(prior)  # the sixth power leaves little but the best views
    weights = enlarge(block_weights, views).mul_(weights)
    total = weights.sum(0)
    weights /= total.clamp(min=1e-30)

    weighted = views * weights
    colour = weighted.sum(0)
    mean_square = weighted.mul_(views).sum(0)
    variance = mean_square.sub_(colour * colour).mean(0, True)
    return torch.cat([colour, variance.clamp_(min=0).sqrt_(), (total > 0).float()])


def agreement(views: Tensor, weights: Tensor) -> Tensor:  # [n, 3, h, w], [n, 1, h, w] -> [n, 1, h / 2, w / 2]
    """For each square of 2x2 pixels, how many other views look like this one: 1 for the view that most do."""
    count, present = len(views), halve(weights)
    squares = torch.cat([views[..., down::2, across::2] for down in (0, 1) for across in (0, 1)], 1)
    squares.sub_(128).mul_(1 / (_NOISE * math.sqrt(2 * _FEATURES)))
    squares = squares.view(count * _FEATURES, -1).T.contiguous().view(-1, count, _FEATURES)  # [places, n, 12]
    votes = present.flatten(1).T.sqrt()  # [places, n]

    # One product gives 1 + |a - b|^2 for every two views.
    energy = squares.square().sum(-1, True)
    ones = torch.ones_like(energy)
    distances = torch.cat([squares, energy + 1, ones], -1) @ torch.cat([-2 * squares, ones, energy], -1).mT
    likeness = distances.reciprocal_().square_()  # [places, n, n]

    density = ((votes[:, None] @ likeness)[:, 0] - _OWN_VOTE * votes) * (votes > 0)
    relative = torch.where(votes > 0, density / density.amax(1, True).clamp(min=1e-9), 1)
    return relative.T.reshape(present.shape).clamp(0, 1)
