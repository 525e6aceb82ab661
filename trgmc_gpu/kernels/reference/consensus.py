"""The scoring of RANSAC, for similarities."""

from __future__ import annotations

import torch
from torch import Tensor

from ..types import Similarities


def dominant_similarities(
    source: Tensor,  # [B, M, 2]
    target: Tensor,  # [B, M, 2]
    weight: Tensor,  # [B, M] each match's vote; 0 on padding
    order: Tensor,  # [M] int64: a ranking of the matches, in which those that weigh over a half then move to the front
    draws: Tensor,  # [2, S] from 0 up to 1: how far down that ranking the two matches of each candidate lie
    count: int,
    tolerance: float,
    max_zoom: float,
) -> Similarities:  # [B, count]
    """In turn, the candidate with most votes from the matches that no earlier one explains.

    A candidate that would zoom by `max_zoom` or more, in or out, is only the shift of its first match.
    """
    matches = torch.where(weight[..., None] > 0, torch.cat([source, target], -1), 0)
    in_order = weight[:, order]
    ranked = order[((in_order <= 0.5).long() + (in_order <= 0)).argsort(stable=True)]
    samples = ranked.gather(1, (draws.flatten() * (weight > 0).sum(1, True)).long())
    candidates = _through(matches, samples, max_zoom)
    agreement = _agreement(candidates, matches, tolerance)

    pair = torch.arange(len(weight), device=weight.device)
    unexplained = torch.ones_like(weight)
    chosen, left_over = [], []
    for _ in range(count):
        best = (agreement @ weight[..., None])[..., 0].argmax(-1)
        chosen.append(candidates[pair, best])
        left_over.append(unexplained)
        unexplained = unexplained * (1 - agreement[pair, best])
        weight = weight * (unexplained == 1)

    cos, sin, shift_x, shift_y, one = torch.stack(chosen, 1).unbind(-1)
    entries = cos, -sin, shift_x, sin, cos, shift_y, 0 * one, 0 * one, one
    return Similarities(torch.stack(entries, -1).unflatten(-1, (3, 3)), torch.stack(left_over, 1))


def _through(matches: Tensor, samples: Tensor, max_zoom: float) -> Tensor:  # [B, M, 4] and [B, 2 * S] -> [B, S, 5]
    """As scaled cosine and sine, shift, and 1."""
    first, second = matches.gather(1, samples[..., None].expand(-1, -1, 4)).chunk(2, 1)
    x, y, u, v = first.unbind(-1)
    dx, dy, du, dv = (second - first).unbind(-1)
    squared_length = (dx * dx + dy * dy).clamp(min=1e-12)
    cos = (dx * du + dy * dv) / squared_length
    sin = (dx * dv - dy * du) / squared_length
    zoom = torch.hypot(cos, sin)
    may_turn = (zoom < max_zoom) & (zoom * max_zoom > 1)
    cos, sin = torch.where(may_turn, cos, 1), torch.where(may_turn, sin, 0)
    return torch.stack([cos, sin, u - cos * x + sin * y, v - sin * x - cos * y, torch.ones_like(x)], -1)


def _agreement(candidates: Tensor, matches: Tensor, tolerance: float) -> Tensor:  # [B, S, 5], [B, M, 4] -> [B, S, M]
    """1 for a match that a candidate explains exactly, falling to 0 at the tolerance."""
    x, y, u, v = matches.unbind(-1)
    one, zero = torch.ones_like(x), torch.zeros_like(x)
    error_x = candidates @ torch.stack([x, -y, one, zero, -u], 1)
    error_y = candidates @ torch.stack([y, x, zero, one, -v], 1)
    return (1 - (error_x.square() + error_y.square()) / tolerance**2).clamp(min=0)
