"""The background of a segment: what most views of each place agree on."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate, pixel_unshuffle

from ..alignment import Alignment
from ..devices import upload
from ..video.memory import resize, size_of
from ..warping import Maps, inset, resample
from .canvas import Box, Canvas
from .exposure import apply_gains, joint_gains
from ..features.filters import blur, enlarge, erode
from .footage import Footage
from .graphics import find_graphics
from .samples import Samples, choose_rows, read_samples

_BLOCK = 4  # pixels across the squares that are compared between views
_TILE, _RIM = 224, 16
_NOISE = 3.0  # grey levels by which two views of the same thing differ
_GAIN_PIXELS = 12_000


@dataclass(frozen=True, eq=False)
class Plate:
    canvas: Canvas
    colour: Tensor  # [1, 3, H, W] float, 0 to 255; carried on past the edge of what was seen
    seen: Tensor  # [1, 1, H, W] 0 or 1
    spread: Tensor  # [1, 1, H, W] how much views of the background itself differ, in grey levels
    graphics: Tensor  # [1, 1, h, w] 1 on burnt-in graphics, in the frames' own view

    def rgba(self) -> Tensor:  # [4, H, W] uint8
        return (torch.cat([self.colour, torch.full_like(self.seen, 255)], 1) * self.seen)[0].round().clamp(0, 255).byte()


def robust_plates(footage: Footage, canvases: list[Canvas]) -> Iterator[Plate]:
    """One pass over the source serves all segments, one at a time."""
    chosen = [choose_rows(footage.alignment, canvas) for canvas in canvases]
    with footage.reader(np.concatenate(chosen)) as reader:
        for canvas, rows in zip(canvases, chosen, strict=True):
            yield _robust_plate(read_samples(reader, footage.alignment, canvas, rows), canvas, footage.alignment)


def _robust_plate(samples: Samples, canvas: Canvas, alignment: Alignment) -> Plate:
    device = samples.pixels.device
    graphics = find_graphics(samples.pixels, alignment.homographies[samples.rows], alignment.size)
    gains, quality = _gains(samples, canvas, graphics), upload(samples.quality, device).view(-1, 1, 1, 1)

    def paint(which: np.ndarray, box: Box) -> Tensor:
        index = upload(which, device)
        maps = canvas._into_frames(samples.rows[which], box, device)
        views = apply_gains(_views(samples.pixels, index, maps), gains[index])
        return _consensus(views, view_weights(maps, graphics, alignment.size) * quality[index])

    painted = _by_tiles(canvas, samples.rows, paint, device)
    seen = (painted[:, 4:] > 0).float()
    return Plate(canvas, _carried_on(painted[:, :3].clamp(0, 255), seen), seen, painted[:, 3:4].clone(), graphics)


def view_weights(maps: Maps, graphics: Tensor, size: tuple[int, int]) -> Tensor:  # [B, 1, h, w]
    """Weights that fade towards a frame's edge, so that it leaves no seam."""
    depth = inset(maps, size)
    fade = (depth / (0.15 * min(size))).clamp(1e-3, 1) * (depth > 0)
    return fade * (resample(graphics, maps) < 0.01)


def _views(pixels: Tensor, index: Tensor, maps: Maps) -> Tensor:
    """Sample frames without converting more of them to floats than the maps touch."""
    width, height = size_of(pixels)
    spans, origins, local = [], [], []
    for values, side in zip(maps, (width, height), strict=True):
        places = ((values + 1) * (side / 2)).clamp_(0, side)
        low, high = places.flatten(1).aminmax(dim=1)
        spans.append(min(side, int((high - low).max()) + 8))
        origins.append((low - 3).clamp(0, side - spans[-1]).long())
        local.append(places.sub_(origins[-1][:, None, None]).mul_(2 / spans[-1]).sub_(1))
    crops = pixels.unfold(2, spans[1], 1).unfold(3, spans[0], 1)[index, :, origins[1], origins[0]]
    return resample(crops.float(), (local[0], local[1]), "bicubic")


