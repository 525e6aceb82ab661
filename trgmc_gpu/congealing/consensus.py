"""RANSAC for many pairs at once: the few motions that most matches agree on."""

from __future__ import annotations

from functools import lru_cache

import torch
from torch import Tensor

from ..camera import Camera
from ..features.keypoints import Matches
from ..runtime.devices import upload
from .links import Links
from .single import fit_frames

_SAMPLES = 192  # pairs of matches; they hit a motion that has a sixth of the matches 99 times in 100
_BEST_FIRST = 1.5  # the power that draws samples more often from the better matches
_TOLERANCE = 0.02  # units: wide enough for the perspective that a similarity lacks
_MAX_ZOOM = 3.0  # times; as far as the descriptors' scales reach
_KERNELS = (6, 5, 4, 3)  # quarters of the tolerance, narrowing as the homography takes over from the similarity
_BEND_SIGMA = 0.05  # units; the perspective of a wide lens that has turned by a few degrees


def motion_hypotheses(matches: Matches, camera: Camera, *, model: str, count: int) -> Tensor:  # [B, count, 3, 3]
    """Each hypothesis is the best motion for the matches that those before it leave over."""
    similarities, free = dominant_similarities(matches, model, count, _SAMPLES, _TOLERANCE)
    weight = ((free == 1) & matches.mask[:, None]).to(free.dtype)
    source, target = (points[:, None].expand(-1, count, -1, -1) for points in (matches.source, matches.target))
    links = Links.isotropic(source, target, weight, weight > 0, sigma=_TOLERANCE / 4).as_pairs()
    each = similarities.flatten(0, 1)[:, None]
    solved = fit_frames(links, each, camera, model=model, kernels=_KERNELS, bend_sigma=_BEND_SIGMA)
    return solved.homographies.view(-1, count, 3, 3)


def dominant_similarities(
    matches: Matches, model: str, count: int, samples: int, tolerance: float, weight: Tensor | None = None
) -> tuple[Tensor, Tensor]:  # [B, count, 3, 3] and [B, count, M]
    """The same as similarities through two matches each; and how far the earlier ones leave each match unexplained.

    That is 1 beyond the `tolerance`, and falls to 0 for an exact fit. `weight` `[B, M]` is each match's vote.
    """
    mask = matches.mask
    source = torch.where(mask[..., None], matches.source, 0)
    target = torch.where(mask[..., None], matches.target, 0)
    sampled = _sample_similarities(source, target, mask, model, samples)
    agreement = _agreement(sampled, source, target, tolerance)

    pair = torch.arange(len(mask), device=mask.device)
    unexplained = mask.to(source.dtype) if weight is None else weight
    free = torch.ones_like(unexplained)
    chosen, left_over = [], []
    for _ in range(count):
        best = (agreement @ unexplained[..., None])[..., 0].argmax(-1)
        chosen.append(sampled[pair, best])
        left_over.append(free)
        free = free * (1 - agreement[pair, best])
        unexplained = unexplained * (free == 1)

    a, b, shift_x, shift_y, one = torch.stack(chosen, 1).unbind(-1)
    similarities = torch.stack([a, -b, shift_x, b, a, shift_y, 0 * one, 0 * one, one], -1).unflatten(-1, (3, 3))
    return similarities, torch.stack(left_over, 1)


def _sample_similarities(source: Tensor, target: Tensor, mask: Tensor, model: str, count: int) -> Tensor:  # [B, S, 5]
    """Motions through two matches each, as scaled cosine and sine, shift, and 1."""
    draws = (_draws(count, source.device) * mask.sum(-1)[:, None, None]).long().flatten(1)
    ends = torch.cat([source, target], -1).gather(1, draws[..., None].expand(-1, -1, 4))
    first, second = ends.mT.chunk(2, -1)
    x, y, u, v = first.unbind(1)
    dx, dy, du, dv = (second - first).unbind(1)
    squared_length = (dx * dx + dy * dy).clamp(min=1e-12)
    a = (dx * du + dy * dv) / squared_length
    b = (dx * dv - dy * du) / squared_length
    may_turn = (torch.hypot(a, b).log().abs() < torch.tensor(_MAX_ZOOM).log()) & (model != "translation")
    a, b = torch.where(may_turn, a, 1), torch.where(may_turn, b, 0)
    return torch.stack([a, b, u - a * x + b * y, v - b * x - a * y, torch.ones_like(a)], -1)


def _agreement(similarities: Tensor, source: Tensor, target: Tensor, tolerance: float) -> Tensor:  # [B, S, M]
    """1 for a match `[B, M, 2]` that a similarity `[B, S, 5]` explains exactly, falling to 0 at the tolerance."""
    x, y = source.unbind(-1)
    u, v = target.unbind(-1)
    one, zero = torch.ones_like(x), torch.zeros_like(x)
    # The error in x and in y is linear in a similarity's five numbers.
    terms = torch.stack([x, y, -y, x, one, zero, zero, one, -u, -v], 1).view(len(x), 5, -1)
    squared_x, squared_y = (similarities @ terms).square_().chunk(2, -1)
    return (squared_x + squared_y).mul_(-(tolerance**-2)).add_(1).clamp_(min=0)


@lru_cache(maxsize=8)
def _draws(count: int, device: torch.device) -> Tensor:  # [2, S] from 0 up to, but not at, 1
    """The same draws for every pair, from a private generator: results repeat, whatever shares the batch."""
    uniform = torch.rand(2, count, generator=torch.Generator().manual_seed(0))
    uniform[1, ::3] = uniform[0, ::3]  # one match alone gives a shift, which two close ones would spoil with a turn
    return upload(uniform.pow(_BEST_FIRST) * 0.999, device)
