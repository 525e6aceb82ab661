"""The same motion of the picture, told through another camera."""

from __future__ import annotations

import torch
from torch import Tensor

from ..camera import Camera
from ..features.raster import Raster
from ..geometry import chain, identities, invert, normalise
from ..kernels.reference.equations import increment, normal_equations
from .equations import linearise, solve_update
from .links import Links

_PROBES = 8  # points along each side of the frame
_UNSHARED_WEIGHT = 1e-4  # of a point that leaves the view; it only keeps the fit solvable
_EDGE = 0.1  # units over which a point that leaves the view loses its weight, so that the fit changes smoothly
_ITERATIONS = 4  # a fisheye's first step overshoots
_DAMPING = 1e-7  # only against a singular system
_CHUNK = 1024  # frames at once, which bounds memory


def probe_links(homographies: Tensor, camera: Camera, raster: Raster) -> Links:  # [F, P, 3, 3] units
    """Exact links on a lattice, wherever the two frames share the view."""
    source = raster.probes(_PROBES).expand(*homographies.shape[:2], -1, -1)
    target = camera.transfer(homographies, source)
    outside = (target.abs() - target.new_tensor(raster.extent)).amax(-1)
    weight = (0.5 - outside / _EDGE).clamp(_UNSHARED_WEIGHT, 1)
    return Links.isotropic(source, target, weight, outside < 1)


def fit_probes(links: Links, homographies: Tensor, camera: Camera) -> Tensor:  # [F, P, 3, 3] partner to frame
    """Move each frame to where its links are met best, by plain least squares."""
    damping = _DAMPING * torch.eye(8, dtype=homographies.dtype, device=homographies.device)
    for _ in range(_ITERATIONS):
        equations = normal_equations(linearise(links, homographies, camera), links.weight * links.mask)
        homographies = increment(solve_update(equations, damping, "homography"))[:, None] @ homographies
    return normalise(homographies)


def recast(homographies: Tensor, old: Camera, new: Camera, raster: Raster) -> Tensor:  # [B, 3, 3] float64 units, CPU
    """Those that, through the `new` camera, move the picture most as these do through the `old`."""
    if old == new or not len(homographies):
        return homographies
    parts = [fit_probes(probe_links(part, old, raster), part, new) for part in homographies[:, None].split(_CHUNK)]
    is_still = (homographies == identities()).flatten(1).all(1)
    return torch.where(is_still[:, None, None], identities(), torch.cat(parts)[:, 0])


def recast_poses(poses: Tensor, old: Camera, new: Camera, raster: Raster) -> Tensor:  # [T, 3, 3] in order of time
    """Far frames share no view, so it is the motion between neighbours that is recast. The first pose stays."""
    factors = torch.cat([poses[:1], recast(normalise(invert(poses[:-1]) @ poses[1:]), old, new, raster)])
    return chain(factors, torch.arange(len(poses)) == 0)
