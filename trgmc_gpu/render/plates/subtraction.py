"""Comparing frames with their background: foreground masks and the clean plate."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...features.filters import blur, dilate, erode
from ...runtime.devices import upload
from ...video.memory import size_of
from ..exposure import MIN_FIELD_WEIGHT, matching_gains
from ..footage import Footage, Reader
from ..warping import as_bytes, enlarge, resample, rescale, shrink
from .plate import Plate

_SIDE = 640  # pixels; a *reach*, the unit of the filters' radii, is one pixel in frames this long
_SURE, _LIKELY = 5.0, 2.4  # times the frame's typical score; a likely pixel counts only near a sure one
_SURE_RADIUS = 7  # reaches; how near
_TYPICAL_QUANTILE = 0.3  # of the scores; below the median, so that a large subject does not raise it
_TYPICAL_FACTOR, _MIN_TYPICAL = 1.3, 0.5  # scale that quantile up; the floor is for footage without noise
_SCORE_STRIDE = 7  # pixels between the scores that the quantile is taken of
_MIN_NOISE = 1.2  # grey levels; no pixel is expected to match more closely
_EDGE_TOLERANCE = 0.12  # of the background's local range: what blur and a slight misfit explain
_SPREAD_TOLERANCE = 0.5  # of the plate's spread, for a background that itself varies
_UNKNOWN = -1000  # a tolerance so negative that interpolating with it stays negative
_MAX_GRAPHIC = 0.01  # of a pixel; any more of a burnt-in graphic, and it is left alone
_OFFSET_NOISE = 4  # grey levels; a larger change is more likely an object than uneven light
_LUMA = 0.3, 0.59, 0.11  # summed in place; Kornia's `rgb_to_grayscale` takes 1.4 to 1.7 times as long
_COLOUR_SHARE = 0.4  # colour is stored coarsely and bleeds, so brightness decides most of the outline
_OUTLINE = 0.8  # of the mean change nearby, which the faint fringe pulls down
_CLOSE = 3  # reaches; gaps in a mask up to this radius are closed
_CORE_GROW, _CORE_SHRINK = 2, 9  # reaches; what lies this deep among likely pixels is kept, however faint
_MARGIN, _MARGIN_FEATHER = 6, 2  # reaches that are replaced around a mask
_BYTES_PER_PIXEL = 48  # of a frame, while it is split


class Split(NamedTuple):
    frames: Tensor  # [n, 3, H, W] float
    change: Tensor  # [n, 3, H, W] from the background, in the frames' own view and exposure; 0 where it is unknown
    mask: Tensor  # [n, 1, H, W] uint8, 0 or 1

    def masks(self) -> Tensor:
        return self.mask * 255

    def clean(self) -> Tensor:
        """Replace a margin around the mask too: colour and compression bleed past an outline."""
        reach = _reach(self.frames)
        replaced = blur(dilate(self.mask, _MARGIN * reach).float(), _MARGIN_FEATHER * reach)
        return as_bytes(torch.addcmul(self.frames, self.change, replaced, value=-1))


def split_frames(
    footage: Footage, reader: Reader, plate: Plate, picture: Callable[[Split], Tensor]
) -> Iterator[Tensor]:
    """Batches of one segment; `picture` is `Split.masks` or `Split.clean`."""
    size, canvas = footage.alignment.size, plate.canvas
    clear = rescale(plate.graphics, size) < _MAX_GRAPHIC
    # How far a frame may differ from each pixel of the plate; negative where the plate knows nothing.
    grey = plate.colour.mean(1, True)
    reach = _reach(clear)
    local_range = dilate(grey, reach) - erode(grey, reach)
    tolerance = local_range.mul_(_EDGE_TOLERANCE).add_(plate.spread, alpha=_SPREAD_TOLERANCE)
    layers = torch.cat([plate.colour, torch.where(plate.seen > 0, tolerance + _MIN_NOISE, _UNKNOWN)], 1)

    def split(rows: np.ndarray, pixels: Tensor) -> Tensor:
        frames = pixels.contiguous().float()
        background, expected = resample(layers, canvas.from_frames(rows, footage.device)).split(3, 1)
        comparable = upload(_comparable(footage, rows), footage.device).view(-1, 1, 1, 1)
        usable = (expected > 0) & clear & comparable
        change = _change(frames, background, usable)
        mask = _mask(change, expected.clamp_(min=_MIN_NOISE), usable)
        return picture(Split(frames, change, mask))

    return reader.map(split, canvas.rows, _BYTES_PER_PIXEL * size[0] * size[1])


def _comparable(footage: Footage, rows: np.ndarray) -> Tensor:
    """A frame whose place is a guess has no known background, unless no frame has a better one."""
    measured = footage.alignment.measured
    return measured[rows] | ~measured.any()


def _reach(frames: Tensor) -> int:
    return max(1, round(max(size_of(frames)) / _SIDE))


def _change(frames: Tensor, background: Tensor, usable: Tensor) -> Tensor:
    """The difference after one gain for the frame, and a smooth offset for vignetting and clouds."""
    change = frames - background * matching_gains(background, frames, usable)
    step = 4 * _reach(frames)
    residual = change[..., ::step, ::step]
    weight = usable[..., ::step, ::step] / (1 + residual.square().mean(1, True) / _OFFSET_NOISE**2).square()
    sums = blur(blur(shrink(torch.cat([residual * weight, weight], 1), 2), 3), 3)
    offset = sums[:, :3] / (sums[:, 3:] + MIN_FIELD_WEIGHT)
    return change.sub_(enlarge(offset, frames)).mul_(usable)


def _mask(change: Tensor, expected: Tensor, usable: Tensor) -> Tensor:  # [n, 3, H, W], then twice [n, 1, H, W]
    reach = _reach(change)
    red, green, blue = change.split(1, 1)
    distance = (red * red).addcmul_(green, green).addcmul_(blue, blue).mul_(1 / 3).sqrt_()
    likely = _likely(blur(distance / expected, reach), usable, reach)

    # Trim the fringe, where the change is fainter than that of the likely pixels nearby.
    brightness = red.mul(_LUMA[0]).add_(green, alpha=_LUMA[1]).add_(blue, alpha=_LUMA[2])
    contrast = brightness.abs_().lerp_(distance, _COLOUR_SHARE)
    sums = blur(shrink(torch.cat([contrast * likely, likely], 1), 2 * reach), 2)
    nearby = enlarge(sums[:, :1] / sums[:, 1:].clamp(min=1e-3), contrast)
    trimmed = likely * (contrast > _OUTLINE * nearby)

    closed = erode(dilate(trimmed, _CLOSE * reach), _CLOSE * reach)
    core = erode(dilate(likely, _CORE_GROW * reach), _CORE_SHRINK * reach)
    without_specks = dilate(erode(torch.maximum(closed, core), reach), reach)
    return without_specks * usable


def _likely(score: Tensor, usable: Tensor, reach: int) -> Tensor:  # each [n, 1, H, W] -> uint8, 0 or 1
    """Two thresholds that follow each frame's own noise, so that nothing needs tuning."""
    sparse = ..., slice(None, None, _SCORE_STRIDE), slice(None, None, _SCORE_STRIDE)
    sampled = torch.where(usable[sparse], score[sparse], torch.nan).flatten(1)
    quantile = sampled.nanquantile(_TYPICAL_QUANTILE, dim=1).nan_to_num(1.0)
    typical = quantile.clamp(min=_MIN_TYPICAL).view(-1, 1, 1, 1) * _TYPICAL_FACTOR
    sure = erode((score > _SURE * typical).byte(), reach)
    return (score > _LIKELY * typical).byte() * dilate(sure, _SURE_RADIUS * reach)
