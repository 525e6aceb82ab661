"""From each pixel's own evidence to a label that its neighbours in space, time and colour agree with.

It is mean-field inference in a conditional random field. *Odds* are logarithms, and positive on the foreground.
The weights were fitted as `docs/method.md` describes.
"""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from ...kernels import blur
from ..warping import enlarge, halved
from .motion import displaced, followed_by, over_time

_ROUNDS = 2  # a third changes little
# What is added to a pixel's own odds for each neighbourhood that is all foreground, or for each unit of its odds:
_PRIOR = 2.0
_IN_TIME = 3.8
_WITHIN_EDGES = 8.6
_AROUND = 2.9
_BY_COLOUR = 2.4
_SHARPNESS = 0.7  # of the sum, since those neighbourhoods overlap
_HOPS = (1, 2, 4)  # frames; one after the other they reach every frame up to 7 away
_STRIDES = (1, 2, 4, 8)  # pixels; likewise up to 15
_SAME_POINT, _SAME_SURFACE = 28.0, 17.0  # grey levels by which colours may differ along the flow, and across the frame
_AROUND_CELL = 4  # pixels; the area around a pixel spans about nine such cells
_RARE = 0.02  # the least share of foreground that is believed of an area or a colour, so that new things can appear
_COLOUR_STEPS, _COLOUR_BINS = (22.0, 10.0), 16  # grey levels in a bin of brightness, and of hue; bins along each axis
_COLOUR_PRIOR = 1.2  # pixels a frame that every bin starts with, so that a rare colour says little


class Hop(NamedTuple):
    """From each frame to the one that is a number of `frames` later, or earlier if that is negative."""

    frames: int
    flow: Tensor  # [n, 2, m, k]
    weight: Tensor  # [n, 1, h, w] near 1 where the flow leads to the same colour; 0 past the ends


class _Stride(NamedTuple):
    """Between the pixels that are some way apart along an axis."""

    axis: int
    likeness: Tensor  # of each such pair, so it is that much shorter than the images

    def sums(self, values: Tensor) -> Tensor:
        """Each pixel's value, and those of its two neighbours by how alike they look."""
        length, sums = self.likeness.shape[self.axis], values.clone()
        for own, other in ((0, -length), (-length, 0)):
            sums.narrow(self.axis, own, length).addcmul_(values.narrow(self.axis, other, length), self.likeness)
        return sums


def hops_along(forwards: Tensor, backwards: Tensor, colours: Tensor) -> list[tuple[Hop, Hop]]:
    """From the flows between frames in order, and their RGB `colours` `[n, 3, h, w]`."""
    colours = _coarser(colours)  # as coarse as the flow
    times = torch.arange(len(colours), device=colours.device).view(-1, 1, 1, 1)

    def hop(frames: int, flow: Tensor) -> Hop:
        weight = _likeness(displaced(colours.roll(-frames, 0), flow).sub_(colours), _SAME_POINT)
        return Hop(frames, flow, weight.mul_((times + frames >= 0) & (times + frames < len(colours))))

    hops = []
    for frames in _HOPS:
        hops.append((hop(frames, forwards), hop(-frames, backwards)))
        if frames < _HOPS[-1]:
            forwards = followed_by(forwards, forwards.roll(-frames, 0))
            backwards = followed_by(backwards, backwards.roll(frames, 0))
    return hops


def label(own_odds: Tensor, colours: Tensor, hops: list[tuple[Hop, Hop]]) -> Tensor:  # [n, 1 and 3, h, w]
    """The odds of each pixel of some frames in order. Without `hops`, only their colours are shared between them."""
    ones = torch.ones_like(own_odds)
    strides = [(stride, stride.sums(ones)) for stride in _strides(colours)]
    bins = _colour_bins(colours)
    counts = _histograms(bins, ones)
    odds = own_odds * _SHARPNESS
    for _ in range(_ROUNDS):
        shares = odds.sigmoid()
        lasting = _over_time(shares, hops) if hops else shares
        odds = torch.add(own_odds + _PRIOR, lasting, alpha=_IN_TIME)
        odds.add_(_within_edges(lasting, strides), alpha=_WITHIN_EDGES)
        odds.add_(_odds_around(lasting), alpha=_AROUND)
        odds.add_(_odds_by_colour(lasting, bins, counts), alpha=_BY_COLOUR)
        odds.mul_(_SHARPNESS)
    return odds


