"""Choosing patches, and tracking them by inverse-compositional Lucas-Kanade, whatever the gain and bias."""

from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d

from ...geometry import homogeneous, lattice, project_with_jacobian
from ...runtime.devices import upload
from .. import types
from .images import gradients, map_scales, read, square_sums, with_unknown_border

_CORNER_MARGIN = 4  # pixels from the image's edge to the centre of the first window
_FLAT = 1 / 16  # of the gradient's energy; it keeps a flat window from dividing by zero
MIN_ENERGY = 1e-6  # of a patch, likewise

TINY = 1e-3  # keeps a flat patch from dividing by zero
MIN_SIGNAL = 1e-4  # of its energy; a gradient that noise explains wholly still has a finite error


class Structure(NamedTuple):
    """Of each template. Energies of gradients are relative to the patch's own."""

    pixels: Tensor  # [..., 64] NaN where the pixel or its gradient is unknown
    terms: Tensor  # [..., 3, 64] the gradients in x and y and the pixels, each less its mean; 0 where unknown
    energy: Tensor  # [...] the sum of squares of the last
    by_gain: Tensor  # [2, ...] how much of each gradient a change of gain could explain
    directions: Tensor  # [2, 2, ...] that of the strongest gradient and the one across it, as x and y
    energies: Tensor  # [2, ...] of the gradient in those

    @property
    def strong(self) -> Tensor:
        return self.energies[0]

    @property
    def weak(self) -> Tensor:
        return self.energies[1]


