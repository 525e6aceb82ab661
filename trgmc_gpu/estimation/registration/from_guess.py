"""Registering frames to keyframes from a guess: patches are found from coarse to fine."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ... import kernels
from ...geometry.camera import Camera
from ...kernels.types import Assessment, PointTable, Preference, Pyramid, Solution
from ...runtime.devices import upload
from ..congealing.congealing_single import NARROW_KERNELS, fit_frames
from ..congealing.judging import Fit, assess, judge
from ..congealing.links import Links
from ..features.patches import find_patches
from ..features.raster import Raster
from ..features.window import Window
from ..keyframes.cameras import Rows, through_each
from ..keyframes.map import KeyframeMap

_COARSE, _MIDDLE, _FINE = 2, 1, 0  # the pyramid levels whose links are kept
_WIDE_KERNELS = (12, 6, 4)  # standard deviations, from how far off a guess may be
# Added to `Features.priority`, which spans 1.7: a point in view comes first, and then one on the background.
_IN_VIEW_PRIORITY, _BACKGROUND_PRIORITY = 4, 1.5


class Registration(NamedTuple):
    fit: Fit
    links: Links  # [B, P, L] on the device


class _Refined(NamedTuple):
    homographies: Tensor  # [B, P, 3, 3]
    assessment: Assessment
    links: Links


class _Chosen(NamedTuple):
    """The points of each reference that are looked for, the most useful first."""

    rows: Tensor  # [B, P, n] of their templates
    points: Tensor  # [B, P, n, 2]
    weight: Tensor  # [B, P, n]

    def first(self, count: int) -> _Chosen:
        return _Chosen(*(field.narrow(2, 0, count).contiguous() for field in self))


def register_from_guess(
    keymap: KeyframeMap,
    window: Window,
    positions: np.ndarray,  # [B]
    references: np.ndarray,  # [B, P] keyframes, the most alike first
    guesses: Tensor | np.ndarray,  # [B, P, 3, 3] reference to frame
    *,
    wide: bool,
) -> Registration:
    """Guesses and results are through the first reference's camera.

    A narrow search reaches about two pixels. A `wide` one reaches ten, and its coarse links outlast blur and noise.
    """
    slots = keymap.slots(references)
    starts = upload(guesses, keymap.device, torch.float32)
    top_level = keymap.raster.patch_levels - 1 if wide else _MIDDLE

    def through(camera: Camera, rows: Rows) -> _Refined:
        frames, own_slots, own_guesses = positions[rows.on_host], slots[rows.on_device], starts[rows.on_device]

        def work(part: slice) -> _Refined:
            pyramid = window.pyramid(frames[part], top_level)
            return _coarse_to_fine(keymap, camera, pyramid, own_slots[part], own_guesses[part], wide)

        return keymap.store.batcher.run(work, len(frames), keymap.store.frame_bytes)

    homographies, assessment, links = through_each(keymap.graph.camera[references[:, 0]], through, keymap.device)
    return Registration(judge(homographies, assessment, keymap.raster, wide), links)


def _coarse_to_fine(
    keymap: KeyframeMap, camera: Camera, pyramid: Pyramid, slots: Tensor, homographies: Tensor, wide: bool
) -> _Refined:
    store, raster = keymap.store, keymap.raster
    count = min(keymap.config.points // slots.shape[1], store.cells.count)
    chosen = _choose_points(keymap, camera, slots, homographies, count)
    half = chosen.first(count // 2)

    def measure(level: int, some: _Chosen, iterations: int = 1) -> Links:
        table = store.template_table(level)
        patches = find_patches(
            pyramid[level], table, some.rows, some.points, homographies, raster, camera, level, iterations
        )
        return Links(some.points, patches.target, patches.sqrt_information, some.weight * patches.found, patches.tested)

    def fit(links: Links, kernels: tuple[int, ...]) -> Solution:
        return fit_frames(links, homographies, camera, model=keymap.config.model, kernels=kernels)

    # The coarse links stay in: they carry the fit where blur or noise spoils the fine ones.
    by_level: dict[int, Links] = {}
    if wide:
        top = raster.patch_levels - 1
        for level in range(top, _MIDDLE, -1) or [top]:
            links = by_level[min(level, _COARSE)] = measure(level, half, iterations=2)
            homographies = fit(links, _WIDE_KERNELS).homographies
    by_level[_MIDDLE] = measure(_MIDDLE, half)
    if wide:
        homographies = fit(Links.join(list(by_level.values()), 2), NARROW_KERNELS).homographies
    by_level[_FINE] = measure(_FINE, chosen, iterations=1 if wide else 2)
    links = Links.join(list(by_level.values()), 2)
    groups = tuple((level, part.mask.shape[-1]) for level, part in by_level.items())
    prior_weight = torch.cat([half.weight] * (len(groups) - 1) + [chosen.weight], -1)
    solution = fit(links, NARROW_KERNELS)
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
