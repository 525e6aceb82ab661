"""Painting a plate: an overview evens out the sampled frames, then each tile takes the consensus of its views."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...alignment import Alignment
from ...camera import Maps, Size
from ...features.filters import blur, erode
from ...runtime.batching import in_halves
from ...runtime.devices import upload
from ...runtime.lanes import side_by_side
from ...video.memory import resize, size_of
from ..canvas.geometry import Box, CanvasGeometry
from ..exposure import joint_gains, joint_glare
from ..footage import Footage
from ..warping import enlarge, inset, resample, rescale
from .consensus import BLOCK, MIN_AGREEMENT, agreement, consensus
from .graphics import find_graphics
from .plate import Plate
from .samples import Samples, choose_rows, read_samples

_TILE = 136  # pixels; bounds the memory of the views that are compared at once
_RIM = 12  # pixels around a tile, for the filters of `consensus` to reach into
_MAX_TILE_VIEWS = 96  # comparing views costs the square of their number
_CROP_MARGIN, _CROP_SLACK = 3, 8  # pixels before a crop of a frame, and in all: room for interpolation
_FADE = 0.15  # of a frame's short side, over which its weight falls to the edge so as to leave no seam
_MIN_FADE = 1e-3  # the very edge still counts where no other frame reaches
_OVERVIEW_PIXELS, _MAX_OVERVIEW_SCALE = 12_000, 0.25  # small enough to hold every view of the whole canvas
_OVERVIEW_POWER = 4  # of a view's agreement in the overview, which gives its prior weight
_OVERVIEW_PAIRS = 4_000_000  # times two, the pixels by pairs of views that are compared at once; bounds memory
_GLARE_PARTS = 10  # glare is smooth over one such part of a frame's short side
_RESAMPLINGS = 1.5  # onto the canvas, and for most uses back again


class _Overview(NamedTuple):
    gains: Tensor  # [S, 3, 1, 1]
    glare: Tensor  # [S, 3, h, w] over the whole canvas
    prior: Tensor  # [S, 1, h / 2, w / 2] how well each view agrees with the others over areas as large as a person


def robust_plates(footage: Footage, canvases: list[CanvasGeometry]) -> Iterator[Plate]:
    """One pass over the source serves all segments, one at a time."""
    alignment = footage.alignment
    chosen = [choose_rows(alignment, canvas) for canvas in canvases]
    with footage.reader(np.concatenate(chosen)) as reader:
        for canvas, rows in zip(canvases, chosen, strict=True):
            yield _robust_plate(read_samples(reader, alignment, canvas, rows), canvas, alignment)


def _robust_plate(samples: Samples, canvas: CanvasGeometry, alignment: Alignment) -> Plate:
    device = samples.pixels.device
    graphics = find_graphics(samples.pixels, alignment._ideal_poses[samples.rows], alignment.size, canvas.camera)
    overview = _overview(samples, canvas, graphics)
    prior = overview.prior.mul_(upload(samples.quality, device).view(-1, 1, 1, 1))
    masked = graphics if graphics.any() else None

    def paint(which: np.ndarray, box: Box) -> Tensor:
        index = upload(which, device)
        maps = canvas.into_frames(samples.rows[which], box, device)
        views = _views(samples.pixels, index, maps) * overview.gains[index]
        views -= enlarge(_part_of(overview.glare[index], box, canvas.size), views)
        weights = _view_weights(maps, masked, alignment.size)
        return consensus(views, weights, _part_of(prior[index], box, canvas.size))

    colour, spread, seen = _by_tiles(canvas, samples.rows, paint, device).split([3, 1, 1], 1)
    seen = (seen > 0).float()
    colour = _sharpened(_carried_on(colour, seen), _RESAMPLINGS).clamp_(min=0)
    return Plate(canvas, colour, seen, spread.clone(), graphics)


def _overview(samples: Samples, canvas: CanvasGeometry, graphics: Tensor) -> _Overview:
    scale = min(_MAX_OVERVIEW_SCALE, math.sqrt(_OVERVIEW_PIXELS / math.prod(canvas.size)))
    even_width, even_height = (2 * math.ceil(side * scale / 2) for side in canvas.size)
    small = canvas.resized((even_width, even_height))
    width, height = (max(2, round(side * scale)) for side in size_of(samples.pixels))
    maps = small.into_frames(samples.rows, small.whole, samples.pixels.device)
    frames = torch.cat([resize(batch, (width, height)) for batch in samples.pixels.split(8)]).float()
    views = resample(frames, maps)
    weights = _view_weights(maps, graphics, canvas.frame_size)

    gains = joint_gains(views, weights)
    glare = joint_glare(views * gains, weights, max(1, min(width, height) // _GLARE_PARTS))
    views = views * gains - glare

    strip_height = 2 * max(1, _OVERVIEW_PAIRS // (len(views) ** 2 * even_width))
    agreeing = torch.cat([*map(agreement, views.split(strip_height, 2), weights.split(strip_height, 2))], 2)
    agreeing = blur(erode(agreeing, 1), 2).clamp_(min=MIN_AGREEMENT)
    return _Overview(gains, glare, agreeing.pow_(_OVERVIEW_POWER))


def _view_weights(maps: Maps, graphics: Tensor | None, size: Size) -> Tensor:  # [B, 1, h, w]
    """Weights that fade towards a frame's edge, and are 0 outside it and on its graphics."""
    depth = inset(maps, size)
    fade = (depth / (_FADE * min(size))).clamp_(_MIN_FADE, 1).mul_(depth > 0)
    return fade if graphics is None else fade.mul_(resample(graphics, maps, "nearest") == 0)


