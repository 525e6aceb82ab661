"""Registering frames to keyframes from a guess: a coarse shift, then patches from coarse to fine."""

from __future__ import annotations

from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..camera import Camera
from ..congealing.fit import Fit, LinkLevels, judge, uncertainty
from ..congealing.links import Links
from ..congealing.single import Solution, fit_frames
from ..features.correlation import find_shift, thumbnails, warp_level
from ..features.keypoints import take
from ..features.patches import MAX_UPRIGHT_DISTORTION, align_patches
from ..features.pyramid import Pyramid
from ..features.raster import Raster
from ..features.window import Window
from ..keyframes.cameras import Rows, through_each
from ..keyframes.map import KeyframeMap
from ..runtime.devices import upload

BEND_SIGMA = 0.01  # units of shear and perspective that a guess may lack
_COARSE, _MIDDLE, _FINE = 2, 1, 0  # the pyramid levels whose links are kept
_UPRIGHT_COARSE_POINTS = 48  # of all partners; upright patches mean a good guess, which needs few
# Kernel widths, in standard deviations. Each list ends at the inliers' limit, and starts at how far off the guess is.
_ROUGH_KERNELS, _CLOSE_KERNELS, _FINAL_KERNELS = (12, 6, 4), (5, 3), (4, 3)
# Added to `sampling_priority`, which spans 1.7: a point in view comes first, and then one on the background.
_IN_VIEW_PRIORITY, _BACKGROUND_PRIORITY = 4, 1.5


class Guess(IntEnum):
    """How far off a guess may be."""

    EXACT = -1  # by a fraction of a pixel, on frames that are sharp
    STEADY = 0  # by under a pixel, as after one step
    CLOSE = 1  # by a few pixels
    ROUGH = 2  # by about ten
    SHIFTED = 3  # and by a large translation besides


class Search(NamedTuple):
    points: int  # of each partner
    guess: Guess = Guess.SHIFTED
    upright: bool = False  # see `align_patches`


class Registration(NamedTuple):
    fit: Fit
    links: Links  # [B, P, L]


class _Chosen(NamedTuple):
    """The points of each partner that are looked for, the most useful first."""

    cells: Tensor  # [B, P, n]
    points: Tensor  # [B, P, n, 2]
    weight: Tensor  # [B, P, n]

    def first(self, count: int) -> _Chosen:
        return _Chosen(*(field.narrow(2, 0, count) for field in self))


def register_from_guess(
    keymap: KeyframeMap,
    window: Window,
    positions: np.ndarray,  # [B]
    partners: np.ndarray,  # [B, P] keyframes, the most alike first
    guesses: Tensor,  # [B, P, 3, 3] partner to frame
    search: Search,
) -> Registration:
    """Guesses and results are through the first partner's camera. The result is on the device."""
    slots = keymap.slots(partners)
    guesses = upload(guesses, keymap.device, torch.float32)
    top_level = None
    if search.upright and search.guess <= Guess.CLOSE:
        top_level = _FINE if search.guess == Guess.EXACT else _MIDDLE

    frame_bytes = keymap.store.frame_bytes // (2 if search.upright else 1)

    def through(camera: Camera, rows: Rows) -> Registration:
        frames, own_slots, own_guesses = positions[rows.on_host], slots[rows.on_device], guesses[rows.on_device]

        def work(part: slice) -> Registration:
            pyramid = window.pyramid(frames[part], top_level, keep_bytes=search.upright)
            return _coarse_to_fine(keymap, camera, pyramid, own_slots[part], own_guesses[part], search)

        return keymap.store.batcher.run(work, len(frames), frame_bytes)

    return through_each(keymap.graph.camera[partners[:, 0]], through, keymap.device)


