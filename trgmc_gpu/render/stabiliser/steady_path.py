"""The smooth camera path of a stabilised video, and the crop that hides its borders."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ...camera import Camera
from ...geometry import blend, frame_lattice, identities, invert, normalise, project, scale_and_shift

_MIN_CROP = 0.8  # the automatic crop keeps at least this share of each side
_CHUNK = 2048  # frames smoothed at once, which bounds memory
_RADIUS_DIVISORS = (2, 2, 4, 4, 8)  # one for each round in which the path gives way
_MAX_TURN = 3  # in Cayley coordinates, which grow without bound towards a half turn; further neighbours are left out
_BISECTIONS = 14  # to a quarter of a pixel in 4096


def steady_views(
    homographies: Tensor,  # [T, 3, 3] of one segment
    size: tuple[int, int],
    radius: float,  # frames
    *,
    crop: float | None,  # the share of each side to keep; None to choose
    hide_borders: bool,
    locked: bool,
    camera: Camera,
) -> Tensor:  # [T, 3, 3] from each output pixel to its place in the input frame
    unit = max(size) / 2
    from_unit = scale_and_shift(unit, unit, (size[0] - 1) / 2, (size[1] - 1) / 2)
    poses, corners = normalise(homographies @ from_unit), project(invert(from_unit), frame_lattice(size))
    camera = camera.rescaled(invert(from_unit))
    path = _typical_pose(poses).expand_as(poses) if locked else smooth(poses, radius)
    if crop is None:
        crop = (
            max(_MIN_CROP, float(_largest_crop(invert(poses) @ path, corners, camera).min())) if hide_borders else 1.0
        )
    if hide_borders and not locked:
        # Where the crop cannot hide the whole correction, the path gives way, and is smoothed again more gently.
        for shorter in _RADIUS_DIVISORS:
            if _fits(invert(poses) @ path, corners, crop, camera).all():
                break
            path = smooth(_reined_in(poses, path, corners, crop, camera), radius / shorter)
        path = _reined_in(poses, path, corners, crop, camera)
    return from_unit @ invert(poses) @ path @ scale_and_shift(crop, crop, 0, 0) @ invert(from_unit)


def smooth(poses: Tensor, radius: float) -> Tensor:  # [T, 3, 3]
    """A Gaussian-weighted straight-line fit around each frame, so that a steady pan stays steady up to its ends.

    Neighbours are averaged in Cayley coordinates about the frame, where a mean of turns is still a turn.
    """
    reach = min(math.ceil(radius), len(poses) - 1)
    offsets, eye, smoothed = torch.arange(-reach, reach + 1), identities(), []
    for centre in torch.arange(len(poses)).split(_CHUNK):
        others = centre[:, None] + offsets
        relative = invert(poses[centre, None]) @ poses[others.clamp(0, len(poses) - 1)]
        turns = ((relative - eye) @ invert(relative + eye)).nan_to_num(9.0, 9.0, 9.0)
        usable = (others >= 0) & (others < len(poses)) & (turns.abs().amax((2, 3)) < _MAX_TURN)
        weights = torch.exp(-2 * (offsets / max(radius, 1e-3)).double().square()) * usable
        weights /= weights.sum(1, True)
        mean = (weights * offsets).sum(1, True)
        variance = (weights * (offsets - mean).square()).sum(1, True) + 1e-6
        turn = ((weights * (1 - mean * (offsets - mean) / variance))[..., None, None] * turns).sum(1)
        smoothed.append(poses[centre] @ normalise(invert(eye - turn) @ (eye + turn)))
    return torch.cat(smoothed)


def _typical_pose(poses: Tensor) -> Tensor:  # [3, 3]
    """The pose of the frame that looks nearest to the middle of all the views."""
    directions = torch.nn.functional.normalize((invert(poses[len(poses) // 2]) @ poses)[..., 2], dim=-1)
    return poses[(directions - directions.median(0).values).norm(dim=-1).argmin()]


def _fits(corrections: Tensor, corners: Tensor, crop: Tensor | float, camera: Camera) -> Tensor:  # [T]
    cropped = camera.distort(camera.undistort(corners) * crop)  # as in the views, the crop scales ideal points
    return (camera.transfer(corrections, cropped).abs() <= corners.abs().amax(0) + 1e-9).flatten(1).all(1)


def _largest(holds: Callable[[Tensor], Tensor], count: int) -> Tensor:
    """The largest value in 0 to 1 at which `holds` does, for each frame, by bisection."""
    value = torch.zeros(count, dtype=torch.float64)
    for power in range(1, _BISECTIONS + 1):
        value = torch.where(holds(value + 0.5**power), value + 0.5**power, value)
    return torch.where(holds(torch.ones_like(value)), 1.0, value)


def _largest_crop(corrections: Tensor, corners: Tensor, camera: Camera) -> Tensor:  # [T]
    return _largest(lambda crop: _fits(corrections, corners, crop[:, None, None], camera), len(corrections))


def _reined_in(poses: Tensor, path: Tensor, corners: Tensor, crop: float, camera: Camera) -> Tensor:
    share = _largest(lambda share: _fits(invert(poses) @ blend(poses, path, share), corners, crop, camera), len(poses))
    return blend(poses, path, share)
