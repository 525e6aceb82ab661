"""Viewing rays from homographies: the focal length, and which way is up."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ..geometry import invert, normalise, scale_and_shift

_SAMPLES = 200
_STEEP = 0.6  # sine of the tilt


def to_rays(homographies: Tensor, size: tuple[int, int]) -> Tensor:  # [T, 3, 3]
    """From each frame's pixels to rays, with y down the axis of the pan and z through the middle frame."""
    unit = max(size) / 2
    from_unit = scale_and_shift(unit, unit, (size[0] - 1) / 2, (size[1] - 1) / 2)
    poses = normalise(invert(homographies[len(homographies) // 2] @ from_unit) @ homographies @ from_unit)
    sampled = poses[:: max(1, len(poses) // _SAMPLES)]
    cameras = _calibration(sampled)
    return _levelling(cameras @ sampled) @ cameras @ poses @ invert(from_unit)


def _calibration(poses: Tensor) -> Tensor:  # [T, 3, 3] -> [3, 3]
    """The inverse focal length under which every frame's axes are nearest to square, whatever its own zoom."""
    focals = torch.logspace(-0.4, 1.7, 600, dtype=torch.float64)
    candidates = torch.diag_embed(torch.stack([1 / focals, 1 / focals, torch.ones_like(focals)], -1))
    axes = candidates[:, None] @ poses
    x, y, z = normalize(axes, dim=-2).unbind(-1)
    aspect = (axes[..., 0].norm(dim=-1) / axes[..., 1].norm(dim=-1)).log()
    cost = ((x * y).sum(-1).square() + (x * z).sum(-1).square() + (y * z).sum(-1).square() + aspect.square()).mean(1)
    # A still camera says nothing of its lens, so lean towards an ordinary one.
    return candidates[(cost + 1e-7 * (focals / 2).log().square()).argmin()]


def _levelling(axes: Tensor) -> Tensor:  # [T, 3, 3] -> [3, 3]
    """People hold a camera's x axis level, so down is the direction that is square to it in every frame."""
    x, y, z = normalize(axes, dim=-2).unbind(-1)
    down = torch.linalg.eigh(x.T @ x + 0.02 * z.T @ z - 0.002 * y.T @ y).eigenvectors[:, 0]
    if (z @ down).abs().max() > _STEEP:  # looking at the ground, lay the camera's own path along the equator
        down = torch.linalg.eigh(z.T @ z + 0.02 * x.T @ x).eigenvectors[:, 0]
    down = down if down @ y.mean(0) >= 0 else -down
    right = torch.linalg.cross(down, z[len(z) // 2])
    right = normalize(right if right.norm() > 1e-3 else x[len(x) // 2] - down * (down @ x[len(x) // 2]), dim=0)
    return torch.stack([right, down, torch.linalg.cross(right, down)])
