"""Fitting frames to fixed references by robust 8x8 solves and RANSAC, and judging the fits."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ... import kernels
from ...geometry import IDENTITY, chain, identities, invert, normalise
from ...geometry.camera import Camera
from ...kernels import fit, linearise, normal_equations
from ...kernels.links import Links
from ...kernels.types import Assessment, Fitting, Judging, Sampling, Solution
from ...runtime.devices import as_arrays, upload
from ...runtime.indexing import CHUNK
from ..features.keypoints import Matches
from ..features.raster import Raster

INLIER_DEVIATION = 3.0  # standard deviations; a link that is further off is on something else
BACKGROUND_DEVIATION = 2 * INLIER_DEVIATION  # a point that parallax or the lens puts a little off is still background

PARAMETERS = {"translation": slice(2, 6, 3), "affine": slice(0, 6), "homography": slice(0, 8)}  # that each model frees

NARROW_WIDTHS = (5, 3)  # standard deviations, down to the inliers' limit; two layers then do not blend
_BEND_SIGMA = 0.01  # units of shear and perspective that a guess may lack
_RIGID_DAMPING = 0.02  # of that on shear and perspective: only enough to keep the system solvable

_PROBES = 8  # points along each side of the frame
_UNSHARED_WEIGHT = 1e-4  # of a point that leaves the view; it only keeps the fit solvable
_EDGE = 0.1  # units over which a point that leaves the view loses its weight, so that the fit changes smoothly
_FREE = 1e3  # units of prior on a bend, only against a singular system
_ITERATIONS = 4  # a fisheye's first step overshoots

_SAMPLES = 192  # pairs of matches; they hit a motion that has a sixth of the matches 99 times in 100
_BEST_FIRST = 1.5  # the power that draws samples more often from the better matches
_TOLERANCE = 0.02  # units: wide enough for the perspective that a similarity lacks
_MAX_ZOOM = 3.0  # times; as far as the descriptors' scales reach
_HYPOTHESIS_WIDTHS = (6, 5, 4, 3)  # quarters of the tolerance; they narrow as a homography takes over
_HYPOTHESIS_BEND_SIGMA = 0.05  # units; the perspective of a wide lens that has turned by a few degrees

MIN_INLIER_WEIGHT = 6.0  # corners; four would fit any homography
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


def widen(parameters: Tensor, model: str) -> Tensor:  # [..., 2, 6 or 8] -> [..., 8]
    if model == "homography":
        return parameters
    update = parameters.new_zeros((*parameters.shape[:-1], 8))
    update[..., PARAMETERS[model]] = parameters
    return update


def adjoint(homographies: Tensor) -> Tensor:  # [..., 3, 3] -> [..., 8, 8]
    """Return the matrix A for which H (I + Δp) = (I + A Δp) H, to first order and up to scale."""
    outer = homographies[..., :, None, :, None] * invert(homographies).mT[..., None, :, None, :]
    all_nine = outer.flatten(-4, -3).flatten(-2)[..., :8]
    first_eight, ninth = all_nine.split_with_sizes([8, 1], -2)
    return first_eight - identities(like=all_nine).flatten()[:8, None] * ninth


def fit_frames(
    links: Links,  # [F, P, L]
    homographies: Tensor,  # [F, P, 3, 3] reference to frame
    camera: Camera,
    *,
    model: str = "homography",
    widths: tuple[float, ...] = NARROW_WIDTHS,
    bend_sigma: float = _BEND_SIGMA,
) -> Solution:
    """Fit by reweighted least squares, under a Geman-McClure loss of each width (in standard deviations)."""
    return fit(
        links, homographies, fitting_of(model, widths, homographies.device, bend_sigma, homographies.dtype), camera
    )


@lru_cache(maxsize=64)
def fitting_of(
    model: str,
    widths: tuple[float, ...],
    device: torch.device,
    bend_sigma: float = _BEND_SIGMA,
    dtype: torch.dtype = torch.float32,
) -> Fitting:
    """`bend_sigma` is the prior on the shear and perspective that a fit adds, so that a few dots bend nothing."""
    basis, is_free = torch.eye(8), torch.zeros(8, dtype=torch.bool)
    is_free[PARAMETERS[model]] = True
    xx, xy, _, yx, yy, _, tilt_x, tilt_y = basis
    bends = torch.stack([xx - yy, xy + yx, tilt_x, tilt_y])
    damping = (bends.T @ bends + _RIGID_DAMPING * basis) / bend_sigma**2
    return Fitting(widths, upload(damping, device, dtype), upload(is_free, device))


def probe_links(homographies: Tensor, camera: Camera, raster: Raster) -> Links:  # [F, P, 3, 3] units
    """Return exact links on a lattice, wherever the two frames share the view."""
    return links_of(lambda probes: camera.transfer(homographies, probes), raster)


def links_of(move: Callable[[Tensor], Tensor], raster: Raster) -> Links:
    """Return exact links on a lattice for any motion that takes points `[N, 2]` to `[F, P, N, 2]`."""
    target = move(raster.probes(_PROBES))
    source = raster.probes(_PROBES).expand_as(target)
    outside = (target.abs() - target.new_tensor(raster.extent)).amax(-1)
    weight = (0.5 - outside / _EDGE).clamp(_UNSHARED_WEIGHT, 1)
    return Links.isotropic(source, target, weight, outside < 1)


def fit_probes(links: Links, homographies: Tensor, camera: Camera) -> Tensor:  # [F, P, 3, 3] reference to frame
    """Move each frame to where its links are met best, by plain least squares."""
    links, fitted = links.in_float32(), homographies.float()  # for the compiled kernel
    for _ in range(_ITERATIONS):
        fitted = fit_frames(links, fitted, camera, widths=(math.inf,), bend_sigma=_FREE).homographies
    return normalise(fitted.double())


def refit(homographies: Tensor, old: Camera, new: Camera, raster: Raster) -> Tensor:  # [B, 3, 3] float64 units, CPU
    """Find the homographies that move the picture through the `new` camera as these do through the `old`."""
    if old == new or not len(homographies):
        return homographies
    parts = [fit_probes(probe_links(part, old, raster), part, new) for part in homographies[:, None].split(CHUNK)]
    is_still = (homographies == identities()).flatten(1).all(1)
    return torch.where(is_still[:, None, None], identities(), torch.cat(parts)[:, 0])


def refit_poses(poses: Tensor, old: Camera, new: Camera, raster: Raster) -> Tensor:  # [T, 3, 3] in order of time
    """Refit the motion between neighbours, since far frames share no view. The first pose stays."""
    factors = torch.cat([poses[:1], refit(normalise(invert(poses[:-1]) @ poses[1:]), old, new, raster)])
    return chain(factors, torch.arange(len(poses)) == 0)


def motion_hypotheses(matches: Matches, camera: Camera, *, model: str, count: int) -> Tensor:  # [B, count, 3, 3]
    """Propose motions by RANSAC, each for the matches that those before it leave over."""
    votes = matches.mask.to(matches.source.dtype)
    best_first = torch.arange(votes.shape[1], device=votes.device)
    sampling = sampling_of(best_first, model, count, _SAMPLES, _TOLERANCE)
    similarities, free = kernels.dominant_similarities(matches.source, matches.target, votes, sampling)
    weight = ((free == 1) & matches.mask[:, None]).to(free.dtype)
    source, target = (points[:, None].expand(-1, count, -1, -1) for points in (matches.source, matches.target))
    links = Links.isotropic(source, target, weight, weight > 0, sigma=_TOLERANCE / 4).as_pairs()
    each = similarities.flatten(0, 1)[:, None]
    solved = fit_frames(links, each, camera, model=model, widths=_HYPOTHESIS_WIDTHS, bend_sigma=_HYPOTHESIS_BEND_SIGMA)
    return solved.homographies.view(-1, count, 3, 3)


def sampling_of(order: Tensor, model: str, motions: int, samples: int, tolerance: float) -> Sampling:  # [M] best first
    max_zoom = 1.0 if model == "translation" else _MAX_ZOOM
    return Sampling(order, _draws(samples, order.device), motions, tolerance, max_zoom)


@lru_cache(maxsize=8)
def _draws(count: int, device: torch.device) -> Tensor:  # [2, S] from 0 up to, but not at, 1
    """Draw the same samples for every pair, so that results repeat whatever shares the batch."""
    uniform = torch.rand(2, count, generator=torch.Generator().manual_seed(0))
    uniform[1, ::3] = uniform[0, ::3]  # one match alone gives a shift, which two close ones would spoil with a turn
    return upload(uniform.pow(_BEST_FIRST) * 0.999, device)


class Fit(NamedTuple):
    """On the CPU, where the decisions are made."""

    homographies: Tensor  # [B, P, 3, 3] reference to frame
    ok: np.ndarray  # [B] bool
    inlier_weight: np.ndarray  # [B] of the links that agree, on the level that has most; a background corner weighs 1
    inlier_ratio: np.ndarray  # [B] the inlier weight over that of all the links that were tested
    error: np.ndarray  # [B] typical residual, in units
    uncertainty: np.ndarray  # [B] units of error over the frame that the links leave possible
    is_wide: np.ndarray  # [B] bool: it took a wide search

    def put(self, rows: np.ndarray, others: "Fit", taken: np.ndarray | slice = slice(None)) -> None:
        """Overwrite these rows with those `taken` from another."""
        self.homographies[rows] = others.homographies[taken]
        for field, new in zip(self[1:], others[1:], strict=True):
            field[rows] = new[taken]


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


@lru_cache(maxsize=32)
def leverage_of(raster: Raster, device: torch.device) -> Tensor:  # [8, 8]
    """Return the mean of J'J over the frame, which turns an update's covariance into a mean squared error."""
    points = raster.probes(5)[None, None]
    weight = torch.full(points.shape[:-1], 1 / points.shape[-2], dtype=points.dtype)
    linearisation = linearise(Links.isotropic(points, points, weight, weight > 0), identities(1, 1))
    return upload(normal_equations(linearisation, weight).hessian[0], device, torch.float32)
