"""Registering frames to keyframes from a guess: a coarse shift, then patches from coarse to fine."""

from __future__ import annotations

from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import kernels
from ..camera import Camera
from ..congealing.fit import Fit, assess, judge
from ..congealing.links import Links
from ..congealing.single import fit_frames
from ..features.correlation import find_shift, thumbnails, warp_level
from ..features.patches import find_patches
from ..features.raster import Raster
from ..features.window import Window
from ..kernels.types import Assessment, PointTable, Preference, Pyramid, Solution
from ..keyframes.cameras import Rows, through_each
from ..keyframes.map import KeyframeMap
from ..runtime.devices import upload

BEND_SIGMA = 0.01  # units of shear and perspective that a guess may lack
_COARSE, _MIDDLE, _FINE = 2, 1, 0  # the pyramid levels whose links are kept
# Kernel widths, in standard deviations. Each list ends at the inliers' limit, and starts at how far off the guess is.
_ROUGH_KERNELS, _CLOSE_KERNELS, _FINAL_KERNELS = (12, 6, 4), (5, 3), (4, 3)
# Added to `Features.priority`, which spans 1.7: a point in view comes first, and then one on the background.
_IN_VIEW_PRIORITY, _BACKGROUND_PRIORITY = 4, 1.5


class Guess(IntEnum):
    """How far off a guess may be."""

    STEADY = 0  # by under a pixel, as after one step
    CLOSE = 1  # by a few pixels
    ROUGH = 2  # by about ten
    SHIFTED = 3  # and by a large translation besides


class Search(NamedTuple):
    points: int  # of each partner
    guess: Guess = Guess.SHIFTED
    levels: int = 3  # 2 or 3, from the finest. The coarse one widens the search, and outlasts blur and noise.


class Registration(NamedTuple):
    fit: Fit
    links: Links  # [B, P, L] on the device


class _Refined(NamedTuple):
    homographies: Tensor  # [B, P, 3, 3]
    assessment: Assessment
    links: Links


class _Chosen(NamedTuple):
    """The points of each partner that are looked for, the most useful first."""

    rows: Tensor  # [B, P, n] of their templates
    points: Tensor  # [B, P, n, 2]
    weight: Tensor  # [B, P, n]

    def first(self, count: int) -> _Chosen:
        return _Chosen(*(field.narrow(2, 0, count).contiguous() for field in self))


def register_from_guess(
    keymap: KeyframeMap,
    window: Window,
    positions: np.ndarray,  # [B]
    partners: np.ndarray,  # [B, P] keyframes, the most alike first
    guesses: Tensor | np.ndarray,  # [B, P, 3, 3] partner to frame
    search: Search,
) -> Registration:
    """Guesses and results are through the first partner's camera."""
    slots = keymap.slots(partners)
    starts = upload(guesses, keymap.device, torch.float32)
    top_level = None if search.guess >= Guess.ROUGH else min(search.levels, keymap.raster.patch_levels) - 1
    frame_bytes = keymap.store.frame_bytes * search.levels // 3

    def through(camera: Camera, rows: Rows) -> _Refined:
        frames, own_slots, own_guesses = positions[rows.on_host], slots[rows.on_device], starts[rows.on_device]

        def work(part: slice) -> _Refined:
            pyramid = window.pyramid(frames[part], top_level)
            return _coarse_to_fine(keymap, camera, pyramid, own_slots[part], own_guesses[part], search)

        return keymap.store.batcher.run(work, len(frames), frame_bytes)

    homographies, assessment, links = through_each(keymap.graph.camera[partners[:, 0]], through, keymap.device)
    return Registration(judge(homographies, assessment, keymap.raster), links)


