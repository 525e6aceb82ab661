"""What most views of a place agree on. A *view* is a frame warped onto the canvas.

A median fails where someone stands for half of the time. People never hold quite still, though, so the background is
the look of a place that repeats most exactly, even in a minority of the views.

The leading dimension, t, counts tiles. A view whose weights are all 0 is padding, and changes nothing.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...geometry.camera import Maps, Size
from ...kernels import blur, erode, square_sums
from ...media.pixels import resize
from ...runtime.devices import Batcher, upload
from ..canvas import CanvasGeometry
from ..exposure import joint_gains, joint_glare
from ..warping import enlarge, inset, resample
from .samples import Samples, stored_size

BLOCK = 2  # pixels across the squares that are compared between views
MIN_AGREEMENT = 0.05  # a place that no two views agree on must still get a colour
_NOISE = 3.0  # grey levels by which two views of the same thing differ
_FEATURES = 12  # values in a square of 2x2 colours
_OWN_VOTE = 0.99  # the share of a view's likeness to itself that is taken off; the rest lets a lone view count
# It turns the first factor of the product in `agreement` into the second.
_SWAPPED = np.diag(np.array([-2] * _FEATURES + [1, 1], np.float32))[[*range(_FEATURES), -1, -2]]

_OVERVIEW_PIXELS, _MAX_OVERVIEW_SCALE = 12_000, 0.25  # small enough to hold every view of the whole canvas
_AGREEMENT_POWER = 4  # of a view's agreement, which gives its prior weight
_GLARE_PARTS = 10  # glare is smooth over one such part of a frame's short side
_FADE = 0.15  # of a frame's short side, over which its weight falls to the edge so as to leave no seam
_MIN_FADE = 1e-3  # the very edge still counts where no other frame reaches
_SUBJECT_WEIGHT = 1e-4  # a view of something that moves counts only where there is no other
_BYTES_PER_PIXEL = 50  # of a view, while it is placed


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


class Overview(NamedTuple):
    gains: Tensor  # [S, 3, 1, 1]
    glare: Tensor  # [S, 3, h, w] over the whole canvas
    prior: Tensor  # [S, 1, h, w] each view's quality, and its agreement over areas as large as a person


def overview_of(samples: Samples, canvas: CanvasGeometry, graphics: Tensor | None, batcher: Batcher) -> Overview:
    scale = min(_MAX_OVERVIEW_SCALE, math.sqrt(_OVERVIEW_PIXELS / math.prod(canvas.size)))
    even_width, even_height = (2 * math.ceil(side * scale / 2) for side in canvas.size)
    small = canvas.resized((even_width, even_height))
    width, height = (max(2, round(side * scale)) for side in stored_size(canvas))

    def place(some: slice) -> tuple[Tensor, Tensor]:
        maps = small.into_frames(samples.rows[some], small.whole, samples.previews.device)
        views = resample(resize(samples.previews[some], (width, height)).float(), maps)
        weights = view_weights(view_depths(maps, graphics, canvas.frame_size), canvas.frame_size)
        return views, without_subjects(weights, resample(samples.subjects[some], maps))

    views, weights = batcher.run(place, len(samples.rows), _BYTES_PER_PIXEL * math.prod(small.size))
    gains = joint_gains(views[..., ::2, ::2], weights[..., ::2, ::2])  # three gains a frame need few pixels
    views *= gains
    glare = joint_glare(views, weights, max(1, min(width, height) // _GLARE_PARTS))
    views -= enlarge(glare, views)

    # Each strip of two rows is a tile, since comparing views takes the square of their number in memory.
    strips, strip_weights = (images.unflatten(2, (-1, 2)).movedim(2, 0) for images in (views, weights))
    strip_bytes = 2 * even_width * len(views) ** 2
    agreeing = batcher.run(lambda part: agreement(strips[part], strip_weights[part]), len(strips), strip_bytes)
    agreeing = blur(erode(agreeing.movedim(0, 2).flatten(2, 3), 1), 2).clamp_(min=MIN_AGREEMENT)
    return Overview(gains, glare, agreeing.pow_(_AGREEMENT_POWER).mul_(samples.quality.view(-1, 1, 1, 1)))


def view_depths(maps: Maps, graphics: Tensor | None, size: Size) -> Tensor:  # [B, 1, h, w]
    """How far inside a frame each sample lies, in its pixels. It is negative outside, and on its graphics."""
    depths = inset(maps, size)
    return depths if graphics is None else depths.sub_(resample(graphics, maps, "nearest"), alpha=max(size))


def without_subjects(weights: Tensor, subjects: Tensor) -> Tensor:  # each [B, 1, h, w]; it overwrites `weights`
    return weights.mul_((1 - subjects).clamp_(min=_SUBJECT_WEIGHT))


def view_weights(depths: Tensor, size: Size) -> Tensor:  # [B, 1, h, w]
    """Weights that fade towards a frame's edge, and are 0 where the depth is negative."""
    return (depths / (_FADE * min(size))).clamp_(_MIN_FADE, 1).mul_(depths.sign().clamp_(min=0))
