"""RANSAC for many pairs at once: the few motions that most matches agree on."""

from __future__ import annotations

from functools import lru_cache

import torch
from torch import Tensor

from ... import kernels
from ...geometry.camera import Camera
from ...kernels.types import Similarities
from ...runtime.devices import upload
from ..features.keypoints import Matches
from .congealing_single import fit_frames
from .links import Links

_SAMPLES = 192  # pairs of matches; they hit a motion that has a sixth of the matches 99 times in 100
_BEST_FIRST = 1.5  # the power that draws samples more often from the better matches
_TOLERANCE = 0.02  # units: wide enough for the perspective that a similarity lacks
_MAX_ZOOM = 3.0  # times; as far as the descriptors' scales reach
_KERNELS = (6, 5, 4, 3)  # quarters of the tolerance, narrowing as the homography takes over from the similarity
_BEND_SIGMA = 0.05  # units; the perspective of a wide lens that has turned by a few degrees


def motion_hypotheses(matches: Matches, camera: Camera, *, model: str, count: int) -> Tensor:  # [B, count, 3, 3]
    """Each hypothesis is the best motion for the matches that those before it leave over."""
    votes = matches.mask.to(matches.source.dtype)
    best_first = torch.arange(votes.shape[1], device=votes.device)
    similarities, free = dominant_similarities(
        matches.source, matches.target, votes, best_first, model, count, _SAMPLES, _TOLERANCE
    )
    weight = ((free == 1) & matches.mask[:, None]).to(free.dtype)
    source, target = (points[:, None].expand(-1, count, -1, -1) for points in (matches.source, matches.target))
    links = Links.isotropic(source, target, weight, weight > 0, sigma=_TOLERANCE / 4).as_pairs()
    each = similarities.flatten(0, 1)[:, None]
    solved = fit_frames(links, each, camera, model=model, kernels=_KERNELS, bend_sigma=_BEND_SIGMA)
    return solved.homographies.view(-1, count, 3, 3)


def dominant_similarities(
    source: Tensor,  # [B, M, 2]
    target: Tensor,  # [B, M, 2]
    weight: Tensor,  # [B, M] each match's vote; 0 on padding
    order: Tensor,  # [M] int64: the best matches first
    model: str,
    count: int,
    samples: int,
    tolerance: float,
) -> Similarities:  # [B, count]
    """The same as similarities through two matches each."""
    max_zoom = 1.0 if model == "translation" else _MAX_ZOOM
    return kernels.dominant_similarities(
        source, target, weight, order, _draws(samples, source.device), count, tolerance, max_zoom
    )


@lru_cache(maxsize=8)
def _draws(count: int, device: torch.device) -> Tensor:  # [2, S] from 0 up to, but not at, 1
    """The same draws for every pair, from a private generator: results repeat, whatever shares the batch."""
    uniform = torch.rand(2, count, generator=torch.Generator().manual_seed(0))
    uniform[1, ::3] = uniform[0, ::3]  # one match alone gives a shift, which two close ones would spoil with a turn
    return upload(uniform.pow(_BEST_FIRST) * 0.999, device)