def best_corners(images: Tensor, cell: int, edge_credit: float) -> Tensor:  # [B, h, w] -> [B, rows, columns, 2] pixels
    """The centre of the most corner-like 4x4 window in each cell, by Noble's measure.

    Windows lie two pixels apart, and a cell is `cell` of them a side. Each is credited with a share of its gradient's
    energy, so that a cell with no corner gives its best edge.
    """
    dx, dy = gradients(images[:, 1:-1, 1:-1])
    squares = square_sums(torch.stack([dx * dx, dy * dy, dx * dy]))
    rows = squares[..., :-1, :] + squares[..., 1:, :]
    xx, yy, xy = rows[..., :-1] + rows[..., 1:]
    trace = xx + yy
    score = ((xx * yy - xy * xy) / (trace + _FLAT) + edge_credit * trace).nan_to_num(-1.0, -1.0, -1.0)
    index = max_pool2d(score[:, None], cell, ceil_mode=True, return_indices=True)[1][:, 0]
    x = 2 * (index % score.shape[2]) + (_CORNER_MARGIN - images.shape[2] / 2)
    y = 2 * (index // score.shape[2]) + (_CORNER_MARGIN - images.shape[1] / 2)
    return torch.stack([x, y], -1)


def crop_templates(images: Tensor, centres: Tensor, pitch: float) -> Tensor:  # [B, h, w], [B, N, 2] -> [B, N, 10, 10]
    """The whole pixels nearest to each centre; unknown beyond the image."""

    def corners(places: Tensor, side: int) -> Tensor:  # in `padded`
        first = (places / pitch + (side - types.TEMPLATE_SIDE + 1) / 2).floor()
        return (first + types.TEMPLATE_SIDE).nan_to_num(0.0).clamp(0, side + types.TEMPLATE_SIDE).long()

    count, height, width = images.shape
    padded = with_unknown_border(images, types.TEMPLATE_SIDE)
    squares = padded.unfold(1, types.TEMPLATE_SIDE, 1).unfold(2, types.TEMPLATE_SIDE, 1)
    frame = torch.arange(count, device=images.device)[:, None]
    return squares[frame, corners(centres[..., 1], height), corners(centres[..., 0], width)]


def template_texture(templates: Tensor) -> types.Texture:  # [..., 10, 10]
    own = structure_of(templates)
    return types.Texture(torch.where(own.pixels.sum(-1).isnan(), 0, own.energy / types.PATCH_AREA), own.weak)


def structure_of(templates: Tensor) -> Structure:  # [..., 10, 10]
    dx, dy = gradients(templates / 2)
    terms = torch.stack([dx, dy, templates[..., 1:-1, 1:-1]], -3).flatten(-2)
    terms += 0 * terms.sum(-2, True)  # where one is unknown, all three are
    pixels = terms[..., 2, :]
    terms, _ = centred(terms)
    products = (terms @ terms.mT).movedim((-2, -1), (0, 1)).contiguous()
    energy = products[2, 2].clamp(min=MIN_ENERGY)
    products = products / energy
    by_gain = products[2, :2]
    (xx, xy), (_, yy) = products[:2, :2] - by_gain[:, None] * by_gain

    half_difference, mean = (xx - yy) / 2, (xx + yy) / 2
    angle, half_gap = torch.atan2(xy, half_difference) / 2, torch.hypot(half_difference, xy)
    cos, sin = angle.cos(), angle.sin()
    directions = torch.stack([cos, sin, -sin, cos]).unflatten(0, (2, 2))
    energies = torch.stack([mean + half_gap, mean - half_gap]).clamp(min=0)
    return Structure(pixels, terms, energy, by_gain, directions, energies)


def centred(patches: Tensor) -> tuple[Tensor, Tensor]:  # [..., 64] -> the same, and [...]
    """Less the mean of the known pixels, and 0 on the others; and how many are known."""
    is_known = (0 * patches).add_(1).nan_to_num_(0.0)
    values, count = patches.nan_to_num(0.0), is_known.sum(-1, True)
    return values.addcmul_(is_known, values.sum(-1, True) / count.clamp(min=1), value=-1), count[..., 0]


def track(
    images: Tensor,  # [B, h, w] uint8 or float32
    table: Tensor,  # [K, 10, 10] templates
    rows: Tensor,  # [B, P, N] int64 into it
    points: Tensor,  # [B, P, N, 2]
    homographies: Tensor,  # [B, P, 3, 3]
    pitch: float,
    settings: types.Tracking,
) -> types.Tracks:  # [B, P, N]
    """Look for each template near where its homography puts its point, turned and stretched as that says."""
    own = structure_of(table.index_select(0, rows.flatten()).unflatten(0, rows.flatten(1).shape))
    centres, jacobians = project_with_jacobian(homographies, points)
    slopes = jacobians.movedim((2, 3), (0, 1)).flatten(3)
    tracks = _lucas_kanade(images, own, centres.movedim(2, 0).flatten(2), slopes, pitch, settings)
    return types.Tracks(*(field.unflatten(1, rows.shape[1:]) for field in tracks))


def follow_blocks(
    contrast: types.Contrast,  # of B + 1 consecutive frames
    centres: Tensor,  # [N, 2] of blocks that lie within the images, with their rims
    shifts: Tensor,  # [B, N, 2] by which each is expected to move
    pitch: float,
    settings: types.Tracking,
    freezing: types.Freezing,
) -> tuple[types.Tracks, Tensor]:  # [B, N] each
    """Track the blocks of each image into the next, and weigh them: 0 where one is not found."""
    own = structure_of(crop_templates(contrast.images[:-1], centres.expand_as(shifts), pitch))
    upright = torch.eye(2, dtype=shifts.dtype, device=shifts.device)[..., None, None].expand(2, 2, *shifts.shape[:2])
    tracks = _lucas_kanade(contrast.images[1:], own, (centres + shifts).movedim(2, 0), upright, pitch, settings)

    is_still = torch.linalg.vector_norm(tracks.target - centres, dim=-1) < freezing.still * pitch
    evened = (own.energy / types.PATCH_AREA).sqrt()
    faintness = (1 / evened - 1) * (freezing.contrast / contrast.typical[:-1, None])  # this undoes the evening out
    if_still = (1 / (1 + faintness.square())).clamp(min=freezing.min_weight)
    return tracks, torch.where(is_still, if_still, 1.0) * tracks.found


def _lucas_kanade(
    images: Tensor,  # [B, h, w]
    own: Structure,  # [B, N]
    centres: Tensor,  # [2, B, N]
    axes: Tensor,  # [2, 2, B, N] from each template to the image
    pitch: float,
    settings: types.Tracking,
) -> types.Tracks:  # [B, N]
    """Steps are taken along each template's strongest gradient and across it. Unknown pixels count as equal."""
    bordered, axes = with_unknown_border(images), axes * pitch
    directions = (axes[:, None] * own.directions).sum(2)  # [2, 2, B, N] x and y of both, in the image
    stiffness = torch.stack([own.strong, own.weak + settings.edge_damping * own.strong]) + TINY
    offsets = _patch_offsets(map_scales(bordered, pitch), images.device)
    for _ in range(settings.iterations):
        x, y = torch.cat([axes.movedim(1, -1), centres[..., None]], -1) @ offsets
        difference, known = centred(read(bordered, x, y) - own.pixels)
        products = (own.terms * difference[:, :, None]).sum(-1).movedim(-1, 0)
        by_gradient, extra_gain = (products / own.energy).split([2, 1])
        gain = (1 + extra_gain[0]).clamp(min=TINY)
        steps = (own.directions * (by_gradient - own.by_gain * extra_gain)).sum(1) / (gain * stiffness)
        bounded = steps.nan_to_num(0.0, 0.0, 0.0).clamp(-settings.max_step, settings.max_step)
        centres = centres - (directions * bounded).sum(1)

    known = known / types.PATCH_AREA
    residual = (difference.square().sum(-1) / own.energy - extra_gain[0].square()) / gain.square()
    explained = (own.energies * steps.square()).sum(0)
    mismatch = (residual - explained).clamp(min=0) / known.clamp(min=settings.min_known)
    noise = types.PATCH_AREA * settings.pixel_noise**2 / own.energy
    tested = (known >= settings.min_known) & (noise < 1)
    has_settled = explained < own.strong * settings.max_last_step**2
    is_alike = (mismatch < settings.max_mismatch) & (gain > settings.min_gain)

    strong_x, strong_y = directions[:, 0]
    rows = torch.stack([strong_x, strong_y, -strong_y, strong_x]).unflatten(0, (2, 2))
    rows = rows * (_precisions(own, mismatch, noise, settings) / (pitch * torch.hypot(strong_x, strong_y)))[:, None]
    sqrt_information = (rows.flatten(0, 1).nan_to_num(0.0, 0.0, 0.0) * tested).movedim(0, -1)
    return types.Tracks(centres.movedim(0, -1), sqrt_information, tested, tested & is_alike & has_settled)


def _precisions(
    own: Structure, mismatch: Tensor, noise: Tensor, settings: types.Tracking
) -> Tensor:  # [B, N] -> [2, B, N]
    """One over the standard deviation in pixels, along the strongest gradient and across it."""
    signal = (own.energies - settings.noise_as_gradient * mismatch).clamp(min=MIN_SIGNAL)
    variance = (mismatch + noise) / signal * (settings.noise_area / types.PATCH_AREA)
    return (variance + settings.model_error**2).rsqrt()


@lru_cache(maxsize=64)
def _patch_offsets(scales: tuple[float, float], device: torch.device) -> Tensor:  # [2, 1, 3, 64]
    """Each pixel's x, y and 1 within a patch, times each of the `scales`."""
    reach = (types.PATCH_SIDE - 1) / 2
    offsets = homogeneous(lattice((-reach, -reach), (reach, reach), types.PATCH_SIDE, types.PATCH_SIDE))
    return upload(offsets * offsets.new_tensor(scales).view(2, 1, 1, 1), device, torch.float32)