def _coarse_to_fine(
    keymap: KeyframeMap, camera: Camera, pyramid: Pyramid, slots: Tensor, homographies: Tensor, search: Search
) -> _Refined:
    store, raster = keymap.store, keymap.raster
    if search.guess == Guess.SHIFTED:
        shift = coarse_shift(keymap, camera, pyramid, slots[:, 0], homographies[:, 0])
        homographies = shift[:, None] @ homographies
    count = min(search.points, store.cells.count)
    chosen = _choose_points(keymap, camera, slots, homographies, count)
    half = chosen.first(count // 2)

    def measure(level: int, some: _Chosen, iterations: int = 1) -> Links:
        table = store.template_table(level)
        patches = find_patches(
            pyramid[level], table, some.rows, some.points, homographies, raster, camera, level, iterations
        )
        return Links(some.points, patches.target, patches.sqrt_information, some.weight * patches.found, patches.tested)

    def fit(links: Links, kernels: tuple[int, ...]) -> Solution:
        return fit_frames(
            links, homographies, camera, model=keymap.config.model, kernels=kernels, bend_sigma=BEND_SIGMA
        )

    # The coarse links stay in: they carry the fit where blur or noise spoils the fine ones.
    by_level: dict[int, Links] = {}
    is_rough = search.guess >= Guess.ROUGH
    for level in _coarse_levels(raster, search):
        links = by_level[min(level, _COARSE)] = measure(level, half, iterations=2 if is_rough else 1)
        if search.guess > Guess.STEADY:
            homographies = fit(links, _ROUGH_KERNELS if is_rough else _CLOSE_KERNELS).homographies

    by_level[_MIDDLE] = measure(_MIDDLE, half)
    if search.guess > Guess.STEADY:
        homographies = fit(Links.join(list(by_level.values()), 2), _CLOSE_KERNELS).homographies

    by_level[_FINE] = measure(_FINE, chosen, iterations=1 if search.guess > Guess.STEADY else 2)  # no fit came first
    links = Links.join(list(by_level.values()), 2)
    groups = tuple((level, part.mask.shape[-1]) for level, part in by_level.items())
    prior_weight = torch.cat([half.weight] * (len(groups) - 1) + [chosen.weight], -1)
    solution = fit(links, _FINAL_KERNELS)
    return _Refined(solution.homographies, assess(links, prior_weight, solution, groups, raster), links)


def _choose_points(keymap: KeyframeMap, camera: Camera, slots: Tensor, guesses: Tensor, count: int) -> _Chosen:
    features = keymap.store.features
    table = PointTable(features.points, camera.undistort(features.points), features.priority, features.weight)
    cells, points, weight = kernels.best_points(table, slots, guesses, _preference(keymap.raster, camera), count)
    return _Chosen(keymap.store.template_rows(slots, cells), points, weight)


@lru_cache(maxsize=32)
def _preference(raster: Raster, camera: Camera) -> Preference:
    corner = camera.undistort(torch.tensor(raster.extent) - raster.pitch(_COARSE))
    return Preference(_BACKGROUND_PRIORITY, _IN_VIEW_PRIORITY, *corner.tolist())


def _coarse_levels(raster: Raster, search: Search) -> list[int]:
    """The levels to go through before the middle one. A rough guess needs one, even on a raster that has none."""
    top = raster.patch_levels - 1
    if search.guess >= Guess.ROUGH:
        return list(range(top, _MIDDLE, -1)) or [top]
    return [_COARSE] if top >= _COARSE and search.levels > _COARSE else []


def coarse_shift(
    keymap: KeyframeMap,
    camera: Camera,
    pyramid: Pyramid,
    slots: Tensor,  # [B]
    guesses: Tensor | None,  # [B, 3, 3]; None for no motion
) -> Tensor:  # [B, 3, 3]
    """The translation that each guess lacks, from its partner's weighted thumbnail."""
    expected = keymap.store.weighted_thumbnails(slots)
    if guesses is not None:
        expected = warp_level(expected, guesses, keymap.raster, camera).nan_to_num(0.0)
    return find_shift(expected, thumbnails(pyramid, keymap.raster), keymap.raster)
