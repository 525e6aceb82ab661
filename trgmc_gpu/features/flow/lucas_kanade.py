"""Following every block into the next frame to a fraction of a pixel, by inverse-compositional Lucas-Kanade."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..pyramid import gradients, shift_patches
from .blocks import AREA, SIDE, Blocks, Flow
from .contrast import RIM, Contrast

_PADDING = SIDE + 1  # pixels of NaN around the next frame, for blocks that have partly left it
_MAX_STEP = 1.5  # pixels; past this the linear model says little
_CONVERGED = 0.5  # pixels in the last iteration; a block that moves further has not settled
_ALONG_EDGE_DAMPING = 0.02  # of the gradient energy; it keeps a block from sliding along an edge
_MIN_KNOWN = 0.6  # of a block's pixels, in view and not ignored
_MIN_ENERGY = 0.002  # per pixel, of contrast from -1 to 1; a block with less is flat
_NOISE_AREA = 6.0  # pixels over which the smoothed noise is alike
_NOISE_AS_GRADIENT = 0.2  # of the residual's energy; noise looks like texture, and this much must not count as such
_ALIASING = 0.05  # pixels of error in the cleanest block, since the pyramid only sums squares
# A codec repeats faint texture in place while the camera creeps, so a faint block that stands still says little:
_STILL = 0.3  # pixels
_FROZEN_CONTRAST = 5.0  # grey levels, at which it counts half; about what ordinary compression rounds away
_FROZEN_WEIGHT = 0.05  # the least, so that a still camera over faint ground is still measured


class _Templates(NamedTuple):
    """The blocks of the earlier frames."""

    pixels: Tensor  # [B, N, 64]
    dx: Tensor  # [B, N, 64] differences across two pixels
    dy: Tensor
    xx: Tensor  # [B, N] the sums of their products
    yy: Tensor
    xy: Tensor


def follow_blocks(contrast: Contrast, shifts: Tensor, blocks: Blocks, iterations: int, max_mismatch: float) -> Flow:
    """From the `shifts` `[B, 2, N]`, in pixels of the blocks' level."""
    templates = _templates(contrast.images[:-1], blocks)
    inverse_hessian = _inverse_hessian(templates)
    after = pad(contrast.images[1:], (_PADDING,) * 4, value=torch.nan)
    start = blocks.corners(after.device) + (_PADDING - RIM)
    corners = start + shifts
    for _ in range(iterations):
        difference = shift_patches(after, corners, SIDE).sub_(templates.pixels)
        residual = difference.nan_to_num(0.0)
        gradient = torch.stack([_dot(templates.dx, residual), _dot(templates.dy, residual)], 1)
        step = (inverse_hessian * gradient[:, None]).sum(2)
        corners = corners - step.clamp(-_MAX_STEP, _MAX_STEP)

    known = difference.mul_(0).add_(1 / AREA).nansum(-1)
    explained = (step * gradient).sum(1) / 2
    unexplained = (_dot(residual, residual) - explained).clamp_(min=0) / known.clamp(min=_MIN_KNOWN)
    energy = templates.pixels.square().nansum(-1)
    tested = (known > _MIN_KNOWN) & (energy > AREA * _MIN_ENERGY)
    found = tested & (unexplained < max_mismatch * energy) & (step.abs().amax(1) < _CONVERGED)

    shifts = corners - start
    source = blocks.centres(after.device).expand(len(after), -1, -1)
    return Flow(
        source=source,
        target=torch.add(source, shifts.mT, alpha=blocks.pitch),
        sqrt_information=_sqrt_information(templates, unexplained, blocks.pitch),
        tested=tested,
        found=found,
        weight=torch.where(found, _unfrozen(shifts, energy, contrast.typical[:-1]), 0.0),
    )


def _templates(images: Tensor, blocks: Blocks) -> _Templates:  # [B, h, w]
    dx, dy = (blocks.tiles(slopes, RIM + 1).nan_to_num_(0.0) for slopes in gradients(images))
    return _Templates(blocks.tiles(images, RIM), dx, dy, _dot(dx, dx), _dot(dy, dy), _dot(dx, dy))


def _inverse_hessian(templates: _Templates) -> Tensor:  # [B, 2, 2, N]
    damping = (templates.xx + templates.yy).mul_(_ALONG_EDGE_DAMPING).add_(1e-4)
    xx, yy, xy = templates.xx + damping, templates.yy + damping, templates.xy
    half_determinant = (xx * yy - xy * xy) / 2  # half, since the differences span two pixels
    return torch.stack([yy, -xy, -xy, xx], 1).div_(half_determinant[:, None]).unflatten(1, (2, 2))


def _unfrozen(shifts: Tensor, energy: Tensor, typical: Tensor) -> Tensor:  # [B, 2, N], [B, N] and [B, 1] -> [B, N]
    """How surely each block's motion is the scene's, and not the codec's."""
    evened = (energy / AREA).sqrt_()
    grey_levels = typical * evened / (1 - evened)
    if_still = (1 / (1 + (_FROZEN_CONTRAST / grey_levels).square())).clamp_(min=_FROZEN_WEIGHT)
    return torch.where(shifts.abs().amax(1) < _STILL, if_still, 1.0)


def _sqrt_information(templates: _Templates, unexplained: Tensor, pitch: float) -> Tensor:  # [B, N] -> [B, N, 4]
    """From the structure tensor: a row along its strong direction and one across, each over the error there."""
    xx, yy, xy = templates.xx / 4, templates.yy / 4, templates.xy / 4
    angle = 0.5 * torch.atan2(2 * xy, xx - yy)
    cos, sin = angle.cos(), angle.sin()
    mean, half_gap = (xx + yy) / 2, torch.hypot((xx - yy) / 2, xy)
    signal = torch.stack([mean + half_gap, mean - half_gap]).sub_(unexplained, alpha=_NOISE_AS_GRADIENT)
    variance = ((unexplained + 0.01) * (_NOISE_AREA / AREA) / signal.clamp_(min=1e-6)).add_(_ALIASING**2)
    strong, weak = variance.rsqrt_() / pitch
    return torch.stack([strong * cos, strong * sin, -weak * sin, weak * cos], -1)


def _dot(first: Tensor, second: Tensor) -> Tensor:  # [..., 64] each -> [...]
    return (first * second).sum(-1)
