"""Choosing the background among rival motions.

A subject that the camera follows, or a lorry that passes, can win one pair's vote. The background is the layer that
is widely spread and that goes on from pair to pair, so the choice is made for a whole chain of pairs at once.
"""

from __future__ import annotations

import torch
from torch import Tensor

_SWITCH_COST = 6.0  # in the units of a score: the natural logarithm of support
_SAME_LAYER = 0.5  # share of cells that two motions of one layer have in common, at least
_FEW_CELLS = 4


def spread(points: Tensor, weight: Tensor) -> Tensor:  # [..., N, 2] and [..., N] -> [...]
    """The area of the rectangle over which evenly scattered points would have the same covariance."""
    share = (weight / weight.sum(-1, keepdim=True).clamp(min=1e-6))[..., None]
    centred = points - (points * share).sum(-2, keepdim=True)
    xx, xy, _, yy = (centred.mT @ (centred * share)).flatten(-2).unbind(-1)
    return 12 * (xx * yy - xy * xy).clamp(min=0).sqrt()


def choose_layers(
    scores: Tensor,  # [B, R] for each pair's rivals
    leaves: Tensor,  # [B, R, 2, cells] bool: where each rival holds, and was tested, in the pair's earlier frame
    arrives: Tensor,  # [B, R, 2, cells] bool: and in its later frame
    follows: Tensor,  # [B] bool: the pair starts at the frame where the one before it ends
) -> tuple[Tensor, Tensor]:  # [B] each
    """The rival on the best path, as Viterbi would find it; and whether the path had to change layers to take it."""
    (before, tried_before), (after, tried_after) = arrives.roll(1, 0).float().unbind(2), leaves.float().unbind(2)
    smaller = torch.minimum(before @ tried_after.mT, tried_before @ after.mT).clamp(min=_FEW_CELLS)
    switch = (1 - before @ after.mT / (_SAME_LAYER * smaller)).clamp(min=0) * (_SWITCH_COST * follows[:, None, None])
    # Whole numbers add exactly, so ties break the same way whatever else is in the batch.
    steps = ((scores[:, None] - switch) * 64).round().double()
    up_to = _running_best(steps).amax(1)
    onward = _running_best(steps.flip(0).mT).flip(0).amax(1)
    choice = (up_to + torch.cat([onward[1:], torch.zeros_like(onward[:1])])).argmax(-1)
    return choice, switch[torch.arange(len(choice), device=choice.device), choice.roll(1), choice] > 0.4 * _SWITCH_COST


def _running_best(steps: Tensor) -> Tensor:  # [B, R, R]
    """Running products in the (max, +) algebra, in log2(B) rounds."""
    reach = 1
    while reach < len(steps):
        steps = torch.cat([steps[:reach], (steps[:-reach, :, :, None] + steps[reach:, None]).amax(2)])
        reach *= 2
    return steps
