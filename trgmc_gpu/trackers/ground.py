"""The similarity that best moves the ground near a tracker's boxes.

Where the camera walks or drives, no homography moves the whole picture, and a tracker cares only for the part that
its objects stand on. Trackers scale their boxes with the matrix, so it must not shear.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from .. import kernels
from ..congealing.single import free_parameters
from ..features.flow import Blocks, Flow, refine_flow
from ..features.ignore import padded_boxes
from ..features.raster import Raster, Scaling
from ..features.window import Window
from ..geometry import landings
from ..registration.to_neighbour import as_links
from ..runtime.devices import upload

_REACH = 0.05  # units around a box's centre, in which the ground counts as near it
_FAR_SHARE = 0.1  # of the boxes' weight, spread over the frame; it steadies the fit when they are few
_FEW_BLOCKS = 0.3  # blocks; a box that has fewer near it counts for less
_MIN_EXPONENT = -25.0  # of a box's bell along each axis; further out, products slow down on denormal numbers
_BEST_SIGMA = 0.001  # units; a crisp block is trusted no further, since its depth is not the box's
_KERNELS = (12, 8, 4, 4)  # standard deviations; the last is narrow enough to leave out a walker who has no box
# Ground that slides past at several depths looks like a roll, which would widen boxes. So the step's roll is held to:
_ROLL_PRIOR = 0.25  # units squared, times the weight of the shift
_NO_SHEAR = 100.0  # the same for shear and stretch, which leaves next to none
_PROBES = 5  # points along each side of the frame; more change a similarity by nothing that shows
_FAR_AWAY = 1e3  # units; a point beyond the horizon stops here, so that sums stay finite
_DECIMALS = 9  # kept of each entry, so that the identity comes out exact


def closest_similarity(steps: Tensor | np.ndarray, raster: Raster) -> np.ndarray:  # [B, 3, 3] units -> [B, 3, 3]
    """By least squares over the frame. As complex numbers about its centre, zoom and roll are one factor."""
    points = raster.probes(_PROBES).numpy()
    before, after = points[:, 0] + 1j * points[:, 1], landings(steps, points)
    after = after.view(np.float64).clip(-_FAR_AWAY, _FAR_AWAY).view(np.complex128)
    return _as_matrices(after @ before.conj() / np.vdot(before, before), after.mean(1))


def in_pixels(similarities: np.ndarray, scaling: Scaling) -> np.ndarray:  # [B, 3, 3] units -> [B, 2, 3]
    """The raster can be a little out of the frame's shape, so the result is made a similarity again."""
    from_unit = scaling.from_unit.numpy()
    (xx, xy, _), (yx, yy, _), _ = (from_unit @ similarities @ scaling.to_unit().numpy()).transpose(1, 2, 0)
    turn = (xx + yy + 1j * (yx - xy)) / 2
    landing_x, landing_y, _ = from_unit @ similarities[:, :, 2].T  # the centre lands where it did
    shift = landing_x + 1j * landing_y - turn * complex(from_unit[0, 2], from_unit[1, 2])
    return _as_matrices(turn, shift)[:, :2].round(_DECIMALS) + 0.0  # adding turns -0 into 0


def box_centres(boxes: Sequence[np.ndarray | None], scaling: Scaling) -> np.ndarray:  # B of [K, 4] -> [B, K, 2] units
    """Padded with NaN."""
    padded, to_unit = padded_boxes(boxes), scaling.to_unit().numpy()
    return (padded[..., :2] + padded[..., 2:]) / 2 * to_unit.diagonal()[:2] + to_unit[:2, 2]


def similarity_near_boxes(
    window: Window,  # of B + 1 frames, with the boxes left out
    coarse: Flow,  # [B, M] of `coarse_blocks`
    coarse_blocks: Blocks,
    centres: np.ndarray,  # [B, K, 2] of the boxes in the earlier frames
    overall: np.ndarray,  # [B, 3, 3] the similarities closest to the steps
) -> np.ndarray:  # [B, 3, 3]
    """A robust fit to blocks one level finer than the steps' own, which fit between the boxes."""
    blocks, device = coarse_blocks.finer(), window.pixels.device
    start = upload(overall, device, torch.float32)
    # Each starts from the flow of the coarse block around it, or from the step where that was not found.
    by_step = coarse.source @ start[:, :2, :2].mT + start[:, None, :2, 2]
    shifts = torch.where(coarse.found[..., None], coarse.target, by_step) - coarse.source
    pyramid = window.pyramid(np.arange(len(window)), blocks.level)
    flow = refine_flow(pyramid, blocks, shifts.index_select(1, coarse_blocks.nearest_to(blocks, device)), _BEST_SIGMA)

    weight = flow.weight * upload(_nearness(blocks, centres), device, torch.float32)
    total = (weight[:, None] @ flow.sqrt_information.square()).sum(2)  # of the shift, which the priors are relative to
    links = as_links(flow, weight / (total + 1))
    fitted = kernels.fit(links, start[:, None], _KERNELS, _priors(device), free_parameters("affine", device))
    return fitted.homographies[:, 0].cpu().numpy().astype(np.float64)


def _nearness(blocks: Blocks, centres: np.ndarray) -> np.ndarray:  # [B, K, 2] -> [B, N]
    """Each box shares out an equal weight among the blocks around it."""
    grid = blocks.centres(torch.device("cpu")).numpy().reshape(*blocks.shape, 2)
    offsets = grid[0, :, 0] - centres[..., :1], grid[:, 0, 1] - centres[..., 1:]
    across, down = (np.exp(np.fmax(np.square(each) / (-2 * _REACH**2), _MIN_EXPONENT)) for each in offsets)
    count = np.maximum(np.isfinite(centres[..., :1]).sum(1, keepdims=True), 1)
    totals = (across.sum(2, keepdims=True) * down.sum(2, keepdims=True) + _FEW_BLOCKS) * count
    return _FAR_SHARE / blocks.count + ((down / totals).swapaxes(1, 2) @ across).reshape(len(centres), -1)


@lru_cache(maxsize=8)
def _priors(device: torch.device) -> Tensor:  # [8, 8] on an update
    xx, xy, _, yx, yy, *_ = basis = torch.eye(8)
    roll, shears = (yx - xy)[None] / 2, torch.stack([xx - yy, xy + yx])
    solvable = 1e-5 * basis  # it keeps the overall motion where no block is found
    return upload(_ROLL_PRIOR * roll.T @ roll + _NO_SHEAR * shears.T @ shears + solvable, device)


def _as_matrices(turn: np.ndarray, shift: np.ndarray) -> np.ndarray:  # [B] complex each -> [B, 3, 3]
    columns = np.array([turn, 1j * turn, shift]).T
    matrices = np.zeros((len(turn), 3, 3))
    matrices[:, 0], matrices[:, 1], matrices[:, 2, 2] = columns.real, columns.imag, 1
    return matrices
