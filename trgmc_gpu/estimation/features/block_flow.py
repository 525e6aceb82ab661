"""Coarse optical flow between neighbouring frames: how each block of a fixed grid has moved, on its own.

The blocks tile the frame and their contrast is evened out, so that a motion's votes go by its *area*. A clock or
a sharp subject may have all the corners, but they cannot outvote the ground that fills the view.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ... import kernels
from ...geometry import project
from ...kernels.types import Contrast, Freezing, Pyramid, Tracking
from .flow_blocks import Blocks, Flow
from .flow_search import search_thumbnails
from .patches import PATCH_TRACKING

__all__ = ["FREEZING", "Blocks", "Flow", "measure_flow", "refine_flow"]

# Grey levels at which evening out stops. Blocks that vote must count by area, but noise must not be lifted from a blank
# wall. The finest only measure, and are more exact the less their contrast is squashed.
_MIN_CONTRAST, _MIN_THUMBNAIL_CONTRAST, _MIN_FINE_CONTRAST = 2.0, 6.0, 30.0
_THUMBNAIL_WEIGHT = 3.0  # its blocks are four times as large, but share their pixels with the finer ones
_OFF_GRID = 1 / 64  # pixels; on whole ones, rounding would decide whether an unknown neighbour is touched
FREEZING = Freezing(
    still=0.3,
    contrast=5.0,  # about what ordinary compression rounds away
    min_weight=0.05,  # so that a still camera over faint ground is still measured
)
_TRACKING = PATCH_TRACKING._replace(
    iterations=3,  # the search leaves up to a pixel
    min_known=0.6,  # blocks at the frame's edge, and beside what is ignored, still count
    min_gain=0.5,  # contrast is evened out, so a block that is found again has most of its own
    max_mismatch=0.9,  # a correlation of 0.73
    max_last_step=0.5,
    pixel_noise=0.02,  # of contrast from -1 to 1
    noise_area=6.0,  # the evened images are smoothed
    noise_as_gradient=0.2,  # evening out lifts the noise of flat places
    model_error=0.05,  # neighbours differ by little but the pyramid's aliasing
)
# The search leaves half as much on the thumbnail, and a block there often holds two depths.
_THUMBNAIL_TRACKING = _TRACKING._replace(iterations=2, min_gain=0.35, max_mismatch=1.6)
_FINE_TRACKING = _TRACKING._replace(max_mismatch=2.0, max_last_step=1.0, pixel_noise=0.005)  # the fits judge these


def measure_flow(pyramid: Pyramid, blocks: Blocks) -> Flow:
    """From each of B + 1 consecutive frames to the next: for `blocks`, and after them for those of the thumbnail.

    The thumbnail's are few and coarse, but they outlast blur and a codec's blocking.
    """
    coarse_blocks, device = blocks.coarser(), pyramid[0].device
    contrast = kernels.even_contrast(pyramid[blocks.level], _MIN_CONTRAST)
    coarse_contrast = kernels.even_contrast(pyramid[coarse_blocks.level], _MIN_THUMBNAIL_CONTRAST)
    shifts = search_thumbnails(coarse_contrast.images, blocks) + _OFF_GRID * blocks.pitch
    coarse_shifts = shifts.index_select(1, blocks.nearest_to(coarse_blocks, device))
    fine = _follow(contrast, blocks, shifts, _TRACKING)
    coarse = _follow(coarse_contrast, coarse_blocks, coarse_shifts, _THUMBNAIL_TRACKING)
    coarse.weight.mul_(_THUMBNAIL_WEIGHT)
    return Flow(*(torch.cat(fields, 1) for fields in zip(fine, coarse, strict=True)))


def refine_flow(pyramid: Pyramid, blocks: Blocks, flow: Flow, homographies: Tensor) -> Flow:  # [B, 3, 3]
    """For the blocks one level finer. Each starts from the block around it, or if that is lost, the homography."""
    finer, device = blocks.finer(), homographies.device
    shifts = torch.where(flow.found.unsqueeze(2), flow.target, project(homographies, flow.source)) - flow.source
    shifts = shifts.index_select(1, blocks.nearest_to(finer, device))
    contrast = kernels.even_contrast(pyramid[finer.level], _MIN_FINE_CONTRAST)
    return _follow(contrast, finer, shifts, _FINE_TRACKING)


def _follow(contrast: Contrast, blocks: Blocks, shifts: Tensor, settings: Tracking) -> Flow:  # shifts [B, N, 2]
    centres = blocks.centres(shifts.device)
    tracks, weight = kernels.follow_blocks(contrast, centres, shifts, blocks.pitch, settings, FREEZING)
    return Flow(centres.expand_as(shifts), *tracks, weight)
