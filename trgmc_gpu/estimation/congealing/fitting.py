"""The same motion of the picture, told through another camera."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ...geometry import chain, identities, invert, normalise
from ...geometry.camera import Camera
from ...runtime.indexing import CHUNK
from ..features.raster import Raster
from .congealing_single import fit_frames
from .links import Links

_PROBES = 8  # points along each side of the frame
_UNSHARED_WEIGHT = 1e-4  # of a point that leaves the view; it only keeps the fit solvable
_EDGE = 0.1  # units over which a point that leaves the view loses its weight, so that the fit changes smoothly
_FREE = 1e3  # units of prior on a bend, only against a singular system
_ITERATIONS = 4  # a fisheye's first step overshoots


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
