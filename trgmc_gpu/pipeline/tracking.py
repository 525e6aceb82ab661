"""Aligning frames to keyframes from a guess: a coarse shift, then patches from coarse to fine."""

from __future__ import annotations

import math
from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..congealing.links import Links
from ..congealing.single import fit_frames
from ..devices import upload
from ..features.correlation import find_shift, thumbnails, warp_level
from ..features.keypoints import take
from ..features.patches import MAX_UPRIGHT_DISTORTION, align_patches
from ..features.pyramid import Pyramid
from ..features.raster import Raster
from ..geometry import identities, project, translations
from .store import KeyframeStore
from .window import Window

AGREEMENT = 3.0  # standard deviations
MIN_SUPPORT = 6.0
_MIN_SHARE = 0.15
_FREEDOM = 0.01
_ROUGH_POINTS = 48
_MAX_ZOOM = 4.0
_MAX_ERROR = 10.0  # standard deviations; a link that is further off says nothing about the fit
_LevelCounts = tuple[tuple[int, int], ...]  # each pyramid level, and how many links are from it


class Fit(NamedTuple):
    homographies: Tensor  # [B, P, 3, 3] partner to frame
    ok: Tensor  # [B] bool
    support: Tensor  # [B] links that agree, on the level that has most; edges and distrusted points count less
    weakest: Tensor  # [B] the support of the partner that gives least
    share: Tensor  # [B] the support over the links that were tested
    error: Tensor  # [B] typical residual, in units


class Guess(IntEnum):
    """How far off a guess may be."""

    STEADY = 0  # by a small shift, and less than a pixel in any other way
    CLOSE = 1  # by a few pixels
    ROUGH = 2  # by about ten
    SHIFTED = 3  # and by a large translation besides


class Search(NamedTuple):
    points: int  # of each partner
    guess: Guess = Guess.SHIFTED
    upright: bool = False  # see `align_patches`


