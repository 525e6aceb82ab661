"""Comparing frames with their background: foreground masks and the clean plate.

What is foreground is decided on a *coarse* picture. Only its outline is found at full size, from the brightness.
"""

from __future__ import annotations

from collections.abc import Collection

import numpy as np
import torch
from torch import Tensor

from ...camera import Size
from ...features.filters import blur, dilate, erode
from ...kernels.reference.warping import over
from ...runtime.devices import upload
from ...video.memory import size_of
from ..exposure import MIN_FIELD_WEIGHT, matching_gains
from ..footage import Footage
from ..painter import Painter, Pictures
from ..planes import Format, Planes
from ..warping import enlarge, resample, rescale, shrink
from .plate import Plate

_SIDE = 640  # pixels; a *reach* is one pixel in frames this long, and a coarse pixel is two reaches
_SURE, _LIKELY = 6.0, 2.8  # times the frame's typical score; a likely pixel counts only near a sure one
_SURE_RADIUS = 4  # coarse pixels; how near
_TYPICAL_QUANTILE = 0.3  # of the scores; below the median, so that a large subject does not raise it
_TYPICAL_FACTOR, _MIN_TYPICAL = 1.3, 0.5  # scale that quantile up; the floor is for footage without noise
_SCORE_STRIDE = 6  # coarse pixels between the scores that the quantile is taken of
_MIN_NOISE = 1.2  # grey levels; no pixel is expected to match more closely
_EDGE_TOLERANCE = 0.12  # of the background's local range: what blur and a slight misfit explain
_SPREAD_TOLERANCE = 0.8  # of the plate's spread, for a background that itself varies
_COARSE_BLUR = 3 / 8  # of a blur over 3x3 pixels, which is as strong as one over 2x2
_UNKNOWN = -1000  # a tolerance so negative that interpolating with it stays negative
_MAX_GRAPHIC = 0.01  # of a pixel; any more of a burnt-in graphic, and it is left alone
_OFFSET_NOISE = 4  # grey levels; a larger change is more likely an object than uneven light
_OFFSET_STRIDE = 4  # coarse pixels between those that the offset is taken from
_COLOUR_SHARE = 0.4  # colour is stored coarsely and bleeds, so brightness decides most of the outline
_OUTLINE = 0.7  # of the mean change nearby, which the faint fringe pulls down
_OUT_OF_REACH = 1e4  # grey levels; more than any change
_CLOSE = 3  # reaches; gaps in a mask up to this radius are closed
_CORE_GROW, _CORE_SHRINK = 1, 5  # coarse pixels; what lies this deep among likely ones is kept, however faint
_MARGIN, _MARGIN_FEATHER = 3, 1  # coarse pixels that are replaced around a mask
_MASK_BYTES, _CLEAN_BYTES = 12, 24  # for each pixel of a frame, that one step works on


