"""Registering frames to keyframes from a guess, from coarse to fine. Every frame is placed here, offline or live."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...geometry import distances
from ...geometry.camera import Camera
from ...kernels.links import Links
from ...kernels.stages import Preference, Registered, Registering, Round, register_frames
from ...runtime.devices import upload
from ..congealing.cameras import Rows, through_each
from ..congealing.fitting import JUDGING, MIN_INLIER_WEIGHT, NARROW_WIDTHS, Fit, fitting_of, judge, leverage_of
from ..features import Raster, Window
from ..features.keypoints import patch_tracking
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
    store, device = keymap.store, keymap.device
    slots, starts = keymap.slots(references), upload(guesses, device, torch.float32)
    count = min(keymap.config.points // references.shape[1], store.cells.count)

    def through(camera: Camera, rows: Rows) -> Registered:
        frames, own_slots, own_guesses = positions[rows.on_host], slots[rows.on_device], starts[rows.on_device]
        plan = _plan(keymap.raster, camera, keymap.config.model, count, wide, device)

        def work(part: slice) -> Registered:
            pixels = window.indexed(frames[part])
            return register_frames(*pixels, store.patches, own_slots[part], own_guesses[part], camera, plan)

        return store.batcher.run(work, len(frames), store.stage_bytes)

    homographies, assessment, links = through_each(keymap.graph.camera[references[:, 0]], through, device)
    return Registration(judge(homographies, assessment, keymap.raster, wide), links)


@lru_cache(maxsize=64)
def _plan(raster: Raster, camera: Camera, model: str, count: int, wide: bool, device: torch.device) -> Registering:
    """The coarse links stay in: they carry the fit where blur or noise spoils the fine ones."""

    def round_on(level: int, iterations: int, widths: tuple[float, ...], is_kept: bool = True) -> Round:
        points, tracking = count if level == _FINE else count // 2, patch_tracking(level, iterations)
        return Round(level, raster.pitch(level), points, tracking, fitting_of(model, widths, device), is_kept)

    if wide:
        top = raster.patch_levels - 1
        rounds = [round_on(level, 2, _WIDE_WIDTHS, level == _COARSE) for level in range(top, _MIDDLE, -1) or [top]]
        rounds += round_on(_MIDDLE, 1, NARROW_WIDTHS), round_on(_FINE, 1, NARROW_WIDTHS)
    else:
        rounds = [round_on(_MIDDLE, 1, ()), round_on(_FINE, 2, NARROW_WIDTHS)]
    corner = camera.undistort(torch.tensor(raster.extent) - raster.pitch(_COARSE))
    preference = Preference(_BACKGROUND_PRIORITY, _IN_VIEW_PRIORITY, *corner.tolist())
    return Registering(rounds, preference, leverage_of(raster, device), JUDGING)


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
        apart = distances(fit.homographies, guesses, raster.probes(2))[:, 0].mean(1)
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
