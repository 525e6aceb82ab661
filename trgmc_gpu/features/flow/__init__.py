"""Coarse optical flow between neighbouring frames: how each block of a fixed grid has moved, on its own.

The blocks tile the frame and their contrast is evened out, so that a motion's votes go by its *area*. A clock or
a sharp subject may have all the corners, but they cannot outvote the ground that fills the view.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..pyramid import Pyramid, halve
from .blocks import Blocks, Flow
from .contrast import even_contrast, without_bars
from .lucas_kanade import follow_blocks
from .search import main_shift, search_thumbnails

__all__ = ["Blocks", "Flow", "measure_flow", "refine_flow"]

# Grey levels at which evening out stops, or it would lift noise from a blank wall. Thumbnails have stronger contrast.
_MIN_CONTRAST, _MIN_THUMBNAIL_CONTRAST = 2.0, 6.0
# Residual over signal energy: correlations of 0.75 and 0.6. A thumbnail's block often holds two depths.
_MAX_MISMATCH, _MAX_THUMBNAIL_MISMATCH = 0.5, 0.8
_THUMBNAIL_WEIGHT = 3.0  # its blocks are four times as large, but share their pixels with the finer ones
_ITERATIONS, _THUMBNAIL_ITERATIONS = 3, 2  # the search leaves up to a pixel, and half as much on the thumbnail
_AS_ONE_ITERATIONS = 2  # from a motion of the whole picture, which is known to a fraction of a pixel


def measure_flow(pyramid: Pyramid, blocks: Blocks, *, as_one: bool = False) -> Flow:
    """From each of B + 1 consecutive frames to the next: for `blocks`, and after them for those of the thumbnail.

    The thumbnail's are few and coarse, but they outlast blur and a codec's blocking. A picture that moves `as_one`
    needs neither them nor a search for each block.
    """
    images = without_bars(pyramid[blocks.level].float(), blocks.level)
    coarse_blocks = Blocks(blocks.raster, blocks.level + 1)
    contrast = even_contrast(images, blocks.level, _MIN_CONTRAST)
    coarse_contrast = even_contrast(halve(images), coarse_blocks.level, _MIN_THUMBNAIL_CONTRAST)
    if as_one:
        shift, is_alone = main_shift(coarse_contrast.images, blocks)
        fine = follow_blocks(contrast, 2 * shift[..., None], blocks, _AS_ONE_ITERATIONS, _MAX_MISMATCH)
        # A pattern's blocks are all found one period on as well, so they do not confirm a doubtful shift.
        fine = fine._replace(found=fine.found & is_alone[:, None])
        return fine.with_untested(coarse_blocks.count)

    shifts = search_thumbnails(coarse_contrast.images, blocks)
    coarse_shifts = shifts[..., blocks.index(coarse_blocks.centres(images.device))]
    fine = follow_blocks(contrast, 2 * shifts, blocks, _ITERATIONS, _MAX_MISMATCH)
    coarse = follow_blocks(
        coarse_contrast, coarse_shifts, coarse_blocks, _THUMBNAIL_ITERATIONS, _MAX_THUMBNAIL_MISMATCH
    )
    coarse = coarse._replace(weight=coarse.weight * _THUMBNAIL_WEIGHT)
    return Flow(*(torch.cat(fields, 1) for fields in zip(fine, coarse, strict=True)))


def refine_flow(pyramid: Pyramid, blocks: Blocks, expected: Tensor) -> Flow:
    """For `blocks` alone, where each is `expected` `[B, N, 2]` to land within about a pixel of its level."""
    shifts = (expected - blocks.centres(expected.device)).mT / blocks.pitch
    contrast = even_contrast(pyramid[blocks.level].float(), blocks.level, _MIN_CONTRAST)
    return follow_blocks(contrast, shifts, blocks, _ITERATIONS, _MAX_MISMATCH)
