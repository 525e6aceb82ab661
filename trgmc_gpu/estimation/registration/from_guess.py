"""Registering frames to keyframes from a guess, from coarse to fine. Every frame is placed here, offline or live."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ... import kernels
from ...geometry import distances
from ...geometry.camera import Camera
from ...kernels.types import Assessment, Chosen, PointTable, Preference, Pyramid, Solution
from ...runtime.devices import upload
from ..congealing.cameras import Rows, through_each
from ..congealing.fitting import MIN_INLIER_WEIGHT, NARROW_WIDTHS, Fit, assess, fit_frames, judge
from ..congealing.links import Links
from ..features import Raster, Window
from ..features.keypoints import find_patches
from ..keyframes import KeyframeMap

_COARSE, _MIDDLE, _FINE = 2, 1, 0  # the pyramid levels whose links are kept
_WIDE_WIDTHS = (12, 6, 4)  # standard deviations, from how far off a guess may be
# Added to `Features.priority`, which spans 1.7: a point in view comes first, and then one on the background.
_IN_VIEW_PRIORITY, _BACKGROUND_PRIORITY = 4, 1.5

_GATE = 3.0  # standard deviations between a fit and its prior
_PARALLAX_SIGMA = 0.7  # pixels by which two fits to one layer differ, when it is not quite a plane
_TIGHT_UNCERTAINTY = 0.2  # pixels; no other search would better a firm fit with less
# A link must be firm wherever a shorter one can be had, or nothing else speaks for it:
_FIRM_RATIO = 0.3  # inliers, of the share that neighbouring frames give
FIRM_WEIGHT = 2 * MIN_INLIER_WEIGHT


class Registration(NamedTuple):
    fit: Fit
    links: Links  # [B, P, L] on the device


class _Refined(NamedTuple):
    homographies: Tensor  # [B, P, 3, 3]
    assessment: Assessment
    links: Links


def register_from_guess(
    keymap: KeyframeMap,
    window: Window,
    positions: np.ndarray,  # [B]
    references: np.ndarray,  # [B, P] keyframes, the most alike first
    guesses: Tensor | np.ndarray,  # [B, P, 3, 3] reference to frame
    *,
    wide: bool,
) -> Registration:
    """Refine guessed homographies by tracking patches. Both are through the first reference's camera.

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
    half = Chosen(*(field.narrow(2, 0, count // 2).contiguous() for field in chosen))

    def measure(level: int, some: Chosen, iterations: int = 1) -> Links:
        table = store.template_table(level)
        patches = find_patches(
            pyramid[level], table, some.cells, some.points, homographies, raster, camera, level, iterations
        )
        return Links(some.points, patches.target, patches.sqrt_information, some.weight * patches.found, patches.tested)

    def fit(links: Links, widths: tuple[int, ...]) -> Solution:
        return fit_frames(links, homographies, camera, model=keymap.config.model, widths=widths)

    # The coarse links stay in: they carry the fit where blur or noise spoils the fine ones.
    by_level: dict[int, Links] = {}
    if wide:
        top = raster.patch_levels - 1
        for level in range(top, _MIDDLE, -1) or [top]:
            links = by_level[min(level, _COARSE)] = measure(level, half, iterations=2)
            homographies = fit(links, _WIDE_WIDTHS).homographies
    by_level[_MIDDLE] = measure(_MIDDLE, half)
    if wide:
        homographies = fit(Links.join(list(by_level.values()), 2), NARROW_WIDTHS).homographies
    by_level[_FINE] = measure(_FINE, chosen, iterations=1 if wide else 2)
    links = Links.join(list(by_level.values()), 2)
    groups = tuple((level, part.mask.shape[-1]) for level, part in by_level.items())
    prior_weight = torch.cat([half.weight] * (len(groups) - 1) + [chosen.weight], -1)
    solution = fit(links, NARROW_WIDTHS)
    return _Refined(solution.homographies, assess(links, prior_weight, solution, groups, raster), links)


def _choose_points(keymap: KeyframeMap, camera: Camera, slots: Tensor, guesses: Tensor, count: int) -> Chosen:
    """Choose the points to look for, the most useful first. Their `cells` are rows of the template table."""
    features = keymap.store.features
    table = PointTable(features.points, camera.undistort(features.points), features.priority, features.weight)
    cells, points, weight = kernels.best_points(table, slots, guesses, _preference(keymap.raster, camera), count)
    return Chosen(keymap.store.template_rows(slots, cells), points, weight)


@lru_cache(maxsize=32)
def _preference(raster: Raster, camera: Camera) -> Preference:
    corner = camera.undistort(torch.tensor(raster.extent) - raster.pitch(_COARSE))
    return Preference(_BACKGROUND_PRIORITY, _IN_VIEW_PRIORITY, *corner.tolist())


class Prior(NamedTuple):
    """Where the steps or the poses put B frames."""

    homographies: Tensor | np.ndarray  # [B, P, 3, 3] from each of P keyframes
    sigma: np.ndarray  # [B] units over the frame; infinite for one that only says where to look


def place(
    keymap: KeyframeMap,
    window: Window,
    positions: np.ndarray,  # [B]
    references: np.ndarray,  # [B, P] keyframes, the most alike first
    prior: Prior,
    *,
    is_close: bool = False,
) -> Registration:
    """Register frames near a prior. A fit is not `ok` if it fails a chi-squared test against that.

    If the prior `is_close`, a narrow search comes first, and a wide one only for the frames that it did not settle.
    The links are then those of the narrow one.
    """
    raster = keymap.raster

    def search(rows: np.ndarray, wide: bool) -> Registration:
        guesses = prior.homographies[rows]
        fit, links = register_from_guess(keymap, window, positions[rows], references[rows], guesses, wide=wide)
        apart = distances(fit.homographies[:, 0], guesses[:, 0], raster.probes(2)).mean(1)
        variance = np.square(prior.sigma[rows]) + np.square(fit.uncertainty) + (_PARALLAX_SIGMA * raster.pitch(0)) ** 2
        return Registration(fit._replace(ok=fit.ok & (np.square(apart) < _GATE**2 * variance)), links)

    found = search(np.arange(len(positions)), wide=not is_close)
    if is_close and len(unsettled := np.flatnonzero(~is_tight(found.fit, raster))):
        found.fit.put(unsettled, search(unsettled, wide=True).fit)
    return found


def is_tight(fit: Fit, raster: Raster) -> np.ndarray:  # [B] bool
    return is_firm(fit) & (fit.uncertainty < _TIGHT_UNCERTAINTY * raster.pitch(0))


def is_firm(fit: Fit, continuity: np.ndarray | float = 1.0) -> np.ndarray:  # [B] bool
    return fit.ok & (fit.inlier_weight >= FIRM_WEIGHT) & (fit.inlier_ratio >= _FIRM_RATIO * continuity)
