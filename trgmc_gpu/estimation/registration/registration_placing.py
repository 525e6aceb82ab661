"""Placing frames against keyframes. Every frame is placed here: a keyframe or one between, offline or live."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from torch import Tensor

from ...geometry import distances
from ..congealing.judging import MIN_INLIER_WEIGHT, Fit
from ..features.raster import Raster
from ..features.window import Window
from ..keyframes.map import KeyframeMap
from .from_guess import Registration, register_from_guess

_GATE = 3.0  # standard deviations between a fit and its prior
_PARALLAX_SIGMA = 0.7  # pixels by which two fits to one layer differ, when it is not quite a plane
_TIGHT_UNCERTAINTY = 0.2  # pixels; no other search would better a firm fit with less
# A link must be firm wherever a shorter one can be had, or nothing else speaks for it:
_FIRM_RATIO = 0.3  # inliers, of the share that neighbouring frames give
FIRM_WEIGHT = 2 * MIN_INLIER_WEIGHT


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
    """A fit is not `ok` if it fails a chi-squared test against the prior.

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
