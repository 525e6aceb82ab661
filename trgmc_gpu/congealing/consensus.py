"""Pruning by consensus: the few motions that most matches agree on, for many pairs at once."""

from __future__ import annotations

from functools import lru_cache

import torch
from torch import Tensor

from ..devices import upload
from .links import Links
from .single import fit_frames

_SAMPLES = 192
_TOLERANCE = 0.02  # units: wide enough for the perspective that a similarity lacks
_MAX_ZOOM = 3.0


def rival_motions(
    source: Tensor,  # [B, M, 2] best matches first
    target: Tensor,  # [B, M, 2]
    mask: Tensor,  # [B, M] bool
    *,
    model: str,
    rivals: int,
) -> Tensor:  # [B, rivals, 3, 3]
    """Each rival is the best motion for the matches that those before it leave over."""
    source, target = torch.where(mask[..., None], source, 0), torch.where(mask[..., None], target, 0)
    guesses = _similarities(source, target, mask, model)
    (x, y), (u, v), one = source.unbind(-1), target.unbind(-1), torch.ones_like(source[..., 0])
    zero = torch.zeros_like(one)
    terms = torch.stack([x, y, -y, x, one, zero, zero, one, -u, -v], 1).view(len(x), 5, -1)
    errors = (guesses @ terms).square_().unflatten(-1, (2, -1))
    agreement = (errors[..., 0, :] + errors[..., 1, :]).mul_(-(_TOLERANCE**-2)).add_(1).clamp_(min=0)

    pair, left, chosen, voters = torch.arange(len(x), device=x.device), mask.to(x.dtype), [], []
    for _ in range(rivals):
        best = (agreement @ left[..., None])[..., 0].argmax(-1)
        chosen.append(guesses[pair, best])
        voters.append(left)
        left = left * (agreement[pair, best] == 0)
    a, b, shift_x, shift_y, unit = torch.stack(chosen, 1).flatten(0, 1).unbind(-1)
    start = torch.stack([a, -b, shift_x, b, a, shift_y, 0 * unit, 0 * unit, unit], -1).view(-1, 1, 3, 3)

    weight = torch.stack(voters, 1)
    starts, ends = (points[:, None].expand(-1, rivals, -1, -1) for points in (source, target))
    links = Links.isotropic(starts, ends, weight, weight > 0, sigma=_TOLERANCE / 4).as_pairs()
    return fit_frames(links, start, model=model, kernels=(6, 5, 4, 3), freedom=0.05).view(-1, rivals, 3, 3)


def _similarities(source: Tensor, target: Tensor, mask: Tensor, model: str) -> Tensor:  # [B, S, 5]
    """Motions through two matches each, as scaled cosine and sine, shift, and 1."""
    draws = (_draws(source.device) * mask.sum(-1)[:, None, None]).long().flatten(1)
    ends = torch.cat([source, target], -1).gather(1, draws[..., None].expand(-1, -1, 4))
    first, second = ends.mT.chunk(2, -1)
    (x, y, u, v), (dx, dy, du, dv) = first.unbind(1), (second - first).unbind(1)
    length = (dx * dx + dy * dy).clamp(min=1e-12)
    a, b = (dx * du + dy * dv) / length, (dx * dv - dy * du) / length
    usable = (torch.hypot(a, b).log().abs() < torch.tensor(_MAX_ZOOM).log()) & (model != "translation")
    a, b = torch.where(usable, a, 1), torch.where(usable, b, 0)
    return torch.stack([a, b, u - a * x + b * y, v - b * x - a * y, torch.ones_like(a)], -1)


@lru_cache(maxsize=8)
def _draws(device: torch.device) -> Tensor:  # [2, S] in 0 to 1, more often near the best matches
    """The same draws for every pair, from a private generator: results repeat, whatever shares the batch."""
    return upload(torch.rand(2, _SAMPLES, generator=torch.Generator().manual_seed(0)).pow(1.5) * 0.999, device)
