"""Labelling pixels as foreground in agreement with their neighbours, and finding the connected parts of the masks.

Labelling is mean-field inference in a conditional random field. *Odds* are logarithms, and positive on the foreground.
The weights were fitted as `docs/method.md` describes.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from ...kernels import blur, halved, likeness, within_edges
from ...kernels.flows import displaced, followed_by
from ..warping import enlarge
from .motion import over_time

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

_UNION_ROUNDS = 4  # of joining parts, between two waits for the device to say whether all are joined


class Hop(NamedTuple):
    """From each frame to the one that is a number of `frames` later, or earlier if that is negative."""

    frames: int
    flow: Tensor  # [n, 2, m, k]
    weight: Tensor  # [n, 1, h, w] near 1 where the flow leads to the same colour; 0 past the ends


def hops_along(forwards: Tensor, backwards: Tensor, colours: Tensor) -> list[tuple[Hop, Hop]]:
    """Chain the flows between frames in order, and weigh them by their RGB `colours` `[n, 3, h, w]`."""
    colours = _coarser(colours)  # as coarse as the flow
    times = torch.arange(len(colours), device=colours.device).view(-1, 1, 1, 1)

    def hop(frames: int, flow: Tensor) -> Hop:
        weight = likeness(displaced(colours.roll(-frames, 0), flow).sub_(colours), _SAME_POINT)
        return Hop(frames, flow, weight.mul_((times + frames >= 0) & (times + frames < len(colours))))

    hops = []
    for frames in _HOPS:
        hops.append((hop(frames, forwards), hop(-frames, backwards)))
        if frames < _HOPS[-1]:
            forwards = followed_by(forwards, forwards.roll(-frames, 0))
            backwards = followed_by(backwards, backwards.roll(frames, 0))
    return hops


def label(own_odds: Tensor, colours: Tensor, hops: list[tuple[Hop, Hop]]) -> Tensor:  # [n, 1 and 3, h, w]
    """Return each pixel's odds in some frames in order. Without `hops`, they share only their colours."""
    bins = _colour_bins(colours)
    counts = _histograms(bins, torch.ones_like(own_odds))
    odds = own_odds * _SHARPNESS
    for _ in range(_ROUNDS):
        shares = odds.sigmoid()
        lasting = _over_time(shares, hops) if hops else shares
        odds = torch.add(own_odds + _PRIOR, lasting, alpha=_IN_TIME)
        odds.add_(within_edges(lasting[:, 0], colours, _STRIDES, _SAME_SURFACE)[:, None], alpha=_WITHIN_EDGES)
        odds.add_(_odds_around(lasting), alpha=_AROUND)
        odds.add_(_odds_by_colour(lasting, bins, counts), alpha=_BY_COLOUR)
        odds.mul_(_SHARPNESS)
    return odds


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


def colour_odds(shares: Tensor, colours: Tensor) -> Tensor:  # [n, 1 and 3, h, w] -> [n, 1, h, w]
    """Return the odds that each pixel's colour alone gives, where `shares` of the pixels are foreground."""
    bins = _colour_bins(colours)
    return _odds_by_colour(shares, bins, _histograms(bins, torch.ones_like(shares)))


def _odds_by_colour(shares: Tensor, bins: Tensor, counts: Tensor) -> Tensor:
    """Return how much more often each pixel's colour occurs on the foreground than on the background."""
    foreground = _histograms(bins, shares)
    usual = foreground.sum(1, True) / bins.shape[1] + 1e-5
    background = (counts - foreground).clamp_(min=0).add_(_COLOUR_PRIOR)
    ratios = foreground.div_(usual).add_(_COLOUR_PRIOR).div_(background)
    return ratios.add_(_RARE).log_().gather(1, bins).view_as(shares)


