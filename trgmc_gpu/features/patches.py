"""Aligning 8x8 patches to a fraction of a pixel, whatever their gain and bias."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d, pad

from ..devices import upload
from ..geometry import project_with_axes
from .pyramid import Pyramid, gradients, halve, sample_patches
from .raster import Cells, Raster

SIDE = 8
AREA = SIDE * SIDE
MODEL_ERROR = 0.15  # pixels of a level: what no homography explains, however clean the patch
_NOISE = 0.5  # grey levels that rounding and compression leave in the cleanest video
_NOISE_AREA = 4.0  # pixels over which compression noise is alike
_MAX_STEP = 1.5  # pixels of a level; past this the linear model says little
_MAX_MISMATCH = 1.0  # residual over signal energy; 1 is a correlation of 0.71


class Templates(NamedTuple):
    """All that aligning needs of a patch, computed once per keyframe."""

    filters: Tensor  # [..., N, 3, 64] give the step along the strong and the weak direction, and the gain
    traits: Tensor  # [..., N, 5] cosine and sine of the strong direction, both strengths, noise over energy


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
    upright = pad(pad(pad(points.mT, (0, 0, 0, 1), value=1.0), (0, 0, 0, 2)), (0, 0, 0, 1), value=1.0)
    patches = sample_patches(images, upright, raster, side=SIDE + 2, pitch=raster.pitch(level))
    terms = ((patches - patches[..., :1]) @ _template_terms(images.device)).nan_to_num(0.0).unflatten(-1, (3, AREA))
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
    noise = AREA * (_NOISE * 3**level) ** 2 / energy.clamp(min=1e-6)
    noise = torch.where(raster.contains(points, 3 * raster.pitch(level)), noise, 1e6)
    return Templates(torch.stack([first, second, shape], -2), torch.stack([cos, sin, strong, weak, noise], -1))


@lru_cache(maxsize=8)
def _template_terms(device: torch.device) -> Tensor:  # [100, 3 * 64]
    """The linear map from a patch with a rim to its x gradient, y gradient and values, each less its mean."""
    impulses = torch.eye((SIDE + 2) ** 2).view(-1, SIDE + 2, SIDE + 2)
    dx, dy = gradients(impulses)
    terms = torch.stack([dx / 2, dy / 2, impulses[:, 1:-1, 1:-1]], 1).flatten(2)
    return upload((terms - terms.mean(-1, keepdim=True)).flatten(1), device)


def align_patches(
    images: Tensor,  # [B, h, w] one pyramid level
    templates: Templates,  # [B, P, N, ...]; a P of 1 serves every homography
    points: Tensor,  # [B, P, N, 2] in the templates' frames
    homographies: Tensor,  # [B, P, 3, 3] from there to `images`
    raster: Raster,
    level: int,
    *,
    steps: int = 1,
) -> PatchMatches:
    """Look for each template near where its homography puts it, by inverse-compositional Lucas-Kanade."""
    pitch = raster.pitch(level)
    centres, axes = project_with_axes(homographies, points)
    cos, sin, _, _, noise = (traits := templates.traits.mT.unsqueeze(-2)).unbind(-3)
    strengths = traits[..., 2:4, 0, :]
    x_axis, y_axis = axes.unbind(-2)
    strong, weak = torch.addcmul(x_axis * cos, y_axis, sin), torch.addcmul(y_axis * cos, x_axis, sin, value=-1)
    for _ in range(steps):
        patches = sample_patches(images, torch.cat([centres, axes.flatten(-3, -2)], -2), raster, side=SIDE, pitch=pitch)
        patches -= patches.mean(-1, keepdim=True)
        responses = (templates.filters * patches.unsqueeze(-2)).sum(-1).mT.contiguous()
        gain = responses[..., 2:, :].clamp(min=1e-3)
        step = responses[..., :2, :] / gain
        along, across = step.nan_to_num(0.0).clamp(-_MAX_STEP, _MAX_STEP).split(1, -2)
        centres = centres.addcmul(strong, along, value=-pitch).addcmul(weak, across, value=-pitch)

    energy = torch.linalg.vector_norm(patches, dim=-1).unsqueeze(-2)
    explained = (strengths * step.square()).sum(-2, keepdim=True)
    mismatch = ((energy / gain).square() - 1 - explained).clamp(min=0)
    tested = raster.contains(centres.mT, 3.5 * pitch) & ((noise < 1) & (energy >= 0))[..., 0, :]
    found = tested & ((mismatch < _MAX_MISMATCH) & (gain > 1) & (along.abs() < _MAX_STEP))[..., 0, :]

    # Noise looks like texture, so its share of each strength does not count.
    signal = torch.add(strengths, mismatch, alpha=-0.1).clamp(min=1e-4)
    variance = (mismatch + noise) * (_NOISE_AREA / AREA) / signal + MODEL_ERROR**2
    dx, dy = strong.split(1, -2)
    first, second = (variance.rsqrt() / (pitch * torch.hypot(dx, dy))).split(1, -2)
    sharpness = torch.cat([first * strong, -second * dy, second * dx], -2).nan_to_num(0.0, 0.0, 0.0)
    return PatchMatches(centres.mT, sharpness.mT, tested, found)
