"""The background of a segment: what most views of each place agree on."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate

from ..alignment import Alignment
from ..camera import Maps
from ..features.filters import blur, enlarge, erode
from ..features.pyramid import halve
from ..runtime.batching import in_halves
from ..runtime.devices import upload
from ..runtime.lanes import side_by_side
from ..video.memory import resize, size_of
from .canvas import Box, Canvas
from .exposure import joint_gains, joint_glare, with_highlights
from .footage import Footage
from .graphics import find_graphics
from .samples import Samples, choose_rows, read_samples
from .warping import as_bytes, inset, resample

_BLOCK = 4  # pixels across the squares that are compared between views
_TILE, _RIM = 136, 12
_NOISE = 4.0  # grey levels by which two views of the same thing differ
_OVERVIEW_PIXELS = 12_000
_OVERVIEW_POWER = 4
_RESAMPLINGS = 1.5  # onto the canvas, and for most uses back again


@dataclass(frozen=True, eq=False)
class Plate:
    canvas: Canvas
    colour: Tensor  # [1, 3, H, W] float, 255 for white; carried on past the edge of what was seen
    seen: Tensor  # [1, 1, H, W] 0 or 1
    spread: Tensor  # [1, 1, H, W] how much views of the background itself differ, in grey levels
    graphics: Tensor  # [1, 1, h, w] 1 on burnt-in graphics, in the frames' own view

    def rgba(self) -> Tensor:  # [4, H, W] uint8
        layers = torch.cat([with_highlights(self.colour), torch.full_like(self.seen, 255)], 1)
        return as_bytes(layers * self.seen)[0]


def robust_plates(footage: Footage, canvases: list[Canvas]) -> Iterator[Plate]:
    """One pass over the source serves all segments, one at a time."""
    chosen = [choose_rows(footage.alignment, canvas) for canvas in canvases]
    with footage.reader(np.concatenate(chosen)) as reader:
        for canvas, rows in zip(canvases, chosen, strict=True):
            yield _robust_plate(read_samples(reader, footage.alignment, canvas, rows), canvas, footage.alignment)


def _robust_plate(samples: Samples, canvas: Canvas, alignment: Alignment) -> Plate:
    device = samples.pixels.device
    graphics = find_graphics(samples.pixels, alignment.homographies[samples.rows], alignment.size)
    gains, glare, promise = _overview(samples, canvas, graphics)
    promise *= upload(samples.quality, device).view(-1, 1, 1, 1)
    masked = graphics if graphics.any() else None

    def paint(which: np.ndarray, box: Box) -> Tensor:
        index = upload(which, device)
        maps = canvas._into_frames(samples.rows[which], box, device)
        views = _views(samples.pixels, index, maps) * gains[index]
        views -= enlarge(_part_of(glare[index], box, canvas.size), views)
        weights = view_weights(maps, masked, alignment.size)
        return _consensus(views, weights, _part_of(promise[index], box, canvas.size))

    painted = _by_tiles(canvas, samples.rows, paint, device)
    seen = (painted[:, 4:] > 0).float()
    colour = _sharpened(_carried_on(painted[:, :3], seen), _RESAMPLINGS).clamp_(min=0)
    return Plate(canvas, colour, seen, painted[:, 3:4].clone(), graphics)


def view_weights(maps: Maps, graphics: Tensor | None, size: tuple[int, int]) -> Tensor:  # [B, 1, h, w]
    """Weights that fade towards a frame's edge, so that it leaves no seam."""
    depth = inset(maps, size)
    fade = (depth / (0.15 * min(size))).clamp_(1e-3, 1).mul_(depth > 0)
    return fade if graphics is None else fade.mul_(resample(graphics, maps, "nearest") == 0)


def _part_of(images: Tensor, box: Box, size: tuple[int, int]) -> Tensor:  # [n, C, h, w] over a whole canvas
    """The images inside `box`, with a sample for each block."""
    x, y = (
        (torch.arange(box[axis], box[axis + 2], _BLOCK, device=images.device) + _BLOCK / 2) * (2 / size[axis]) - 1
        for axis in (0, 1)
    )
    return resample(images, Maps(x.expand(len(images), len(y), -1), y[:, None].expand(len(images), -1, len(x))))


def _views(pixels: Tensor, index: Tensor, maps: Maps) -> Tensor:
    """Sample frames without converting more of them to floats than the maps touch."""
    width, height = size_of(pixels)
    spans, origins, local = [], [], []
    for values, side in zip(maps, (width, height), strict=True):
        places = ((values + 1) * (side / 2)).clamp_(0, side)
        low, high = places.amin((1, 2)), places.amax((1, 2))
        spans.append(min(side, int((high - low).max()) + 8))
        origins.append((low - 3).clamp(0, side - spans[-1]).long())
        local.append(places.sub_(origins[-1][:, None, None]).mul_(2 / spans[-1]).sub_(1))
    crops = pixels.unfold(2, spans[1], 1).unfold(3, spans[0], 1)[index, :, origins[1], origins[0]]
    return resample(crops.float(), Maps(*local))