def _gains(samples: Samples, canvas: Canvas, graphics: Tensor) -> Tensor:
    scale = min(1.0, math.sqrt(_GAIN_PIXELS / (canvas.size[0] * canvas.size[1])))
    small = canvas._resized((max(1, round(canvas.size[0] * scale)), max(1, round(canvas.size[1] * scale))))
    width, height = (max(2, round(side * scale)) for side in size_of(samples.pixels))
    maps = small._into_frames(samples.rows, (0, 0, *small.size), samples.pixels.device)
    frames = torch.cat([resize(batch, (width, height)) for batch in samples.pixels.split(8)]).float()
    return joint_gains(resample(frames, maps), view_weights(maps, graphics, canvas._frame_size))


def _consensus(views: Tensor, weights: Tensor) -> Tensor:  # [n, 3, h, w], [n, 1, h, w] -> [5, h, w]
    """Colour, spread and total weight.

    A median fails where someone stands for half of the time. People never hold quite still, though, so the
    background is the look of a place that repeats most exactly, even in a minority of the views.
    """
    count, shape = len(views), (views.shape[2] // _BLOCK, views.shape[3] // _BLOCK)
    blocks = pixel_unshuffle(views - 128, _BLOCK).flatten(2).permute(2, 0, 1).contiguous()
    present = interpolate(weights, shape, mode="area").flatten(1).T
    energy = blocks.square().sum(-1)
    distances = torch.baddbmm(energy[:, None] + energy[..., None], blocks, blocks.mT, alpha=-2).clamp_(min=0)
    likeness = distances.mul_(1 / (2 * _NOISE**2 * blocks.shape[-1])).add_(1).reciprocal_()
    likeness.diagonal(dim1=1, dim2=2).fill_(0.05)
    density = (likeness @ present.sqrt()[..., None])[..., 0] * (present > 0)
    standing = torch.where(present > 0, density / density.amax(1, True).clamp(min=1e-9), 1)
    standing = standing.T.reshape(count, 1, *shape)
    # A view counts only where its neighbourhood is typical too, which keeps the edges of people out.
    favour = enlarge(blur(torch.minimum(erode(standing, 1), blur(standing, 2)), 1).pow(6), views) + 1e-12
    weights = weights * favour
    total = weights.sum(0).clamp(min=1e-30)
    colour = (views * weights).sum(0) / total
    spread = (((views - colour).square().mean(1, True) * weights).sum(0) / total).sqrt()
    return torch.cat([colour, spread, (weights.sum(0) > 0).float()])


def _by_tiles(canvas: Canvas, rows: np.ndarray, paint: Callable[[np.ndarray, Box], Tensor], device: torch.device) -> Tensor:
    """Paint each tile, with a rim, from the frames that reach it."""
    (width, height), boxes = canvas.size, canvas._boxes(rows)
    painted = torch.zeros(1, 5, height, width, device=device)
    for top, left in product(range(0, height, _TILE), range(0, width, _TILE)):
        tall, wide = min(_TILE, height - top), min(_TILE, width - left)
        box = left - _RIM, top - _RIM, left + wide + -wide % _BLOCK + _RIM, top + tall + -tall % _BLOCK + _RIM
        which = np.flatnonzero((boxes[:, :2] < box[2:]).all(1) & (boxes[:, 2:] > box[:2]).all(1))
        if len(which):
            tile = paint(which[:: -(-len(which) // 128)], box)
            painted[0, :, top : top + tall, left : left + wide] = tile[:, _RIM : _RIM + tall, _RIM : _RIM + wide]
    return painted


def _carried_on(colour: Tensor, seen: Tensor) -> Tensor:
    """Fill what was not seen from ever coarser means, so that sampling near its edge draws in no black."""
    if max(colour.shape[-2:]) <= 1:
        return colour
    half = [(side + 1) // 2 for side in colour.shape[-2:]]
    share = interpolate(seen, half, mode="area")
    coarse = _carried_on(interpolate(colour * seen, half, mode="area") / share.clamp(min=1e-6), (share > 0).float())
    return torch.where(seen > 0, colour, enlarge(coarse, colour))
