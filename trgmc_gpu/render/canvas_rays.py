"""Viewing rays from homographies: the focal length, and which way is up."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ..geometry import invert, normalise, scale_and_shift

_SAMPLES = 200  # about this many frames decide the focal length and the level, which bounds the cost
_LOG_FOCALS = -0.4, 1.7  # log10 of half frame sizes: fields of view from 137° down to 2°
_FOCAL_STEPS = 600  # under 1% apart
_USUAL_FOCAL, _FOCAL_PRIOR = 2, 1e-7  # half frame sizes (53°), and a weight that only breaks ties
_SECOND_AXIS, _THIRD_AXIS = 0.02, 0.002  # weights that decide which way is down where the first axis never turns
_STEEP = 0.6  # sine of the tilt (37°), beyond which the camera is taken to look at the ground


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
    focals = torch.logspace(*_LOG_FOCALS, _FOCAL_STEPS, dtype=torch.float64)
    # The products of a frame's axes with each other, for each candidate: [F, 3, 3, T].
    sideways, forward = (torch.einsum("tki,tkj->ijt", rows, rows) for rows in (poses[:, :2], poses[:, 2:]))
    products = sideways / focals.square().view(-1, 1, 1, 1) + forward
    (xx, xy, xz), (_, yy, yz), (_, _, zz) = products.movedim(0, 2)
    aspect = (xx / yy).log() / 2
    skew = xy.square() / (xx * yy) + xz.square() / (xx * zz) + yz.square() / (yy * zz)
    cost = (skew + aspect.square()).mean(1)
    # A still camera says nothing of its lens, so lean towards an ordinary one.
    prior = _FOCAL_PRIOR * (focals / _USUAL_FOCAL).log().square()
    focal = float(focals[(cost + prior).argmin()])
    return scale_and_shift(1 / focal, 1 / focal, 0, 0)


def _levelling(axes: Tensor) -> Tensor:  # [T, 3, 3] -> [3, 3]
    """People hold a camera's x axis level, so down is the direction that is square to it in every frame."""
    x, y, z = normalize(axes, dim=-2).unbind(-1)
    down = torch.linalg.eigh(x.T @ x + _SECOND_AXIS * z.T @ z - _THIRD_AXIS * y.T @ y).eigenvectors[:, 0]
    if (z @ down).abs().max() > _STEEP:  # looking at the ground, lay the camera's own path along the equator
        down = torch.linalg.eigh(z.T @ z + _SECOND_AXIS * x.T @ x).eigenvectors[:, 0]
    down = down if down @ y.mean(0) >= 0 else -down
    right = torch.linalg.cross(down, z[len(z) // 2])
    if right.norm() <= 1e-3:  # the middle frame looks straight down the axis
        right = x[len(x) // 2] - down * (down @ x[len(x) // 2])
    right = normalize(right, dim=0)
    return torch.stack([right, down, torch.linalg.cross(right, down)])