def _coarse_to_fine(
    keymap: KeyframeMap, camera: Camera, pyramid: Pyramid, slots: Tensor, homographies: Tensor, search: Search
) -> Registration:
    store, raster = keymap.store, keymap.raster
    weight = store.link_weight(slots)
    if search.guess == Guess.SHIFTED:
        shift = coarse_shift(keymap, camera, pyramid, slots[:, 0], homographies[:, 0], weight[:, 0])
        homographies = shift[:, None] @ homographies
    count = min(search.points, store.cells.count)
    chosen = _choose_points(keymap, camera, slots, homographies, weight, count)
    half = chosen.first(count // 2)

    def measure(level: int, some: _Chosen, iterations: int = 1) -> Links:
        templates = store.templates(slots, some.cells, level)
        patches = align_patches(
            pyramid[level], templates, some.points, homographies, raster, camera, level,
            iterations=iterations, upright=search.upright,
        )  # fmt: skip
        return Links(some.points, patches.target, patches.sqrt_information, some.weight * patches.found, patches.tested)

    def fit(links: Links, kernels: tuple[int, ...]) -> Solution:
        return fit_frames(
            links, homographies, camera, model=keymap.config.model, kernels=kernels, bend_sigma=BEND_SIGMA
        )

    # The coarse links stay in: they carry the fit where blur or noise spoils the fine ones.
    by_level: dict[int, Links] = {}
    is_rough = search.guess >= Guess.ROUGH
    few = half.first(min(count // 2, _UPRIGHT_COARSE_POINTS // slots.shape[1])) if search.upright else half
    for level in _coarse_levels(raster, search):
        links = by_level[min(level, _COARSE)] = measure(level, few, iterations=2 if is_rough else 1)
        if search.guess > Guess.STEADY:
            homographies, _ = fit(links, _ROUGH_KERNELS if is_rough else _CLOSE_KERNELS)

    if search.guess > Guess.EXACT:
        by_level[_MIDDLE] = measure(_MIDDLE, half)
    if search.guess > Guess.STEADY:
        homographies, _ = fit(Links.join(list(by_level.values()), 2), _CLOSE_KERNELS)

    by_level[_FINE] = measure(_FINE, chosen)
    links = Links.join(list(by_level.values()), 2)
    homographies, information = fit(links, _FINAL_KERNELS)

    counts = tuple((level, part.mask.shape[-1]) for level, part in by_level.items())
    prior_weight = torch.cat([chosen.weight[..., :number] for _, number in counts], -1)
    levels = _link_levels(counts, raster, keymap.device)
    error = uncertainty(information, raster, keymap.config.model)
    return Registration(judge(links, homographies, camera, prior_weight, levels, error, raster), links)


def _choose_points(
    keymap: KeyframeMap, camera: Camera, slots: Tensor, guesses: Tensor, weight: Tensor, count: int
) -> _Chosen:
    points = keymap.store.features.points[slots]
    expected = camera.transfer(guesses, points)
    in_view = keymap.raster.contains(expected, keymap.raster.pitch(_COARSE))
    priority = keymap.store.sampling_priority(slots)
    priority.add_(weight, alpha=_BACKGROUND_PRIORITY).add_(in_view, alpha=_IN_VIEW_PRIORITY)
    cells = priority.topk(count).indices
    return _Chosen(cells, take(points, cells), weight.gather(-1, cells))


def _coarse_levels(raster: Raster, search: Search) -> list[int]:
    """The levels to go through before the middle one. A rough guess needs one, even on a raster that has none."""
    top = raster.patch_levels - 1
    if search.guess >= Guess.ROUGH:
        return list(range(top, _MIDDLE, -1)) or [top]
    return [_COARSE] if top >= _COARSE and not search.upright else []


def coarse_shift(
    keymap: KeyframeMap,
    camera: Camera,
    pyramid: Pyramid,
    slots: Tensor,  # [B]
    guesses: Tensor | None,  # [B, 3, 3]; None for no motion
    weight: Tensor,  # [B, N] of the partner's cells
) -> Tensor:  # [B, 3, 3]
    """The translation that each guess lacks, from its partner's weighted thumbnail."""
    expected = keymap.store.weighted_thumbnails(slots, weight)
    if guesses is not None:
        expected = warp_level(expected, guesses, keymap.raster, camera)
    return find_shift(expected, thumbnails(pyramid, keymap.raster), keymap.raster)


def suits_upright(homographies: Tensor) -> np.ndarray:  # [B, 3, 3] on the CPU -> [B] bool
    matrices = homographies.numpy()
    distortion = matrices[:, :2, :2] / matrices[:, 2:, 2:] - np.eye(2)
    return np.abs(distortion).max((1, 2)) < MAX_UPRIGHT_DISTORTION


@lru_cache(maxsize=64)
def _link_levels(counts: tuple[tuple[int, int], ...], raster: Raster, device: torch.device) -> LinkLevels:
    """`counts` has each level, and how many links in a row are from it."""
    level = torch.cat([torch.full((count,), level) for level, count in counts])
    return LinkLevels(upload(torch.eye(_COARSE + 1)[level], device), upload(raster.pitch(0) * 2**level, device))
