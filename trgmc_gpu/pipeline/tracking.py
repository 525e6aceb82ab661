"""Aligning frames to keyframes from a guess: a coarse shift, then patches from coarse to fine."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate

from ..congealing.links import Links
from ..congealing.single import fit_frames
from ..devices import upload
from ..features.correlation import find_shift, thumbnails, warp_thumbnails
from ..features.keypoints import take
from ..features.patches import align_patches
from ..features.pyramid import Pyramid
from ..features.raster import Raster
from ..geometry import identities, project, project_with_axes
from .store import KeyframeStore
from .window import Window

AGREEMENT = 3.0  # standard deviations
MIN_SUPPORT = 6.0
_MIN_SHARE = 0.15
_FREEDOM = 0.01
_MAX_ZOOM = 4.0
_MAX_ERROR = 10.0  # standard deviations; a link that is further off says nothing about the fit


class Fit(NamedTuple):
    homographies: Tensor  # [B, P, 3, 3] partner to frame
    ok: Tensor  # [B] bool
    support: Tensor  # [B] links that agree, on the level that has most; edges and distrusted points count less
    share: Tensor  # [B] that support over the links that were tested
    detail: Tensor  # [B] the support on the finest level
    error: Tensor  # [B] typical residual, in units


def track_frames(
    store: KeyframeStore,
    window: Window,
    positions: np.ndarray,  # [B]
    slots: np.ndarray,  # [B, P] of the partners
    guesses: Tensor,  # [B, P, 3, 3] partner to frame
    *,
    count: int,
    near: bool = False,
) -> tuple[Fit, Links]:
    """Align each frame with `count` points of each partner. A guess that is `near` is within a pixel or two."""
    partners, guesses = upload(slots, store.device), upload(guesses, store.device, torch.float32)

    def work(part: slice) -> tuple[Tensor, ...]:
        pyramid = window.pyramid(positions[part], 1 if near else None)
        fit, links = _track(store, pyramid, partners[part], guesses[part], count, near)
        return *fit, *links

    results = store.batcher.run(work, len(positions), store.frame_bytes)
    return Fit(*results[: len(Fit._fields)]), Links(*results[len(Fit._fields) :])


def _track(
    store: KeyframeStore, pyramid: Pyramid, slots: Tensor, homographies: Tensor, count: int, near: bool
) -> tuple[Fit, Links]:
    raster, model = store.raster, store.config.model
    belief = ((store.trust(slots) - 0.2) * 2).clamp(0.02, 1)
    if not near:
        homographies = coarse_shift(store, pyramid, slots, homographies, belief)[:, None] @ homographies

    points = store.features.points[slots]
    in_view = raster.contains(project(homographies, points), raster.pitch(2))
    chosen = (store.merit(slots) + 1.5 * belief + 4 * in_view).topk(min(count, store.cells.count)).indices
    points, belief = take(points, chosen), belief.gather(-1, chosen)

    def measure(level: int, number: int, steps: int) -> Links:
        templates = store.templates(slots, chosen[..., :number], level)
        found = align_patches(pyramid[level], templates, points[:, :, :number], homographies, raster, level, steps=steps)
        weight = belief[..., :number] * found.found
        return Links(points[:, :, :number], found.target, found.sharpness, weight, found.tested)

    half = chosen.shape[-1] // 2
    for level in () if near else range(max(raster.patch_levels - 1, 2), 1, -1):
        rough = measure(min(level, raster.patch_levels - 1), max(half // 2, 24), 2)
        homographies = fit_frames(rough, homographies, model=model, kernels=(12, 6, 4), freedom=_FREEDOM)
    coarse = measure(1, half, 1)
    homographies = fit_frames(coarse, homographies, model=model, kernels=(5, 3), freedom=_FREEDOM)
    # The coarse links stay in: they carry the fit where blur or noise spoils the fine ones.
    links = Links.join([coarse, measure(0, chosen.shape[-1], 2 if slots.shape[1] == 1 else 1)], 2)
    homographies = fit_frames(links, homographies, model=model, kernels=(4, 3), freedom=_FREEDOM)
    return _judge(links, homographies, torch.cat([belief[..., :half], belief], -1), half, raster), links


def coarse_shift(store: KeyframeStore, pyramid: Pyramid, slots: Tensor, homographies: Tensor, belief: Tensor) -> Tensor:
    """The translation `[B, 3, 3]` that the guesses lack, from the trusted part of the partners' thumbnails."""
    images = store.features.thumbnail[slots]
    weights = interpolate(belief.unflatten(-1, store.cells.shape), images.shape[-2:])
    expected = warp_thumbnails(images * weights, homographies, store.raster).sum(1)
    return find_shift(expected, thumbnails(pyramid, store.raster), store.raster)


def evidence(links: Links, deviations: Tensor, pitch: float) -> Tensor:  # [F, P, L]
    """What each link says for its homography. An edge agrees by chance far more often than a corner."""
    corner = torch.hypot(links.sharpness[..., 2], links.sharpness[..., 3]) * pitch > 1.5
    return torch.where(deviations < AGREEMENT, links.weight * (0.25 + 0.75 * corner), 0)


def _judge(links: Links, homographies: Tensor, belief: Tensor, coarse_count: int, raster: Raster) -> Fit:
    deviations = links.deviations(homographies)
    tested = belief * links.mask
    supports, shares = [], []
    for level, part in ((1, slice(coarse_count)), (0, slice(coarse_count, None))):
        on_level = Links(*(field[:, :, part] for field in links))
        supports.append(evidence(on_level, deviations[..., part], raster.pitch(level)).sum((1, 2)))
        shares.append(supports[-1] / tested[..., part].sum((1, 2)).clamp(min=1))
    support, share = torch.maximum(*supports), torch.maximum(*shares)

    precision = links.sharpness[..., 0].square() + links.sharpness[..., 1].square()
    counted = torch.where(deviations < _MAX_ERROR, links.weight * precision, 0)
    error = (counted * deviations * precision.rsqrt()).nansum((1, 2)) / counted.sum((1, 2)).clamp(min=1e-6)
    sane = is_plausible(homographies).all(1)
    homographies = torch.where(sane[:, None, None, None], homographies, identities(like=homographies))
    return Fit(homographies, sane & (support >= MIN_SUPPORT) & (share >= _MIN_SHARE), support, share, supports[1], error)


def is_plausible(homographies: Tensor) -> Tensor:  # [..., 3, 3] -> [...] bool
    """Whether a camera could do this between frames that overlap: no mirror, no collapse, no wild stretch."""
    axes = project_with_axes(homographies, homographies.new_zeros((1, 2)))[1]
    a, b, c, d = axes.flatten(-3).unbind(-1)
    area, stretch = a * d - b * c, axes.square().sum((-1, -2, -3))
    tilt = homographies[..., 2, :2].abs().sum(-1) / homographies[..., 2, 2]
    return (area.log().abs() < 2 * np.log(_MAX_ZOOM)) & (stretch < 2.9 * area) & (tilt.abs() < 1.5)
