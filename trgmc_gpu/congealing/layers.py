"""Choosing the background among several motions. This is where a followed subject is rejected.

A *layer* is the part of the picture that moves with one motion. A subject that the camera follows, or a lorry that
passes, can win one pair's vote. The background is the layer that is widely spread and that goes on from pair to pair,
so the choice is made for a whole chain of pairs at once.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..features.raster import Cells

_SWITCH_COST = 6.0  # in a score's units, which are logarithms: what three pairs with 7 times the support make up
_REPORTED_SWITCH = 0.4  # of that cost; a smaller one is the same layer, with some cells lost
_SAME_LAYER = 0.5  # the share of cells that two motions of one layer have in common, at least
_MIN_CELLS = 4  # fewer in common prove nothing
_SCORE_RESOLUTION = 1024  # steps per unit of score


class Footprint(NamedTuple):
    """Where in one frame each of the H hypotheses of each pair holds."""

    agrees: Tensor  # [B, H, cells] bool
    tested: Tensor  # [B, H, cells] bool

    @classmethod
    def of(cls, cells: Cells, points: Tensor, agrees: Tensor, tested: Tensor) -> Footprint:  # [B, H, N, 2], [B, H, N]
        counts = cells.tally(points[:, :, None].expand(-1, -1, 2, -1, -1), torch.stack([agrees, tested], 2))
        return cls(*(counts > 0).unbind(2))

    def with_rest(self, viable: Tensor) -> Footprint:  # [B, H] bool
        """One more hypothesis: all that the others leave, whose motion is not known. Unviable ones hold nowhere."""
        agrees = self.agrees & viable[..., None]
        tested = self.tested[:, :1] & viable.any(1).view(-1, 1, 1)
        rest = ~agrees[:, :1] & viable.any(1).view(-1, 1, 1)
        return Footprint(torch.cat([agrees, rest], 1), torch.cat([tested.expand_as(agrees), rest | tested], 1))


def spread(points: Tensor, weight: Tensor) -> Tensor:  # [..., N, 2] and [..., N] -> [...]
    """The area of the rectangle over which evenly scattered points would have the same covariance."""
    xx, xy, yy = _covariance(points, weight)
    return 12 * (xx * yy - xy * xy).clamp(min=0).sqrt()


def breadth(points: Tensor, weight: Tensor) -> Tensor:  # [..., N, 2] and [..., N] -> [...]
    """The standard deviation of the points in the direction where it is least."""
    xx, xy, yy = _covariance(points, weight)
    return ((xx + yy - torch.hypot(xx - yy, 2 * xy)) / 2).clamp(min=0).sqrt()


def _covariance(points: Tensor, weight: Tensor) -> tuple[Tensor, Tensor, Tensor]:  # [..., N, 2] and [..., N] -> [...]
    share = (weight / weight.sum(-1, keepdim=True).clamp(min=1e-6))[..., None]
    centred = points - (points * share).sum(-2, keepdim=True)
    xx, xy, _, yy = (centred.mT @ (centred * share)).flatten(-2).unbind(-1)
    return xx, xy, yy


def layer_scores(
    support: Tensor, points: Tensor, weight: Tensor
) -> Tensor:  # [..., N, 2] and [..., N] of its inliers -> [...]
    """How much a layer looks like the background, as a logarithm.

    Spread counts twice: the background reaches the frame's edges, even when a subject has more of its texture.
    """
    return (support * spread(points, weight).square() + 1e-6).log()


def best_path(scores: Tensor, costs: Tensor) -> tuple[Tensor, Tensor]:  # [B, H] and [B, H, H] -> [B] and [B, H]
    """The hypothesis of each step on the best path, as Viterbi would find it; and how far behind each is so far."""
    # Whole numbers add exactly, so ties break the same way whatever else is in the batch.
    gains = ((scores[:, None] - costs) * _SCORE_RESOLUTION).round().double()
    best_up_to = _running_best(gains).amax(1)
    best_from = _running_best(gains.flip(0).mT).flip(0).amax(1)
    best_after = torch.cat([best_from[1:], torch.zeros_like(best_from[:1])])
    behind = (best_up_to - best_up_to.amax(1, True)) / _SCORE_RESOLUTION
    return (best_up_to + best_after).argmax(-1), behind.float()


def has_switched(path: Tensor, costs: Tensor) -> Tensor:  # [B] and [B, H, H] -> [B] bool
    return costs[torch.arange(len(path), device=path.device), path.roll(1), path] > _REPORTED_SWITCH * _SWITCH_COST


def switch_costs(in_partner: Footprint, in_frame: Footprint, continues: Tensor) -> Tensor:  # [B] bool -> [B, H, H]
    """From each hypothesis of the pair before to each of this one, by the cells they share in their common frame."""
    before = Footprint(*(cells.roll(1, 0).float() for cells in in_frame))
    after = Footprint(*(cells.float() for cells in in_partner))
    shared = before.agrees @ after.agrees.mT
    could_share = torch.minimum(before.agrees @ after.tested.mT, before.tested @ after.agrees.mT).clamp(min=_MIN_CELLS)
    both_seen = continues & before.tested.flatten(1).any(1) & after.tested.flatten(1).any(1)
    return (1 - shared / (_SAME_LAYER * could_share)).clamp(min=0) * (_SWITCH_COST * both_seen[:, None, None])


def _running_best(gains: Tensor) -> Tensor:  # [B, H, H]
    """Running products in the (max, +) algebra, in log2(B) rounds."""
    reach = 1
    while reach < len(gains):
        longer = (gains[:-reach, :, :, None] + gains[reach:, None]).amax(2)
        gains = torch.cat([gains[:reach], longer])
        reach *= 2
    return gains
