"""Choosing the background among several motions. This is where a followed subject is rejected.

A *layer* is the part of the picture that moves with one motion. A subject that the camera follows, or a lorry that
passes, can win one pair's vote. The background is the layer that is widely spread and that goes on from pair to pair,
so the choice is made for a whole chain of pairs at once.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

_SWITCH_COST = 6.0  # in a score's units, which are logarithms: what three pairs with 7 times the support make up
_REPORTED_SWITCH = 0.4  # of that cost; a smaller one is the same layer, with some cells lost
_SAME_LAYER = 0.5  # the share of cells that two motions of one layer have in common, at least
_MIN_CELLS = 4  # fewer in common prove nothing
_SCORE_RESOLUTION = 64  # steps per unit of score


class Footprint(NamedTuple):
    """Where in one frame each of the H hypotheses of each pair holds."""

    agrees: Tensor  # [B, H, cells] bool
    tested: Tensor  # [B, H, cells] bool


class LayerChoice(NamedTuple):
    hypothesis: Tensor  # [B] the one that is the background
    switched: Tensor  # [B] bool: the best path had to change layers to take it


def spread(points: Tensor, weight: Tensor) -> Tensor:  # [..., N, 2] and [..., N] -> [...]
    """The area of the rectangle over which evenly scattered points would have the same covariance."""
    share = (weight / weight.sum(-1, keepdim=True).clamp(min=1e-6))[..., None]
    centred = points - (points * share).sum(-2, keepdim=True)
    xx, xy, _, yy = (centred.mT @ (centred * share)).flatten(-2).unbind(-1)
    return 12 * (xx * yy - xy * xy).clamp(min=0).sqrt()


def choose_layers(
    scores: Tensor,  # [B, H]
    in_partner: Footprint,  # in each pair's earlier frame
    in_frame: Footprint,  # and in its later one
    continues: Tensor,  # [B] bool: the pair starts at the frame where the one before it ends
) -> LayerChoice:
    """The hypotheses on the best path, as Viterbi would find it."""
    switch_costs = _switch_costs(in_partner, in_frame, continues)
    # Whole numbers add exactly, so ties break the same way whatever else is in the batch.
    gains = ((scores[:, None] - switch_costs) * _SCORE_RESOLUTION).round().double()
    best_up_to = _running_best(gains).amax(1)
    best_from = _running_best(gains.flip(0).mT).flip(0).amax(1)
    best_after = torch.cat([best_from[1:], torch.zeros_like(best_from[:1])])
    choice = (best_up_to + best_after).argmax(-1)
    paid = switch_costs[torch.arange(len(choice), device=choice.device), choice.roll(1), choice]
    return LayerChoice(choice, paid > _REPORTED_SWITCH * _SWITCH_COST)


def _switch_costs(in_partner: Footprint, in_frame: Footprint, continues: Tensor) -> Tensor:  # [B, H, H]
    """From each hypothesis of the pair before to each of this one, by the cells they share in their common frame."""
    before = Footprint(*(cells.roll(1, 0).float() for cells in in_frame))
    after = Footprint(*(cells.float() for cells in in_partner))
    shared = before.agrees @ after.agrees.mT
    could_share = torch.minimum(before.agrees @ after.tested.mT, before.tested @ after.agrees.mT).clamp(min=_MIN_CELLS)
    return (1 - shared / (_SAME_LAYER * could_share)).clamp(min=0) * (_SWITCH_COST * continues[:, None, None])


def _running_best(gains: Tensor) -> Tensor:  # [B, H, H]
    """Running products in the (max, +) algebra, in log2(B) rounds."""
    reach = 1
    while reach < len(gains):
        longer = (gains[:-reach, :, :, None] + gains[reach:, None]).amax(2)
        gains = torch.cat([gains[:reach], longer])
        reach *= 2
    return gains