@dataclass(frozen=True)
class Components:
    """R runs, in reading order. A value for each part is given for each of its runs."""

    shape: torch.Size  # [n, 1, h, w]
    starts: Tensor  # [R] places in the masks, once those are padded by a column and a row, and flattened
    stops: Tensor  # [R]
    firsts: Tensor  # [R] the first run of each one's part

    @classmethod
    def of(cls, masks: Tensor) -> "Components":  # [n, 1, h, w] bool
        """Find the parts. Pixels that touch at a corner are connected too."""
        flat = pad(pad(masks, (0, 1, 0, 1)).flatten(), (1, 0))
        starts, stops = (flat[1:] != flat[:-1]).nonzero().view(-1, 2).T.contiguous()
        return cls(masks.shape, starts, stops, _firsts(starts, stops, masks.shape[-1] + 1, masks.shape[-2]))

    @property
    def is_first(self) -> Tensor:  # [R] bool: one run for each part
        return self.firsts == torch.arange(len(self.firsts), device=self.firsts.device)

    @property
    def frames(self) -> Tensor:  # [R]
        return self.starts // ((self.shape[-2] + 1) * (self.shape[-1] + 1))

    def boxes(self) -> Tensor:  # [R, 4] int64: left, top, and just past the right and the bottom
        pitch = self.shape[-1] + 1
        row = self.starts // pitch % (self.shape[-2] + 1)
        negated = torch.stack([-(self.starts % pitch), -row, self.stops % pitch, row + 1], 1)
        extremes = negated.scatter_reduce(0, self.firsts[:, None].expand(-1, 4), negated, "amax")
        low, high = extremes[self.firsts].split(2, 1)
        return torch.cat([-low, high], 1)

    def sums(self, values: Tensor) -> Tensor:  # [n, 1, h, w] of whole numbers -> [R] int64
        running = pad(pad(values, (0, 1, 0, 1)).flatten(), (1, 0)).cumsum(0, dtype=torch.int32)
        of_runs = (running[self.stops] - running[self.starts]).long()  # right even if the running sum wraps around
        return torch.zeros_like(of_runs).index_add_(0, self.firsts, of_runs)[self.firsts]

    def masks(self, is_kept: Tensor) -> Tensor:  # [R] bool -> [n, 1, h, w] bool
        count, _, height, width = self.shape
        steps = torch.zeros(count * (height + 1) * (width + 1), dtype=torch.int8, device=is_kept.device)
        steps.scatter_(0, self.starts, is_kept.to(torch.int8)).scatter_(0, self.stops, -is_kept.to(torch.int8))
        return steps.cumsum(0, dtype=torch.int8).view(count, 1, height + 1, width + 1)[..., :-1, :-1] > 0


def _firsts(starts: Tensor, stops: Tensor, pitch: int, height: int) -> Tensor:  # [R] each
    """Run union-find on all runs at once: each tree hooks onto a neighbour's, and is then flattened."""
    runs = torch.arange(len(starts), device=starts.device)
    if not len(runs):
        return runs
    # Of two runs that touch, one is the leftmost that the other touches in its row. So two links a run are enough.
    moves = torch.arange(-pitch, 2 * pitch, 2 * pitch, device=runs.device)[:, None]
    leftmost = torch.searchsorted(stops, starts + moves).clamp_(max=len(runs) - 1)
    touches = (starts[leftmost] <= stops + moves) & (stops[leftmost] >= starts + moves)
    ends = torch.stack([runs.repeat(2), torch.where(touches, leftmost, runs).flatten()])

    parents, jumps = runs, height.bit_length()
    while True:  # seldom more than once: only a comb or a spiral outlasts these rounds
        for _ in range(_UNION_ROUNDS):
            roots = parents[ends]
            parents = parents.scatter_reduce(0, roots.amax(0), roots.amin(0), "amin")
            for _ in range(jumps):
                parents = parents[parents]
        if (parents[ends[0]] == parents[ends[1]]).all() & (parents[parents] == parents).all():
            return parents
