"""Aligning 8x8 patches to a fraction of a pixel, whatever their gain and bias."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d

from ..devices import upload
from ..geometry import lattice, project_with_axes
from .pyramid import Pyramid, crop_patches, gradients, halve, sample_patches, shift_patches
from .raster import Cells, Raster

SIDE = 8
AREA = SIDE * SIDE
MODEL_ERROR = 0.15  # pixels of a level: what no homography explains, however clean the patch
MAX_UPRIGHT_DISTORTION = 0.12
_NOISE = 0.5  # grey levels that rounding and compression leave in the cleanest video
_BLOCK_NOISE = 0.7  # and what a codec freezes in flat blocks, which would vote for no motion
_NOISE_AREA = 4.0  # pixels over which compression noise is alike
_MAX_STEP = 1.5  # pixels of a level; past this the linear model says little
_MAX_MISMATCH = 1.0  # residual over signal energy; 1 is a correlation of 0.71


class Templates(NamedTuple):
    """All that aligning needs of a patch, computed once per keyframe."""

    filters: Tensor  # [..., N, 3, 64] give the step along the strong and the weak direction, and the gain
    # Cosine and sine of the strong direction; both strengths; noise over energy; and how far each of the two
    # steps is misled by each entry of a small distortion of the patch.
    traits: Tensor  # [..., N, 13]


class PatchMatches(NamedTuple):
    target: Tensor  # [B, P, N, 2]
    sharpness: Tensor  # [B, P, N, 4] a 2x2 by rows, which turns an error into standard deviations
    tested: Tensor  # [B, P, N] bool: the patch has texture, and is in view
    found: Tensor  # [B, P, N] bool: it is there too


def pick_points(pyramid: Pyramid, cells: Cells) -> Tensor:  # [B, cells, 2]
    """The centre of the most corner-like patch in each cell."""
    raster = cells.raster
    dx, dy = gradients(pyramid[1][:, 1:-1, 1:-1])
    blocks = halve(torch.stack([dx * dx, dy * dy, dx * dy]))
    rows = blocks[..., :-1, :] + blocks[..., 1:, :]
    xx, yy, xy = rows[..., :-1] + rows[..., 1:]
    trace = xx + yy
    score = ((xx * yy - xy * xy) / (trace + 1) + 0.01 * trace).nan_to_num(-1.0)
    index = max_pool2d(score[:, None], cells.side // 4, ceil_mode=True, return_indices=True)[1].flatten(1)
    columns = score.shape[-1]
    x, y = 4 * (index % columns) + (8 - raster.width / 2), 4 * (index // columns) + (8 - raster.height / 2)
    return torch.stack([x, y], -1) / raster.unit


def make_templates(images: Tensor, points: Tensor, raster: Raster, level: int) -> Templates:  # [B, h, w], [B, N, 2]
    """The points of `pick_points` put a patch on whole pixels of the first three levels."""
    corners = _corners(points.mT, raster, level)
    patches = crop_patches(images, corners.round() - 1, SIDE + 2)
    linear, moments = _template_terms(images.device)
    terms = ((patches - patches[..., :1]) @ linear).nan_to_num_(0.0).unflatten(-1, (3, AREA))
    energy = terms[..., 2, :].square().sum(-1)
    terms = terms * energy.clamp(min=1e-6).rsqrt()[..., None, None]
    shape = terms[..., 2, :]
    # Take out of each gradient what a change of gain could explain.
    dx, dy = (torch.addcmul(d, shape, (d * shape).sum(-1, keepdim=True), value=-1) for d in terms.unbind(-2)[:2])
    xx, yy, xy = (dx * dx).sum(-1), (dy * dy).sum(-1), (dx * dy).sum(-1)
    angle = 0.5 * torch.atan2(2 * xy, xx - yy)
    middle, gap = (xx + yy) / 2, torch.hypot((xx - yy) / 2, xy)
    cos, sin, strong, weak = angle.cos(), angle.sin(), middle + gap, (middle - gap).clamp(min=0)
    along, across = 1 / (strong + 1e-3), 1 / (weak + 0.01 * strong + 1e-3)
    first = torch.addcmul(dx * (cos * along)[..., None], dy, (sin * along)[..., None])
    second = torch.addcmul(dy * (cos * across)[..., None], dx, (sin * across)[..., None], value=-1)
    noise = AREA * max(_NOISE * 3**level, _BLOCK_NOISE) ** 2 / energy.clamp(min=1e-6)
    whole = raster.contains(points, 4.9 * raster.pitch(level)) & patches.sum(-1).isfinite()
    noise = torch.where(whole, noise, torch.inf)
    filters = torch.stack([first, second, shape], -2)
    misled = ((filters[..., :2, None, :] * terms[..., None, :2, :]) @ moments).flatten(-3)
    return Templates(filters, torch.cat([torch.stack([cos, sin, strong, weak, noise], -1), misled], -1))


def _corners(centres: Tensor, raster: Raster, level: int) -> Tensor:  # [..., 2, N] units -> pixels of the level
    return torch.add(_first_corner(raster, level, centres.device), centres, alpha=1 / raster.pitch(level))


@lru_cache(maxsize=128)
def _first_corner(raster: Raster, level: int, device: torch.device) -> Tensor:  # [2, 1] of a patch at the origin
    return upload(torch.tensor([[raster.width >> level], [raster.height >> level]]) / 2 - SIDE / 2, device)


@lru_cache(maxsize=8)
def _template_terms(device: torch.device) -> tuple[Tensor, Tensor]:  # [100, 3 * 64] and [64, 2]
    """The linear map from a patch with a rim to its two gradients and values, each less its mean; and pixel offsets."""
    impulses = torch.eye((SIDE + 2) ** 2).view(-1, SIDE + 2, SIDE + 2)
    dx, dy = gradients(impulses)
    terms = torch.stack([dx / 2, dy / 2, impulses[:, 1:-1, 1:-1]], 1).flatten(2)
    offsets = lattice((0.5 - SIDE / 2,) * 2, (SIDE / 2 - 0.5,) * 2, SIDE, SIDE).float()
    return upload((terms - terms.mean(-1, keepdim=True)).flatten(1), device), upload(offsets, device)


def align_patches(
    images: Tensor,  # [B, h, w] one pyramid level
    templates: Templates,  # [B, P, N, ...]; a P of 1 serves every homography
    points: Tensor,  # [B, P, N, 2] in the templates' frames
    homographies: Tensor,  # [B, P, 3, 3] from there to `images`
    raster: Raster,
    level: int,
    *,
    steps: int = 1,
    upright: bool = False,
) -> PatchMatches:
    """Look for each template near where its homography puts it, by inverse-compositional Lucas-Kanade.

    `upright` patches are not turned or scaled, which is several times cheaper. The step is then corrected to first
    order, which holds while the homography distorts by less than `MAX_UPRIGHT_DISTORTION`.
    """
    pitch = raster.pitch(level)
    centres, axes = project_with_axes(homographies, points)
    cos, sin, strengths, noise, misled = templates.traits.mT.contiguous().split_with_sizes([1, 1, 2, 1, 8], -2)
    x_axis, y_axis = axes.unbind(-2)
    strong, weak = torch.addcmul(x_axis * cos, y_axis, sin), torch.addcmul(y_axis * cos, x_axis, sin, value=-1)
    axes = axes.flatten(-3, -2)
    if upright:
        bias = (misled.unflatten(-2, (2, 4)) * (axes - _no_distortion(axes.device)).unsqueeze(-3)).sum(-2)
    for _ in range(steps):
        if upright:
            patches = shift_patches(images, _corners(centres, raster, level), SIDE)
        else:
            patches = sample_patches(images, torch.cat([centres, axes], -2), raster, side=SIDE, pitch=pitch)
        patches -= patches.mean(-1, keepdim=True)
        responses = (templates.filters * patches.unsqueeze(-2)).sum(-1).mT.contiguous()
        step, gain = responses.split_with_sizes([2, 1], -2)
        step = step / gain.clamp(min=1e-3)
        along, across = (step + bias if upright else step).nan_to_num(0.0).clamp_(-_MAX_STEP, _MAX_STEP).chunk(2, -2)
        centres = centres.addcmul(strong, along, value=-pitch).addcmul_(weak, across, value=-pitch)

    energy = torch.linalg.vector_norm(patches, dim=-1).unsqueeze(-2)
    explained = (strengths * step * step).sum(-2, keepdim=True)
    mismatch = (energy / gain).square_().sub_(explained).sub_(1).clamp_(min=0)
    tested = raster.contains(centres.mT, 4 * pitch) & ((noise < 1) & (energy >= 0)).squeeze(-2)
    found = tested & ((mismatch < _MAX_MISMATCH) & (gain > 1) & (along.abs() < _MAX_STEP)).squeeze(-2)

    # Noise looks like texture, so its share of each strength does not count.
    signal = torch.add(strengths, mismatch, alpha=-0.1).clamp_(min=1e-4)
    variance = ((mismatch + noise) / signal).mul_(pitch**2 * _NOISE_AREA / AREA).add_((pitch * MODEL_ERROR) ** 2)
    dx, dy = strong.chunk(2, -2)
    first, second = (variance.rsqrt_() / torch.hypot(dx, dy)).chunk(2, -2)
    sharpness = torch.cat([first * strong, -second * dy, second * dx], -2).nan_to_num_(0.0, 0.0, 0.0)
    return PatchMatches(centres.mT, sharpness.mT, tested, found)


@lru_cache(maxsize=8)
def _no_distortion(device: torch.device) -> Tensor:  # [4, 1]
    return upload(torch.eye(2).view(4, 1), device)
