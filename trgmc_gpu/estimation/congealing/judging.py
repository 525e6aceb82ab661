"""Judging a fit: how many of its links agree with it, and whether a camera could have moved so."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ... import kernels
from ...geometry import IDENTITY, identities
from ...geometry.camera import PINHOLE
from ...kernels import normal_equations
from ...kernels.types import Assessment, Judging, Solution
from ...runtime.devices import as_arrays, upload
from ..features.raster import Raster
from .fitting import linearise_links
from .links import INLIER_DEVIATION, Links

MIN_INLIER_WEIGHT = 6.0  # corners; four would fit any homography
LOOSE = 0.6  # pixels of residual; a rigid scene fits its neighbour more tightly, even under forward motion
_MIN_INLIER_RATIO = 0.12  # unrelated frames reach about a tenth
_MAX_UNCERTAINTY = 1.0  # pixels; links that leave more open are too few or too noisy
_MIN_BREADTH = 4.0  # pixels, half a patch; within it, links all see one row of detail, and nothing of the rest
JUDGING = Judging(
    inlier_deviation=INLIER_DEVIATION,
    counted_deviation=10.0,  # a link that is further off says nothing about the fit
    corner_precision=1.5,
    edge_weight=0.25,  # an edge agrees by chance far more often
    max_zoom=4.0,  # further than the descriptors' scales reach
    max_anisotropy=0.9,  # one axis stretched 2.5 times the other
    max_tilt=1.3,  # with more, the horizon runs through the frame
)
TESTED, FOUND, AGREEING, STRENGTH = range(4)  # the last axis of `Assessment.sums`
Groups = tuple[tuple[int, int], ...]  # runs of links: the pyramid level that each was found on, and its length


class Fit(NamedTuple):
    """On the CPU, where the decisions are made."""

    homographies: Tensor  # [B, P, 3, 3] reference to frame
    ok: np.ndarray  # [B] bool
    inlier_weight: np.ndarray  # [B] of the links that agree, on the level that has most; a background corner weighs 1
    inlier_ratio: np.ndarray  # [B] the inlier weight over that of all the links that were tested
    error: np.ndarray  # [B] typical residual, in units
    uncertainty: np.ndarray  # [B] units of error over the frame that the links leave possible
    is_wide: np.ndarray  # [B] bool: it took a wide search

    def put(self, rows: np.ndarray, others: Fit, taken: np.ndarray | slice = slice(None)) -> None:
        """Overwrite these rows with those `taken` from another."""
        self.homographies[rows] = others.homographies[taken]
        for field, new in zip(self[1:], others[1:], strict=True):
            field[rows] = new[taken]


def assess(links: Links, prior_weight: Tensor, solution: Solution, groups: Groups, raster: Raster) -> Assessment:
    """`prior_weight` `[B, P, L]` is what each link would weigh, had it been found."""
    device, pitches = prior_weight.device, [raster.pitch(level) for level, _ in groups]
    return kernels.assess(
        links, prior_weight, solution, _numbered(groups, device), pitches, _leverage(raster, device), JUDGING
    )


def judge(homographies: Tensor, assessment: Assessment, raster: Raster, is_wide: bool) -> Fit:  # [B, P, 3, 3]
    fitted, sums, error, uncertainty, breadth, is_plausible = as_arrays(homographies, *assessment)
    by_level = sums.sum(1)
    inlier_weight = by_level[..., STRENGTH].max(1)
    inlier_ratio = (by_level[..., STRENGTH] / np.maximum(by_level[..., TESTED], 1)).max(1)
    is_certain = (uncertainty < _MAX_UNCERTAINTY * raster.pitch(0)) & (breadth > _MIN_BREADTH * raster.pitch(0))
    fitted[~is_plausible] = IDENTITY
    return Fit(
        homographies=torch.from_numpy(fitted),
        ok=is_plausible & is_certain & (inlier_weight >= MIN_INLIER_WEIGHT) & (inlier_ratio >= _MIN_INLIER_RATIO),
        inlier_weight=inlier_weight,
        inlier_ratio=inlier_ratio,
        error=error,
        uncertainty=uncertainty,
        is_wide=np.full(len(error), is_wide),
    )


@lru_cache(maxsize=64)
def _numbered(groups: Groups, device: torch.device) -> Tensor:  # [L] int64
    return upload(np.arange(len(groups)).repeat([length for _, length in groups]), device)


@lru_cache(maxsize=32)
def _leverage(raster: Raster, device: torch.device) -> Tensor:  # [8, 8]
    """The mean of J'J over the frame, which turns an update's covariance into a mean squared error."""
    points = raster.probes(5)[None, None]
    weight = torch.full(points.shape[:-1], 1 / points.shape[-2], dtype=points.dtype)
    linearisation = linearise_links(Links.isotropic(points, points, weight, weight > 0), identities(1, 1), PINHOLE)
    return upload(normal_equations(linearisation, weight).hessian[0], device, torch.float32)