class Subtraction(Painter[Pictures]):
    """The `kinds` `"masks"` and `"clean"`, from one comparison."""

    def __init__(self, footage: Footage, plate: Plate, form: Format, kinds: Collection[str]) -> None:
        self._footage, self._canvas, self._format, self._kinds = footage, plate.canvas, form, kinds
        size = footage.alignment.size
        self._reach = max(1, round(max(size) / _SIDE))
        self._coarse = max(1, size[0] // (2 * self._reach)), max(1, size[1] // (2 * self._reach))
        self._clear = None if plate.graphics is None else (rescale(plate.graphics, self._coarse) < _MAX_GRAPHIC).float()
        # A coarse pixel is the mean of four, so the plate is blurred to match.
        blurred = plate.colour.lerp(blur(plate.colour, 1), _COARSE_BLUR)
        self._layers = torch.cat([blurred, _tolerance(plate, self._reach)], 1)
        self._planes = [plane.contiguous() for plane in form.from_rgb(plate.colour)] if "clean" in kinds else []
        self.frame_bytes = (_CLEAN_BYTES if "clean" in kinds else _MASK_BYTES) * size[0] * size[1]

    def paint(self, rows: np.ndarray, frames: Planes) -> Pictures:
        form, planes = self._format, self._format.as_floats(frames)
        expected, tolerance = self._behind(self._layers, rows, self._coarse).split(3, 1)
        usable = self._usable(rows, tolerance)
        seen = form.to_rgb(planes, self._coarse)
        gains = matching_gains(expected, seen, usable)
        change = torch.addcmul(seen, expected, gains, value=-1)
        offset = enlarge(_offset(change, usable), change)
        distance = _length(change.sub_(offset).mul_(usable))
        likely = _likely(blur(distance / tolerance.clamp_(min=_MIN_NOISE), 1), usable)

        brightness = form.brightness(planes)
        contrast = enlarge(form.brightness_of_rgb(seen - change), brightness).sub_(brightness).abs_()
        mask = _outlined(likely, distance, contrast, self._reach)
        pictures: Pictures = {}
        if "masks" in self._kinds:
            pictures["masks"] = (mask * 255,)
        if "clean" in self._kinds:
            sizes = form.sizes(self._canvas.frame_size)
            background = tuple(self._behind(plane, rows, size) for plane, size in zip(self._planes, sizes, strict=True))
            pictures["clean"] = form.as_bytes(_replaced(planes, form.relit(background, gains, offset), mask, usable))
        return pictures

    def finish(self, painted: Pictures) -> Pictures:
        return painted

    def _behind(self, layers: Tensor, rows: np.ndarray, size: Size) -> Tensor:  # [1, C, H, W] -> [n, C, h, w]
        """Layers of the plate in each frame's view, at `size`."""
        return resample(layers, self._canvas.from_frames(rows, layers.device, size=size))

    def _usable(self, rows: np.ndarray, tolerance: Tensor) -> Tensor:  # [n, 1, h, w] 0 or 1
        """A frame whose place is a guess has no known background, unless no frame has a better one."""
        measured = self._footage.alignment.measured
        comparable = upload(measured[rows] | ~measured.any(), tolerance.device, torch.float32).view(-1, 1, 1, 1)
        usable = tolerance.sign().clamp_(min=0).mul_(comparable)
        return usable if self._clear is None else usable.mul_(self._clear)


def _tolerance(plate: Plate, reach: int) -> Tensor:  # [1, 1, H, W]
    """How far a frame may differ from each pixel of the plate; negative where the plate knows nothing."""
    grey = plate.colour.mean(1, True)
    local_range = dilate(grey, reach) - erode(grey, reach)
    tolerance = local_range.mul_(_EDGE_TOLERANCE).add_(plate.spread, alpha=_SPREAD_TOLERANCE)
    return torch.where(plate.seen > 0, tolerance.add_(_MIN_NOISE), _UNKNOWN)


def _length(change: Tensor) -> Tensor:  # [n, 3, h, w] -> [n, 1, h, w] grey levels
    red, green, blue = change.split(1, 1)
    return (red * red).addcmul_(green, green).addcmul_(blue, blue).mul_(1 / 3).sqrt_()


def _offset(change: Tensor, usable: Tensor) -> Tensor:  # [n, 3, h, w] -> [n, 3, h / 8, w / 8]
    """The smooth part of the change: vignetting and clouds."""
    sparse = ..., slice(None, None, _OFFSET_STRIDE), slice(None, None, _OFFSET_STRIDE)
    residual = change[sparse].contiguous()
    weight = usable[sparse] / (1 + (_length(residual) / _OFFSET_NOISE).square()).square()
    sums = blur(blur(shrink(torch.cat([residual * weight, weight], 1), 2), 1), 2)
    return sums[:, :3] / (sums[:, 3:] + MIN_FIELD_WEIGHT)


def _likely(score: Tensor, usable: Tensor) -> Tensor:  # each [n, 1, h, w] -> uint8, 0 or 1
    """Two thresholds that follow each frame's own noise, so that nothing needs tuning."""
    sparse = ..., slice(None, None, _SCORE_STRIDE), slice(None, None, _SCORE_STRIDE)
    sampled = torch.where(usable[sparse] > 0, score[sparse], torch.nan).flatten(1)
    quantile = sampled.nanquantile(_TYPICAL_QUANTILE, dim=1).nan_to_num(1.0)
    typical = quantile.clamp(min=_MIN_TYPICAL).view(-1, 1, 1, 1) * _TYPICAL_FACTOR
    sure = (score > _SURE * typical).byte()
    return (score > _LIKELY * typical).byte() * dilate(sure, _SURE_RADIUS) * (usable > 0)


def _outlined(
    likely: Tensor,  # [n, 1, h, w] uint8
    distance: Tensor,  # [n, 1, h, w] the change in colour
    contrast: Tensor,  # [n, 1, H, W] the change in brightness, which it overwrites
    reach: int,
) -> Tensor:  # [n, 1, H, W] uint8, 0 or 1
    """Trim the fringe, where the change is fainter than that of the likely pixels nearby."""
    weight, size = likely.float(), size_of(contrast)
    mixed = rescale(contrast, size_of(likely)).lerp(distance, _COLOUR_SHARE)
    sums = blur(torch.cat([mixed.mul_(weight), weight], 1), 2)
    nearby = sums[:, :1] / sums[:, 1:].clamp(min=1e-3)
    # The brightness must make up what the colour lacks. One threshold says all, so only it is enlarged.
    needed = nearby.mul_(_OUTLINE).sub_(distance, alpha=_COLOUR_SHARE).div_(1 - _COLOUR_SHARE)
    core = erode(dilate(likely, _CORE_GROW), _CORE_SHRINK)
    needed.add_(1 - weight, alpha=_OUT_OF_REACH).sub_(core, alpha=2 * _OUT_OF_REACH)
    trimmed = contrast.gt_(rescale(needed, size, "nearest")).short().byte()  # as in `as_bytes`

    closed = erode(dilate(trimmed, _CLOSE * reach), _CLOSE * reach)
    return dilate(erode(closed, reach), reach)


def _replaced(frames: Planes, background: Planes, mask: Tensor, usable: Tensor) -> Planes:
    """Replace a margin around the mask too: colour and compression bleed past an outline."""
    coarse = rescale(mask.float(), size_of(usable)).ceil_()
    share = blur(dilate(coarse, _MARGIN), _MARGIN_FEATHER).mul_(usable)
    return tuple(over(behind, enlarge(share, plane), plane) for plane, behind in zip(frames, background, strict=True))
