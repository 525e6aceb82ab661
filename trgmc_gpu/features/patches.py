"""Finding templates in a frame to a fraction of a pixel, whatever their gain and bias."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from ..camera import Camera
from ..runtime.devices import upload
from .pyramid import sample_patches, shift_patches
from .raster import Raster
from .templates import AREA, SIDE, Structure, Templates, patch_corners

MAX_UPRIGHT_DISTORTION = 0.12  # of any entry of the Jacobian; it moves a patch's edge by half a pixel
_MODEL_ERROR = 0.15  # pixels of a level: what no homography explains, however clean the patch
_NOISE_AREA = 4.0  # pixels over which compression noise is alike
_NOISE_AS_GRADIENT = 0.1  # of the mismatch; noise looks like texture, and this much of it must not count as such
_MAX_STEP = 1.5  # pixels of a level; past this the linear model says little
_MAX_MISMATCH = 1.0  # residual over signal energy; 1 is a correlation of 0.71
_MIN_GAIN = 1.0  # grey levels of the template's pattern that the frame must show


class PatchMatches(NamedTuple):
    target: Tensor  # [B, P, N, 2]
    sqrt_information: Tensor  # [B, P, N, 4] a 2x2 by rows, which turns an error into standard deviations
    tested: Tensor  # [B, P, N] bool: the patch has texture, and is in view
    found: Tensor  # [B, P, N] bool: it is there too


def align_patches(
    images: Tensor,  # [B, h, w] one pyramid level
    templates: Templates,  # [B, P, N, ...]; a P of 1 serves every homography
    points: Tensor,  # [B, P, N, 2] in the templates' frames
    homographies: Tensor,  # [B, P, 3, 3] from there to `images`
    raster: Raster,
    camera: Camera,
    level: int,
    *,
    iterations: int = 1,
    upright: bool = False,
) -> PatchMatches:
    """Look for each template near where its homography puts it, by inverse-compositional Lucas-Kanade.

    `upright` patches are not turned or scaled, which is several times cheaper. The step is then corrected to first
    order, which holds while the homography distorts by less than `MAX_UPRIGHT_DISTORTION`.
    """
    pitch, structure = raster.pitch(level), templates.structure()
    centres, jacobian = camera.transfer_with_jacobian(homographies, points)
    x_axis, y_axis = jacobian.unbind(-2)
    strong_axis = torch.addcmul(x_axis * structure.cos, y_axis, structure.sin)
    weak_axis = torch.addcmul(y_axis * structure.cos, x_axis, structure.sin, value=-1)
    jacobian = jacobian.flatten(-3, -2)
    if upright:
        distortion = jacobian - _no_distortion(jacobian.device)
        bias = (structure.distortion_bias.unflatten(-2, (2, 4)) * distortion.unsqueeze(-3)).sum(-2)

    for _ in range(iterations):
        if upright:
            patches = shift_patches(images, patch_corners(centres, raster, level), SIDE)
        else:
            patches = sample_patches(images, torch.cat([centres, jacobian], -2), raster, side=SIDE, pitch=pitch)
        patches -= patches.mean(-1, keepdim=True)
        responses = (templates.filters * patches.unsqueeze(-2)).sum(-1).mT.contiguous()
        step, gain = responses.split_with_sizes([2, 1], -2)
        step = step / gain.clamp(min=1e-3)
        taken = (step + bias if upright else step).nan_to_num(0.0).clamp_(-_MAX_STEP, _MAX_STEP)
        strong_step, weak_step = taken.chunk(2, -2)
        centres = centres.addcmul(strong_axis, strong_step, value=-pitch).addcmul_(weak_axis, weak_step, value=-pitch)

    norm = torch.linalg.vector_norm(patches, dim=-1).unsqueeze(-2)  # NaN if the patch touches an ignored pixel
    explained = (structure.energies * step * step).sum(-2, keepdim=True)
    mismatch = (norm / gain).square_().sub_(explained).sub_(1).clamp_(min=0)
    in_view = raster.contains(centres.mT, SIDE / 2 * pitch)
    tested = in_view & ((structure.noise < 1) & (norm >= 0)).squeeze(-2)
    alike = (mismatch < _MAX_MISMATCH) & (gain > _MIN_GAIN) & (strong_step.abs() < _MAX_STEP)
    sqrt_information = _sqrt_information(structure, mismatch, strong_axis, pitch)
    return PatchMatches(centres.mT, sqrt_information.mT, tested, tested & alike.squeeze(-2))


def _sqrt_information(
    structure: Structure,
    mismatch: Tensor,  # [..., 1, N]
    strong_axis: Tensor,  # [..., 2, N]
    pitch: float,
) -> Tensor:  # [..., 4, N]
    """A row along the strong direction and one across it, each over the standard deviation in that direction."""
    signal = torch.add(structure.energies, mismatch, alpha=-_NOISE_AS_GRADIENT).clamp_(min=1e-4)
    variance = ((mismatch + structure.noise) / signal).mul_(pitch**2 * _NOISE_AREA / AREA)
    variance.add_((pitch * _MODEL_ERROR) ** 2)
    dx, dy = strong_axis.chunk(2, -2)
    strong, weak = (variance.rsqrt_() / torch.hypot(dx, dy)).chunk(2, -2)
    return torch.cat([strong * strong_axis, -weak * dy, weak * dx], -2).nan_to_num_(0.0, 0.0, 0.0)


@lru_cache(maxsize=8)
def _no_distortion(device: torch.device) -> Tensor:  # [4, 1]
    return upload(torch.eye(2).view(4, 1), device)