def _part_of(images: Tensor, box: Box, size: Size) -> Tensor:  # [n, C, h, w] over a whole canvas
    """The images inside `box`, with a sample for each block."""
    x = (torch.arange(box.left, box.right, BLOCK, device=images.device) + BLOCK / 2) * (2 / size[0]) - 1
    y = (torch.arange(box.top, box.bottom, BLOCK, device=images.device) + BLOCK / 2) * (2 / size[1]) - 1
    shape = len(images), len(y), len(x)
    return resample(images, Maps(x.expand(shape), y[:, None].expand(shape)))


class _Crop(NamedTuple):
    """Along one axis."""

    starts: Tensor  # [n] pixels
    length: int
    places: Tensor  # [n, h, w] the map, into the crop


def _views(pixels: Tensor, index: Tensor, maps: Maps) -> Tensor:  # [S, 3, H, W] uint8 and [n] -> [n, 3, h, w]
    """Sample frames without converting more of them to floats than the maps touch."""
    width, height = size_of(pixels)
    across, down = _crop(maps.x, width), _crop(maps.y, height)
    windows = pixels.unfold(2, down.length, 1).unfold(3, across.length, 1)
    crops = windows[index, :, down.starts, across.starts]
    return resample(crops.float(), Maps(across.places, down.places))


def _crop(values: Tensor, side: int) -> _Crop:  # [n, h, w] one axis of some maps
    places = ((values + 1) * (side / 2)).clamp_(0, side)
    low, high = places.amin((1, 2)), places.amax((1, 2))
    length = min(side, int((high - low).max()) + _CROP_SLACK)
    starts = (low - _CROP_MARGIN).clamp(0, side - length).long()
    return _Crop(starts, length, places.sub_(starts[:, None, None]).mul_(2 / length).sub_(1))


def _by_tiles(
    canvas: CanvasGeometry, rows: np.ndarray, paint: Callable[[np.ndarray, Box], Tensor], device: torch.device
) -> Tensor:  # [1, 5, H, W]
    """Paint each tile, with a rim, from the frames that reach it."""
    (width, height), boxes = canvas.size, canvas.boxes(rows)
    painted = torch.zeros(1, 5, height, width, device=device)

    def paint_strip(left: int, top: int, bottom: int) -> None:
        tall, wide = min(bottom, height) - top, min(_TILE, width - left)
        right, bottom = left + BLOCK * math.ceil(wide / BLOCK), top + BLOCK * math.ceil(tall / BLOCK)
        box = Box(left - _RIM, top - _RIM, right + _RIM, bottom + _RIM)
        which = np.flatnonzero(boxes.overlap(box))
        if len(which):
            tile = paint(which[:: math.ceil(len(which) / _MAX_TILE_VIEWS)], box)
            painted[0, :, top : top + tall, left : left + wide] = tile[:, _RIM : _RIM + tall, _RIM : _RIM + wide]

    def paint_tile(corner: tuple[int, int]) -> None:
        top, left = corner
        blocks_down = math.ceil(min(_TILE, height - top) / BLOCK)
        in_halves(lambda part: paint_strip(left, top + BLOCK * part.start, top + BLOCK * part.stop), blocks_down)

    list(side_by_side(paint_tile, product(range(0, height, _TILE), range(0, width, _TILE))))
    return painted


def _sharpened(images: Tensor, resamplings: float) -> Tensor:  # [B, C, H, W]
    """Undo, on average, the blur of bilinear resampling: a variance of a sixth of a pixel each time."""
    return torch.lerp(blur(images, 1), images, 1 + resamplings / 4)


def _carried_on(colour: Tensor, seen: Tensor) -> Tensor:  # [1, 3, H, W] and [1, 1, H, W]
    """Fill what was not seen from ever coarser means, so that sampling near its edge draws in no black."""
    if max(colour.shape[-2:]) <= 1:
        return colour
    width, height = ((side + 1) // 2 for side in size_of(colour))
    share = rescale(seen, (width, height), "area")
    means = rescale(colour * seen, (width, height), "area") / share.clamp(min=1e-6)
    coarse = _carried_on(means, (share > 0).float())
    return torch.where(seen > 0, colour, enlarge(coarse, colour))
