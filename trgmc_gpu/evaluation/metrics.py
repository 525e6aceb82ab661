"""Errors against known truth. None depends on the choice of common coordinates."""

from __future__ import annotations

import torch
from torch import Tensor

from ..geometry import frame_lattice, invert
from ..geometry.camera import PINHOLE
from ..geometry.camera_poses import Poses
from ..render.warping import inset, resample

_MAX_ERROR = 100.0  # pixels; a point that is lost counts as this, so that the mean stays finite
_MIN_OVERLAP = 0.25  # of the view; pairs that share less are not scored
_DRIFT_FRAMES = 40  # every pair of them is scored, so the cost grows as the square
_LATTICE_SIDE = 13  # points along each side of the frame


def pair_errors(
    homographies: Tensor,  # [T, 3, 3]
    truth: Tensor,  # [T, 3, 3]
    size: tuple[int, int],
    pairs: Tensor,  # [N, 2]
) -> Tensor:  # [N] pixels; NaN for frames that hardly overlap
    points = frame_lattice(size, _LATTICE_SIDE)
    first, second = pairs.T
    found = PINHOLE.transfer(invert(homographies[second]) @ homographies[first], points)
    true = PINHOLE.transfer(invert(truth[second]) @ truth[first], points)
    seen = ((true > -0.5) & (true < torch.tensor(size) - 0.5)).all(-1)
    distances = (found - true).norm(dim=-1).nan_to_num(_MAX_ERROR).clamp(max=_MAX_ERROR)
    errors = (distances * seen).sum(-1) / seen.sum(-1)
    return torch.where(seen.double().mean(-1) >= _MIN_OVERLAP, errors, torch.nan)


def spread_pairs(length: int, frames: int = _DRIFT_FRAMES) -> Tensor:  # [N, 2]
    return torch.combinations(torch.linspace(0, length - 1, min(frames, length)).round().long())


def drift(homographies: Tensor, truth: Tensor, size: tuple[int, int]) -> float:
    """The mean error between frames that overlap, however far apart in time."""
    return float(pair_errors(homographies, truth, size, spread_pairs(len(truth))).nanmean())


def jitter(homographies: Tensor, truth: Tensor, size: tuple[int, int]) -> float:
    """The mean error between neighbouring frames."""
    return float(pair_errors(homographies, truth, size, torch.arange(len(truth)).unfold(0, 2, 1)).nanmean())


def background_region_error(
    homographies: Tensor,  # [N, 3, 3] of the N frames that follow
    truth: Tensor,  # [N, 3, 3]
    greys: Tensor,  # [N, 1, H, W] from 0 to 1
    foregrounds: Tensor,  # [N, 1, H, W] 0 or 1
) -> float:
    """The paper's BRE: the mean difference of warped frames on the background, over all pairs that overlap."""
    size, cpu = (greys.shape[-1], greys.shape[-2]), greys.device
    first, second = torch.combinations(torch.arange(len(greys))).T
    both = Poses(homographies, PINHOLE), Poses(truth, PINHOLE)
    found, true = (poses[first].warp_maps(poses[second], size, cpu) for poses in both)
    region = (inset(true, size) > 0) & (resample(foregrounds[first], true) == 0) & (foregrounds[second] == 0)
    errors = ((resample(greys[first], found) - greys[second]).abs() * region).sum((1, 2, 3)) / region.sum((1, 2, 3))
    return float(errors[region.float().mean((1, 2, 3)) >= _MIN_OVERLAP].mean())
