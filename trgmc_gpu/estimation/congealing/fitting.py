"""Fitting frames to fixed references by robust 8x8 solves: from a guess, by RANSAC, or through another camera."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import lru_cache

import torch
from torch import Tensor

from ... import kernels
from ...geometry import chain, identities, invert, normalise, project
from ...geometry.camera import Camera
from ...kernels import Linearisation, fit, linearise
from ...kernels.types import Similarities, Solution
from ...runtime.devices import upload
from ...runtime.indexing import CHUNK
from ..features.keypoints import Matches
from ..features.raster import Raster
from .links import Links

PARAMETERS = {"translation": slice(2, 6, 3), "affine": slice(0, 6), "homography": slice(0, 8)}  # that each model frees

NARROW_KERNELS = (5, 3)  # standard deviations, down to the inliers' limit; two layers then do not blend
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
_HYPOTHESIS_KERNELS = (
    6,
    5,
    4,
    3,
)  # quarters of the tolerance, narrowing as the homography takes over from the similarity
_HYPOTHESIS_BEND_SIGMA = 0.05  # units; the perspective of a wide lens that has turned by a few degrees


def linearise_links(
    links: Links,  # [F, P, L]
    homographies: Tensor,  # [F, P, 3, 3] reference to frame
    camera: Camera,
) -> Linearisation:
    ideal = project(homographies, camera.undistort(links.source))
    links = links.straightened(camera, ideal)  # an update moves ideal points, and errors are measured on recorded ones
    return linearise(ideal, links.target, links.sqrt_information, links.mask)


def widen(parameters: Tensor, model: str) -> Tensor:  # [..., 2, 6 or 8] -> [..., 8]
    if model == "homography":
        return parameters
    update = parameters.new_zeros((*parameters.shape[:-1], 8))
    update[..., PARAMETERS[model]] = parameters
    return update


def adjoint(homographies: Tensor) -> Tensor:  # [..., 3, 3] -> [..., 8, 8]
    """The matrix A for which H (I + Δp) = (I + A Δp) H, to first order and up to scale."""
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
    kernels: Sequence[float] = NARROW_KERNELS,
    bend_sigma: float = _BEND_SIGMA,
) -> Solution:
    """Reweighted least squares, under a Geman-McClure kernel of each width in turn (in standard deviations).

    `bend_sigma` is the prior on the shear and perspective that the fit adds, in units. It keeps a few dots, or one
    row of points, from bending the frame.
    """
    links = links.straightened(camera)._replace(source=camera.undistort(links.source))
    damping = _damping(bend_sigma, homographies.dtype, homographies.device)
    return fit(links, homographies, kernels, damping, _free_parameters(model, homographies.device))


@lru_cache(maxsize=32)
def _free_parameters(model: str, device: torch.device) -> Tensor:  # [8] bool
    is_free = torch.zeros(8, dtype=torch.bool)
    is_free[PARAMETERS[model]] = True
    return upload(is_free, device)


@lru_cache(maxsize=32)
def _damping(bend_sigma: float, dtype: torch.dtype, device: torch.device) -> Tensor:  # [8, 8]
    basis = torch.eye(8)
    xx, xy, _, yx, yy, _, tilt_x, tilt_y = basis
    bends = torch.stack([xx - yy, xy + yx, tilt_x, tilt_y])
    return upload((bends.T @ bends + _RIGID_DAMPING * basis) / bend_sigma**2, device, dtype)


def probe_links(homographies: Tensor, camera: Camera, raster: Raster) -> Links:  # [F, P, 3, 3] units
    """Exact links on a lattice, wherever the two frames share the view."""
    return links_of(lambda probes: camera.transfer(homographies, probes), raster)


def links_of(move: Callable[[Tensor], Tensor], raster: Raster) -> Links:
    """The same for any motion that takes points `[N, 2]` to `[F, P, N, 2]`."""
    target = move(raster.probes(_PROBES))
    source = raster.probes(_PROBES).expand_as(target)
    outside = (target.abs() - target.new_tensor(raster.extent)).amax(-1)
    weight = (0.5 - outside / _EDGE).clamp(_UNSHARED_WEIGHT, 1)
    return Links.isotropic(source, target, weight, outside < 1)


def fit_probes(links: Links, homographies: Tensor, camera: Camera) -> Tensor:  # [F, P, 3, 3] reference to frame
    """Move each frame to where its links are met best, by plain least squares."""
    for _ in range(_ITERATIONS):
        homographies = fit_frames(links, homographies, camera, kernels=[math.inf], bend_sigma=_FREE).homographies
    return normalise(homographies)


def refit(homographies: Tensor, old: Camera, new: Camera, raster: Raster) -> Tensor:  # [B, 3, 3] float64 units, CPU
    """Those that, through the `new` camera, move the picture most as these do through the `old`."""
    if old == new or not len(homographies):
        return homographies
    parts = [fit_probes(probe_links(part, old, raster), part, new) for part in homographies[:, None].split(CHUNK)]
    is_still = (homographies == identities()).flatten(1).all(1)
    return torch.where(is_still[:, None, None], identities(), torch.cat(parts)[:, 0])


def refit_poses(poses: Tensor, old: Camera, new: Camera, raster: Raster) -> Tensor:  # [T, 3, 3] in order of time
    """Far frames share no view, so it is the motion between neighbours that is refit. The first pose stays."""
    factors = torch.cat([poses[:1], refit(normalise(invert(poses[:-1]) @ poses[1:]), old, new, raster)])
    return chain(factors, torch.arange(len(poses)) == 0)


def motion_hypotheses(matches: Matches, camera: Camera, *, model: str, count: int) -> Tensor:  # [B, count, 3, 3]
    """Each hypothesis is the best motion for the matches that those before it leave over."""
    votes = matches.mask.to(matches.source.dtype)
    best_first = torch.arange(votes.shape[1], device=votes.device)
    similarities, free = dominant_similarities(
        matches.source, matches.target, votes, best_first, model, count, _SAMPLES, _TOLERANCE
    )
    weight = ((free == 1) & matches.mask[:, None]).to(free.dtype)
    source, target = (points[:, None].expand(-1, count, -1, -1) for points in (matches.source, matches.target))
    links = Links.isotropic(source, target, weight, weight > 0, sigma=_TOLERANCE / 4).as_pairs()
    each = similarities.flatten(0, 1)[:, None]
    solved = fit_frames(
        links, each, camera, model=model, kernels=_HYPOTHESIS_KERNELS, bend_sigma=_HYPOTHESIS_BEND_SIGMA
    )
    return solved.homographies.view(-1, count, 3, 3)


def dominant_similarities(
    source: Tensor,  # [B, M, 2]
    target: Tensor,  # [B, M, 2]
    weight: Tensor,  # [B, M] each match's vote; 0 on padding
    order: Tensor,  # [M] int64: the best matches first
    model: str,
    count: int,
    samples: int,
    tolerance: float,
) -> Similarities:  # [B, count]
    """The same as similarities through two matches each."""
    max_zoom = 1.0 if model == "translation" else _MAX_ZOOM
    return kernels.dominant_similarities(
        source, target, weight, order, _draws(samples, source.device), count, tolerance, max_zoom
    )


@lru_cache(maxsize=8)
def _draws(count: int, device: torch.device) -> Tensor:  # [2, S] from 0 up to, but not at, 1
    """The same draws for every pair, from a private generator: results repeat, whatever shares the batch."""
    uniform = torch.rand(2, count, generator=torch.Generator().manual_seed(0))
    uniform[1, ::3] = uniform[0, ::3]  # one match alone gives a shift, which two close ones would spoil with a turn
    return upload(uniform.pow(_BEST_FIRST) * 0.999, device)