def track_frames(
    store: KeyframeStore,
    window: Window,
    positions: np.ndarray,  # [B]
    slots: np.ndarray,  # [B, P] of the partners, the most alike first
    guesses: Tensor,  # [B, P, 3, 3] partner to frame
    search: Search,
) -> tuple[Fit, Links]:
    partners, guesses = upload(slots, store.device), upload(guesses, store.device, torch.float32)

    def work(part: slice) -> tuple[Tensor, ...]:
        pyramid = window.pyramid(positions[part], 1 if search.guess == Guess.STEADY else None, quick=search.upright)
        fit, links = _track(store, pyramid, partners[part], guesses[part], search)
        return *fit, *links

    results = store.batcher.run(work, len(positions), store.frame_bytes // (2 if search.upright else 1))
    return Fit(*results[: len(Fit._fields)]), Links(*results[len(Fit._fields) :])


def _track(
    store: KeyframeStore, pyramid: Pyramid, slots: Tensor, homographies: Tensor, search: Search
) -> tuple[Fit, Links]:
    raster, model = store.raster, store.config.model
    belief = store.belief(slots)
    if search.guess == Guess.SHIFTED:
        homographies = (
            coarse_shift(store, pyramid, slots[:, 0], homographies[:, 0], belief[:, 0])[:, None] @ homographies
        )

    points = store.features.points[slots]
    expected = project(homographies, points)
    in_view = raster.contains(expected, raster.pitch(2))
    count = min(search.points, store.cells.count)
    chosen = store.merit(slots).add_(belief, alpha=1.5).add_(in_view, alpha=4).topk(count).indices
    points, belief = take(points, chosen), belief.gather(-1, chosen)

    def measure(level: int, number: int, steps: int = 1) -> Links:
        templates, some = store.templates(slots, chosen.narrow(2, 0, number), level), points.narrow(2, 0, number)
        found = align_patches(
            pyramid[level], templates, some, homographies, raster, level, steps=steps, upright=search.upright
        )
        return Links(some, found.target, found.sharpness, belief.narrow(2, 0, number) * found.found, found.tested)

    # The coarse links stay in: they carry the fit where blur or noise spoils the fine ones.
    kept: dict[int, Links] = {}
    rough, half = search.guess >= Guess.ROUGH, count // 2
    top = raster.patch_levels - 1
    for level in range(max(top, 2) if rough else min(top, 2), 1, -1) if search.guess > Guess.STEADY else ():
        number = min(half, _ROUGH_POINTS // slots.shape[1]) if search.upright else half
        broad = kept[min(level, top, 2)] = measure(min(level, top), number, 1 + rough)
        kernels = (12, 6, 4) if rough else (5, 3)
        homographies = fit_frames(broad, homographies, model=model, kernels=kernels, freedom=_FREEDOM)
    kept[1] = measure(1, half)
    if search.guess > Guess.STEADY:
        both = Links.join(list(kept.values()), 2)
        homographies = fit_frames(both, homographies, model=model, kernels=(5, 3), freedom=_FREEDOM)
    else:
        weight = kept[1].weight.flatten(1)[:, None]
        misses = (kept[1].target - take(expected, chosen[..., :half])).flatten(1, 2)
        homographies = translations(weight @ misses / weight.sum(-1, True).clamp(min=1)) @ homographies
    kept[0] = measure(0, count)
    links = Links.join(list(kept.values()), 2)
    homographies = fit_frames(links, homographies, model=model, kernels=(4, 3), freedom=_FREEDOM)
    counts = tuple((level, part.mask.shape[-1]) for level, part in kept.items())
    belief = torch.cat([belief[..., :number] for _, number in counts], -1)
    return _judge(links, homographies, belief, counts, raster), links


def coarse_shift(
    store: KeyframeStore,
    pyramid: Pyramid,
    slots: Tensor,  # [B]
    guesses: Tensor | None,  # [B, 3, 3]; None for no motion
    belief: Tensor,  # [B, N]
) -> Tensor:  # [B, 3, 3]
    """The translation that each guess lacks, from the trusted part of its partner's thumbnail."""
    expected = store.trusted_thumbnails(slots, belief)
    if guesses is not None:
        expected = warp_level(expected, guesses, store.raster)
    return find_shift(expected, thumbnails(pyramid, store.raster), store.raster)


def suits_upright(homographies: Tensor) -> np.ndarray:  # [B, 3, 3] on the CPU -> [B] bool
    matrices = homographies.numpy()
    return np.abs(matrices[:, :2, :2] / matrices[:, 2:, 2:] - np.eye(2)).max((1, 2)) < MAX_UPRIGHT_DISTORTION


def evidence(links: Links, deviations: Tensor, pitch: Tensor | float) -> Tensor:  # [F, P, L]
    """What each link says for its homography. An edge agrees by chance far more often than a corner."""
    corner = torch.hypot(*links.sharpness.unbind(-1)[2:]) * pitch > 1.5
    return torch.where(corner, 1.0, 0.25) * links.weight * (deviations < AGREEMENT)


def _judge(links: Links, homographies: Tensor, belief: Tensor, counts: _LevelCounts, raster: Raster) -> Fit:
    deviations = links.deviations(homographies)
    levels, pitch = _levels(counts, raster, belief.device)
    by_partner = torch.stack([evidence(links, deviations, pitch), belief * links.mask]) @ levels
    supports, tested = by_partner.sum(2)
    support, share = supports.amax(-1), (supports / tested.clamp(min=1)).amax(-1)

    sharpest = torch.hypot(*links.sharpness.unbind(-1)[:2])
    counted = links.weight * sharpest * (deviations < _MAX_ERROR)
    error = (counted * deviations).nansum((1, 2)) / (counted * sharpest).sum((1, 2)).clamp(min=1e-6)
    sane = is_plausible(homographies).all(1)
    homographies = torch.where(sane.view(-1, 1, 1, 1), homographies, identities(like=homographies))
    ok = sane & (support >= MIN_SUPPORT) & (share >= _MIN_SHARE)
    return Fit(homographies, ok, support, by_partner[0].amax(-1).amin(-1), share, error)


@lru_cache(maxsize=64)
def _levels(counts: _LevelCounts, raster: Raster, device: torch.device) -> tuple[Tensor, Tensor]:
    """Each link's pyramid level, one-hot `[L, 3]`, and its pitch `[L]`."""
    level = torch.cat([torch.full((count,), level) for level, count in counts])
    return upload(torch.eye(3)[level], device), upload(raster.pitch(0) * 2**level, device)


def is_plausible(homographies: Tensor) -> Tensor:  # [..., 3, 3] -> [...] bool
    """Whether a camera could do this between frames that overlap: no mirror, no collapse, no wild stretch."""
    a, b, x, c, d, y, g, h, _ = (homographies / homographies[..., 2:, 2:]).flatten(-2).unbind(-1)
    a, b, c, d = a - x * g, b - x * h, c - y * g, d - y * h  # the derivative at the centre
    area, tilt = a * d - b * c, torch.hypot(g, h)
    squareness = torch.hypot(a - d, b + c).square() / area
    return (area.log().abs() < 2 * math.log(_MAX_ZOOM)) & (squareness < 0.9) & (tilt < 1.3)
