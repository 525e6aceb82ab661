"""Judging a fit: how many of its links agree with it, and whether a camera could have moved so."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from ..camera import PINHOLE, Camera
from ..features.raster import Raster
from ..geometry import identities, invert
from ..runtime.devices import download, upload
from .equations import PARAMETERS, linearise, normal_equations
from .layers import breadth
from .links import INLIER_DEVIATION, Links

MIN_INLIER_WEIGHT = 6.0  # corners; four would fit any homography
_MIN_INLIER_RATIO = 0.12  # unrelated frames reach about a tenth
_CORNER_PRECISION = 1.5  # per pixel of a level, in a link's worst direction; below it the link is on an edge
_EDGE_WEIGHT = 0.25  # of a corner's; an edge agrees by chance far more often
_MAX_COUNTED_DEVIATION = 10.0  # standard deviations; a link that is further off says nothing about the fit
_MAX_UNCERTAINTY = 1.0  # pixels; links that leave more open are too few or too noisy
_MIN_BREADTH = 4.0  # pixels, half a patch; within it, links all see one row of detail, and nothing of the rest
# Between frames that overlap:
_MAX_ZOOM = 4.0  # times; further than the descriptors' scales reach
_MAX_ANISOTROPY = 0.9  # (s1 - s2)^2 / (s1 s2) of the singular values: one axis stretched 2.5 times the other
_MAX_TILT = 1.3  # per unit; with more, the horizon runs through the frame


class Fit(NamedTuple):
    homographies: Tensor  # [B, P, 3, 3] partner to frame
    ok: Tensor  # [B] bool
    inlier_weight: Tensor  # [B] of the links that agree, on the level that has most; a background corner weighs 1
    weakest_inlier_weight: Tensor  # [B] the same for the partner that gives least
    inlier_ratio: Tensor  # [B] the inlier weight over that of all the links that were tested
    error: Tensor  # [B] typical residual, in units
    uncertainty: Tensor  # [B] units; see `uncertainty`

    def cpu(self) -> Fit:
        return Fit(*download(*self))


class LinkLevels(NamedTuple):
    """The pyramid level that each of L links was found on."""

    one_hot: Tensor  # [L, levels]
    pitch: Tensor  # [L] units per pixel


def judge(
    links: Links,  # [B, P, L]
    homographies: Tensor,  # [B, P, 3, 3]
    camera: Camera,
    prior_weight: Tensor,  # [B, P, L] what each link would weigh, had it been found
    levels: LinkLevels,
    uncertainty: Tensor,  # [B] units
    raster: Raster,
) -> Fit:
    deviations = links.deviations(homographies, camera)
    inliers = inlier_weights(links, deviations, levels.pitch)
    votes = torch.stack([inliers, prior_weight * links.mask])
    by_partner_and_level = votes @ levels.one_hot
    agreeing, tested = by_partner_and_level.sum(2)
    inlier_weight = agreeing.amax(-1)
    inlier_ratio = (agreeing / tested.clamp(min=1)).amax(-1)

    precision = links.best_precision()
    counted = links.weight * precision * (deviations < _MAX_COUNTED_DEVIATION)
    error = (counted * deviations).nansum((1, 2)) / (counted * precision).sum((1, 2)).clamp(min=1e-6)

    plausible = is_plausible(homographies).all(1)
    is_certain = uncertainty < _MAX_UNCERTAINTY * raster.pitch(0)
    targets = links.target.flatten(1, 2).nan_to_num(0.0)
    is_certain &= breadth(targets, inliers.flatten(1)) > _MIN_BREADTH * raster.pitch(0)
    return Fit(
        homographies=torch.where(plausible.view(-1, 1, 1, 1), homographies, identities(like=homographies)),
        ok=plausible & is_certain & (inlier_weight >= MIN_INLIER_WEIGHT) & (inlier_ratio >= _MIN_INLIER_RATIO),
        inlier_weight=inlier_weight,
        weakest_inlier_weight=by_partner_and_level[0].amax(-1).amin(-1),
        inlier_ratio=inlier_ratio,
        error=error,
        uncertainty=uncertainty,
    )


def uncertainty(information: Tensor, raster: Raster, model: str) -> Tensor:  # [B, 8, 8] -> [B] units
    """The error over the frame that a fit's links leave possible: large if they are few or noisy."""
    free = PARAMETERS[model]
    covariance = invert(information[:, free, free])
    leverage = _leverage(raster, information.device)[free, free]
    return (covariance * leverage).sum((1, 2)).sqrt_().nan_to_num_(1.0, 1.0)


@lru_cache(maxsize=32)
def _leverage(raster: Raster, device: torch.device) -> Tensor:  # [8, 8]
    """The mean of J'J over the frame, which turns an update's covariance into a mean squared error."""
    points = raster.probes(5)[None, None]
    weight = torch.full(points.shape[:-1], 1 / points.shape[-2], dtype=points.dtype)
    linearisation = linearise(Links.isotropic(points, points, weight, weight > 0), identities(1, 1), PINHOLE)
    return upload(normal_equations(linearisation, weight).hessian[0], device, torch.float32)


def inlier_weights(links: Links, deviations: Tensor, pitch: Tensor | float) -> Tensor:  # [F, P, L]
    """What each link says for its homography."""
    is_corner = links.worst_precision() * pitch > _CORNER_PRECISION
    return torch.where(is_corner, 1.0, _EDGE_WEIGHT) * links.weight * (deviations < INLIER_DEVIATION)


def is_plausible(homographies: Tensor) -> Tensor:  # [..., 3, 3] -> [...] bool
    """Whether a camera could do this between frames that overlap: no mirror, no collapse, no wild stretch."""
    a, b, x, c, d, y, g, h, _ = (homographies / homographies[..., 2:, 2:]).flatten(-2).unbind(-1)
    a, b, c, d = a - x * g, b - x * h, c - y * g, d - y * h  # the derivative at the centre
    area = a * d - b * c
    anisotropy = torch.hypot(a - d, b + c).square() / area
    tilt = torch.hypot(g, h)
    return (area.log().abs() < 2 * math.log(_MAX_ZOOM)) & (anisotropy < _MAX_ANISOTROPY) & (tilt < _MAX_TILT)