def _overview(samples: Samples, canvas: Canvas, graphics: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """From a small canvas: each view's gains and glare, and how typical it is over areas as large as a person."""
    scale = min(0.25, math.sqrt(_OVERVIEW_PIXELS / (canvas.size[0] * canvas.size[1])))
    small = canvas._resized((2 * math.ceil(canvas.size[0] * scale / 2), 2 * math.ceil(canvas.size[1] * scale / 2)))
    width, height = (max(2, round(side * scale)) for side in size_of(samples.pixels))
    maps = small._into_frames(samples.rows, (0, 0, *small.size), samples.pixels.device)
    frames = torch.cat([resize(batch, (width, height)) for batch in samples.pixels.split(8)]).float()
    views, weights = resample(frames, maps), view_weights(maps, graphics, canvas._frame_size)
    gains = joint_gains(views, weights)
    glare = joint_glare(views * gains, weights, max(1, min(width, height) // 10))
    views = views * gains - glare
    rows = 2 * max(1, 4_000_000 // (len(views) ** 2 * small.size[0]))
    standing = torch.cat([*map(_standing, views.split(rows, 2), weights.split(rows, 2))], 2)
    return gains, glare, blur(erode(standing, 1), 2).clamp_(min=0.05).pow_(_OVERVIEW_POWER)


def _consensus(
    views: Tensor,  # [n, 3, h, w]
    weights: Tensor,  # [n, 1, h, w]
    promise: Tensor,  # [n, 1, h / 4, w / 4] what is known of each view beforehand
) -> Tensor:  # [5, h, w]
    """Colour, spread and total weight.

    A median fails where someone stands for half of the time. People never hold quite still, though, so the
    background is the look of a place that repeats most exactly, even in a minority of the views.
    """
    halved = halve(views).mul_(0.25)
    standing = _standing(halved, halve(weights))
    # A view counts only where its neighbourhood is typical too, which keeps the edges of people out.
    favour = blur(torch.minimum(erode(standing, 1), blur(standing, 2)), 1).clamp_(min=0.05).pow_(3).square_()
    weights = enlarge(favour.mul_(promise), views).mul_(weights)
    total = weights.sum(0)
    weights /= total.clamp(min=1e-30)
    weighted = views * weights
    colour = weighted.sum(0)
    variance = weighted.mul_(views).sum(0).sub_(colour * colour).mean(0, True)
    return torch.cat([colour, variance.clamp_(min=0).sqrt_(), (total > 0).float()])


def _standing(views: Tensor, weights: Tensor) -> Tensor:  # [n, 3, h, w], [n, 1, h, w] -> [n, 1, h / 2, w / 2]
    """For each square of 2x2 pixels, how many other views look like this one, against the view that most do."""
    count, present = len(views), halve(weights)
    blocks = torch.cat([views[..., down::2, across::2] for down in (0, 1) for across in (0, 1)], 1)
    blocks = (
        blocks.sub_(128).mul_(1 / (_NOISE * math.sqrt(2 * 12))).view(count * 12, -1).T.contiguous().view(-1, count, 12)
    )
    energy, votes = blocks.square().sum(-1, True), present.flatten(1).T.sqrt()
    ones = torch.ones_like(energy)
    # One product gives 1 + |a - b|^2 for every two views.
    likeness = (
        (torch.cat([blocks, energy + 1, ones], -1) @ torch.cat([-2 * blocks, ones, energy], -1).mT)
        .reciprocal_()
        .square_()
    )
    density = ((votes[:, None] @ likeness)[:, 0] - 0.99 * votes) * (votes > 0)
    standing = torch.where(votes > 0, density / density.amax(1, True).clamp(min=1e-9), 1)
    return standing.T.reshape(present.shape).clamp(0, 1)


def _sharpened(images: Tensor, resamplings: float) -> Tensor:  # [B, C, H, W]
    """Undo, on average, the blur of bilinear resampling: a variance of a sixth of a pixel each time."""
    return torch.lerp(blur(images, 1), images, 1 + resamplings / 4)


def _by_tiles(
    canvas: Canvas, rows: np.ndarray, paint: Callable[[np.ndarray, Box], Tensor], device: torch.device
) -> Tensor:
    """Paint each tile, with a rim, from the frames that reach it."""
    (width, height), boxes = canvas.size, canvas._boxes(rows)
    painted = torch.zeros(1, 5, height, width, device=device)

    def paint_strip(left: int, top: int, bottom: int) -> None:
        tall, wide = min(bottom, height) - top, min(_TILE, width - left)
        box = left - _RIM, top - _RIM, left + wide + -wide % _BLOCK + _RIM, top + tall + -tall % _BLOCK + _RIM
        which = np.flatnonzero((boxes[:, :2] < box[2:]).all(1) & (boxes[:, 2:] > box[:2]).all(1))
        if len(which):
            tile = paint(which[:: -(-len(which) // 96)], box)
            painted[0, :, top : top + tall, left : left + wide] = tile[:, _RIM : _RIM + tall, _RIM : _RIM + wide]

    def paint_tile(corner: tuple[int, int]) -> None:
        top, left = corner
        block_rows = math.ceil(min(_TILE, height - top) / _BLOCK)
        in_halves(lambda part: paint_strip(left, top + _BLOCK * part.start, top + _BLOCK * part.stop), block_rows)

    list(side_by_side(paint_tile, product(range(0, height, _TILE), range(0, width, _TILE))))
    return painted


def _carried_on(colour: Tensor, seen: Tensor) -> Tensor:
    """Fill what was not seen from ever coarser means, so that sampling near its edge draws in no black."""
    if max(colour.shape[-2:]) <= 1:
        return colour
    half = [(side + 1) // 2 for side in colour.shape[-2:]]
    share = interpolate(seen, half, mode="area")
    coarse = _carried_on(interpolate(colour * seen, half, mode="area") / share.clamp(min=1e-6), (share > 0).float())
    return torch.where(seen > 0, colour, enlarge(coarse, colour))
