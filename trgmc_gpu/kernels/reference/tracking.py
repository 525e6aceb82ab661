"""Inverse-compositional Lucas-Kanade, whatever the gain and bias, and the error that is left in each result."""

from __future__ import annotations

from functools import lru_cache

import torch
from torch import Tensor

from ...geometry import homogeneous, lattice, project_with_jacobian
from ...runtime.devices import upload
from ..types import PATCH_AREA, PATCH_SIDE, Contrast, Freezing, Tracking, Tracks
from .images import map_scales, read, with_unknown_border
from .templates import Structure, centred, crop_templates, structure_of

TINY = 1e-3  # keeps a flat patch from dividing by zero
MIN_SIGNAL = 1e-4  # of its energy; a gradient that noise explains wholly still has a finite error


def track(
    images: Tensor,  # [B, h, w] uint8 or float32
    table: Tensor,  # [K, 10, 10] templates
    rows: Tensor,  # [B, P, N] int64 into it
    points: Tensor,  # [B, P, N, 2]
    homographies: Tensor,  # [B, P, 3, 3]
    pitch: float,
    settings: Tracking,
) -> Tracks:  # [B, P, N]
    """Look for each template near where its homography puts its point, turned and stretched as that says."""
    own = structure_of(table.index_select(0, rows.flatten()).unflatten(0, rows.flatten(1).shape))
    centres, jacobians = project_with_jacobian(homographies, points)
    tracks = _lucas_kanade(
        images, own, centres.movedim(2, 0).flatten(2), jacobians.movedim((2, 3), (0, 1)).flatten(3), pitch, settings
    )
    return Tracks(*(field.unflatten(1, rows.shape[1:]) for field in tracks))


def follow_blocks(
    contrast: Contrast,  # of B + 1 consecutive frames
    centres: Tensor,  # [N, 2] of blocks that lie within the images, with their rims
    shifts: Tensor,  # [B, N, 2] by which each is expected to move
    pitch: float,
    settings: Tracking,
    freezing: Freezing,
) -> tuple[Tracks, Tensor]:  # [B, N] each
    """Track the blocks of each image into the next, and weigh them: 0 where one is not found."""
    own = structure_of(crop_templates(contrast.images[:-1], centres.expand_as(shifts), pitch))
    upright = torch.eye(2, dtype=shifts.dtype, device=shifts.device)[..., None, None].expand(2, 2, *shifts.shape[:2])
    tracks = _lucas_kanade(contrast.images[1:], own, (centres + shifts).movedim(2, 0), upright, pitch, settings)

    is_still = torch.linalg.vector_norm(tracks.target - centres, dim=-1) < freezing.still * pitch
    evened = (own.energy / PATCH_AREA).sqrt()
    faintness = (1 / evened - 1) * (freezing.contrast / contrast.typical[:-1, None])  # this undoes the evening out
    if_still = (1 / (1 + faintness.square())).clamp(min=freezing.min_weight)
    return tracks, torch.where(is_still, if_still, 1.0) * tracks.found


def _lucas_kanade(
    images: Tensor,  # [B, h, w]
    own: Structure,  # [B, N]
    centres: Tensor,  # [2, B, N]
    axes: Tensor,  # [2, 2, B, N] from each template to the image
    pitch: float,
    settings: Tracking,
) -> Tracks:  # [B, N]
    """Steps are taken along each template's strongest gradient and across it. Unknown pixels count as equal."""
    bordered, axes = with_unknown_border(images), axes * pitch
    directions = (axes[:, None] * own.directions).sum(2)  # [2, 2, B, N] x and y of both, in the image
    stiffness = torch.stack([own.strong, own.weak + settings.edge_damping * own.strong]) + TINY
    offsets = _patch_offsets(map_scales(bordered, pitch), images.device)
    for _ in range(settings.iterations):
        x, y = torch.cat([axes.movedim(1, -1), centres[..., None]], -1) @ offsets
        difference, known = centred(read(bordered, x, y) - own.pixels)
        by_gradient, extra_gain = ((own.terms * difference[:, :, None]).sum(-1).movedim(-1, 0) / own.energy).split(
            [2, 1]
        )
        gain = (1 + extra_gain[0]).clamp(min=TINY)
        steps = (own.directions * (by_gradient - own.by_gain * extra_gain)).sum(1) / (gain * stiffness)
        centres = centres - (
            directions * steps.nan_to_num(0.0, 0.0, 0.0).clamp(-settings.max_step, settings.max_step)
        ).sum(1)

    known = known / PATCH_AREA
    residual = (difference.square().sum(-1) / own.energy - extra_gain[0].square()) / gain.square()
    explained = (own.energies * steps.square()).sum(0)
    mismatch = (residual - explained).clamp(min=0) / known.clamp(min=settings.min_known)
    noise = PATCH_AREA * settings.pixel_noise**2 / own.energy
    tested = (known >= settings.min_known) & (noise < 1)
    has_settled = explained < own.strong * settings.max_last_step**2
    is_alike = (mismatch < settings.max_mismatch) & (gain > settings.min_gain)

    strong_x, strong_y = directions[:, 0]
    rows = torch.stack([strong_x, strong_y, -strong_y, strong_x]).unflatten(0, (2, 2))
    rows = rows * (_precisions(own, mismatch, noise, settings) / (pitch * torch.hypot(strong_x, strong_y)))[:, None]
    sqrt_information = (rows.flatten(0, 1).nan_to_num(0.0, 0.0, 0.0) * tested).movedim(0, -1)
    return Tracks(centres.movedim(0, -1), sqrt_information, tested, tested & is_alike & has_settled)


def _precisions(own: Structure, mismatch: Tensor, noise: Tensor, settings: Tracking) -> Tensor:  # [B, N] -> [2, B, N]
    """One over the standard deviation in pixels, along the strongest gradient and across it."""
    signal = (own.energies - settings.noise_as_gradient * mismatch).clamp(min=MIN_SIGNAL)
    variance = (mismatch + noise) / signal * (settings.noise_area / PATCH_AREA)
    return (variance + settings.model_error**2).rsqrt()


@lru_cache(maxsize=64)
def _patch_offsets(scales: tuple[float, float], device: torch.device) -> Tensor:  # [2, 1, 3, 64]
    """Each pixel's x, y and 1 within a patch, times each of the `scales`."""
    reach = (PATCH_SIDE - 1) / 2
    offsets = homogeneous(lattice((-reach, -reach), (reach, reach), PATCH_SIDE, PATCH_SIDE))
    return upload(offsets * offsets.new_tensor(scales).view(2, 1, 1, 1), device, torch.float32)