def _likeness(change: Tensor, tolerance: float) -> Tensor:  # [n, 3, h, w], which it overwrites -> [n, 1, h, w]
    red, green, blue = change.square_().split(1, 1)
    # Beyond the limit the result is as good as 0, and the CPU is slow on numbers that are nearly so.
    return (red + green).add_(blue).mul_(-1 / (3 * tolerance**2)).clamp_(min=-15).exp_()


def _coarser(images: Tensor) -> Tensor:
    return halved(images) if min(images.shape[-2:]) > 1 else images


def _over_time(shares: Tensor, hops: list[tuple[Hop, Hop]]) -> Tensor:
    coarse = _coarser(shares)
    return enlarge(_along_flow(coarse, hops).sub_(coarse), shares).add_(shares).clamp_(0, 1)


def _along_flow(shares: Tensor, hops: list[tuple[Hop, Hop]]) -> Tensor:
    for later, earlier in hops:
        sums = torch.addcmul(shares, displaced(shares.roll(-later.frames, 0), later.flow), later.weight)
        sums.addcmul_(displaced(shares.roll(-earlier.frames, 0), earlier.flow), earlier.weight)
        shares = sums.div_((later.weight + earlier.weight).add_(1))
    return shares


def _strides(colours: Tensor) -> Iterator[_Stride]:
    for pixels, axis in product(_STRIDES, (-1, -2)):
        if (length := colours.shape[axis] - pixels) > 0:
            change = colours.narrow(axis, pixels, length) - colours.narrow(axis, 0, length)
            yield _Stride(axis, _likeness(change, _SAME_SURFACE))


def _within_edges(shares: Tensor, strides: list[tuple[_Stride, Tensor]]) -> Tensor:
    """An à-trous filter that stops at the picture's edges. Each stride comes with the sums of its weights."""
    for stride, weights in strides:
        shares = stride.sums(shares).div_(weights)
    return shares


def _odds_around(shares: Tensor) -> Tensor:
    cells = avg_pool2d(shares, _AROUND_CELL, ceil_mode=True)
    return enlarge(blur(blur(cells, 2), 2).add_(_RARE).log_(), shares)


def _colour_bins(colours: Tensor) -> Tensor:  # [n, 3, h, w] -> [n, h * w] int64
    red, green, blue = colours.flatten(2).unbind(1)
    brightness = red.lerp(green, 0.66).lerp_(blue, 0.114)
    bins = (brightness / _COLOUR_STEPS[0]).clamp_(0, _COLOUR_BINS - 1).floor_()
    for primary in (red, blue):
        hue = (primary - brightness).div_(_COLOUR_STEPS[1]).add_(_COLOUR_BINS / 2)
        bins = hue.clamp_(0, _COLOUR_BINS - 1).floor_().add_(bins, alpha=_COLOUR_BINS)
    return bins.long()


def _histograms(bins: Tensor, weights: Tensor) -> Tensor:  # [n, bins] over the frames near each
    return over_time(weights.new_zeros(len(bins), _COLOUR_BINS**3).scatter_add_(1, bins, weights.flatten(1)))


def _odds_by_colour(shares: Tensor, bins: Tensor, counts: Tensor) -> Tensor:
    """How much more often each pixel's colour occurs on the foreground than on the background."""
    foreground = _histograms(bins, shares)
    usual = foreground.sum(1, True) / bins.shape[1] + 1e-5
    background = (counts - foreground).clamp_(min=0).add_(_COLOUR_PRIOR)
    ratios = foreground.div_(usual).add_(_COLOUR_PRIOR).div_(background)
    return ratios.add_(_RARE).log_().gather(1, bins).view_as(shares)
