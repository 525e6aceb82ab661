"""Painting a plate. All views are compared on a small canvas, and only the winners are sampled at full size."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...geometry.camera import Size
from ...kernels.filters import blur
from ...media.memory import resize
from ..canvas import CanvasGeometry
from ..footage import Footage
from ..warping import carried_on, rescale
from .choosing import NODE, choose_views
from .graphics import find_graphics
from .overview import overview_of
from .plate import Plate
from .samples import Samples, choose_rows, read_samples, rows_to_read, small_scale
from .winners import Winners

_OUTLINE_SLACK = 0.25  # small pixels by which interpolating depths cuts a frame's corner
_AT_ODDS = 0.3  # of the views of an area; where more are unlike the picture, it is smeared or doubled
_RESAMPLINGS = 1.5  # onto the canvas, and for most uses back again


def robust_plates(footage: Footage, canvases: list[CanvasGeometry], removed: Any = None) -> Iterator[Plate]:
    """One pass over the source serves all segments, one at a time. They are kept clear of what is `removed` too."""
    chosen = [choose_rows(footage.alignment, canvas) for canvas in canvases]
    read = np.concatenate(list(map(rows_to_read, canvases, chosen)))
    with footage.reader(read, form=footage.format) as reader:
        for canvas, rows in zip(canvases, chosen, strict=True):
            yield _robust_plate(footage, read_samples(footage, reader, canvas, rows, removed), canvas)


def _robust_plate(footage: Footage, samples: Samples, canvas: CanvasGeometry) -> Plate:
    alignment, batcher, form = footage.alignment, footage.batcher, footage.format
    found = find_graphics(samples.previews, alignment._poses(samples.rows), alignment.size)
    graphics = found if found.any() else None

    factor, small_frame = small_scale(canvas)
    pitch = factor * NODE
    width, height = (pitch * math.ceil(side / pitch) for side in canvas.size)
    padded = canvas.framed((width, height))
    small = padded.coarser(factor)

    overview = overview_of(samples, padded, graphics, batcher)
    rows, stored, frames = samples.rows, samples.planes, _shrunk(samples.previews, small_frame)
    subjects = samples.subjects
    del samples  # and with them the previews
    choice = choose_views(frames, subjects, rows, small, overview, graphics, batcher)
    winners = Winners(choice, small, rows, overview.gains.mean((1, 2, 3)))

    # The winners give the detail. What they lack of the consensus is coarse: tints, flare, and the seams between them.
    lacking = choice.colour - winners.blend(frames, NODE, batcher)
    lacking, filling = carried_on(torch.cat([lacking, choice.colour], 1), (choice.depth > 0).float()).split(3, 1)
    layouts = zip(stored, form.steps, form.blacks, strict=True)
    planes = tuple(winners.blend(plane, pitch // step, batcher, black) for plane, step, black in layouts)
    del stored, layouts, frames  # the largest tensors are yet to come

    def at_full_size(images: Tensor) -> Tensor:
        return rescale(images, padded.size)[canvas.whole.region]

    colour = form.to_rgb(planes, padded.size)[canvas.whole.region].add_(at_full_size(lacking))
    seen = (at_full_size(choice.depth) > 0.5 / factor - _OUTLINE_SLACK - 1e-3).float()
    colour.lerp_(at_full_size(filling), 1 - seen)
    colour = _sharpened(colour, _RESAMPLINGS).clamp_(min=0)
    covered = at_full_size(choice.covered).gt_(0.5).mul_(seen)
    spoilt = at_full_size(blur(choice.at_odds, 2)).gt_(_AT_ODDS).mul_(seen)
    return Plate(canvas, colour, seen, covered > 0, spoilt > 0, at_full_size(choice.spread), graphics)


def _shrunk(frames: Tensor, size: Size) -> Tensor:  # [S, 3, h, w] uint8 -> float
    # The channels come first in memory, so that `resample_each` need not copy.
    return resize(frames, size).transpose(0, 1).contiguous().float().transpose(0, 1)


def _sharpened(images: Tensor, resamplings: float) -> Tensor:  # [B, C, H, W]
    """Undo, on average, the blur of bilinear resampling: a variance of a sixth of a pixel each time."""
    return blur(images, 1).lerp_(images, 1 + resamplings / 4)
