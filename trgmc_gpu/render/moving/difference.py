"""The difference cue: how unlike its segment's background each pixel looks, once the light is matched."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...geometry.camera import Maps, Size
from ...kernels import blur, dilate, erode
from ...media.pixels import resize, size_of
from ...runtime.devices import upload
from ..exposure import matching_light
from ..footage import Footage
from ..planes import RGB
from ..plates.plate import Plate
from ..warping import colour_distance, halved, resample, rescale
from .motion import frame_quantiles

_MIN_NOISE = 1.2  # grey levels; no pixel is expected to match more closely
_EDGE_TOLERANCE = 0.1  # of the background's local range: what blur and a slight misfit explain
_SPREAD_TOLERANCE = 1.6  # of the plate's spread, for a background that itself varies
_TYPICAL_QUANTILE = 0.4  # of a frame's scores; below the median, so that a large subject does not raise it
_MIN_TYPICAL = 0.5  # for footage without noise
_COARSE_BLUR = 3 / 8  # of a blur over 3x3 pixels, which is as strong as one over 2x2
_DARK = 4.0  # grey levels; keeps the ratios of dark pixels from being all noise
_HIGHLIGHT = 215.0  # grey levels; above this, cameras compress or clip, so no gain matches two exposures
_FLAT = 1e-8  # the product of two variances of log brightness, below which there is no pattern to compare
_PLAIN = 0.02  # of the brightness; fainter detail is noise
_SHADOW_RIM = 2  # pixels
_LIGHTEST_SHADOW, _DARKEST_SHADOW = 0.875, 0.2  # of the lit ground's brightness
_SAME_HUE = 5.0  # grey levels by which a shadow's colour departs from the ground's own, dimmed


class Difference(NamedTuple):
    """All but `distance` are at half the frames' size. They are 0 where the background is not `known`."""

    distance: Tensor  # [n, 1, 2 h, 2 w] grey levels
    known: Tensor  # [n, 1, h, w] 0 to 1
    score: Tensor  # [n, 1, h, w] the distance, over what is usual there and in that frame
    same_pattern: Tensor  # [n, 1, h, w] the correlation with the background's texture, -1 to 1
    shadow: Tensor  # [n, 1, h, w] 0 to 1: how much it looks like the background in less light


class Backdrop:
    """A plate, prepared for frames that are resized to `size`."""

    def __init__(self, footage: Footage, plate: Plate, size: Size) -> None:
        self._canvas, self._measured, self._size = plate.canvas, footage.alignment.measured, size
        shrinking = max(footage.alignment.size) / max(size)
        # The plate stays twice as fine as those frames, since sampling it blurs.
        width, height = (max(1, round(side * min(1, 2 / shrinking))) for side in plate.canvas.size)
        colour = resize(plate.colour, (width, height))
        self._colour = colour.lerp(blur(colour, 1), _COARSE_BLUR * min(1, shrinking - 1))
        known = erode(resize(plate.is_true, (width, height)), 1)
        grey = RGB.brightness(self._colour)
        tolerance = (dilate(grey, 2) - erode(grey, 2)).mul_(_EDGE_TOLERANCE).add_(_MIN_NOISE)
        tolerance.add_(resize(plate.spread, (width, height)), alpha=_SPREAD_TOLERANCE)
        self._clear = None if plate.graphics is None else rescale(plate.graphics, (size[0] // 2, size[1] // 2)) == 0
        self._trust = torch.cat([known, tolerance], 1)

    def compare(self, rows: np.ndarray, seen: Tensor) -> Difference:  # [n, 3, 2 h, 2 w] RGB floats
        maps = self._canvas.from_frames(rows, seen.device, size=self._size)
        known, tolerance = resample(self._trust, Maps(halved(maps.x), halved(maps.y))).split(1, 1)
        # A frame whose place is a guess has no known background, unless no frame has a better one.
        known = known * upload(self._measured[rows] | ~self._measured.any(), seen.device).view(-1, 1, 1, 1)
        known = known if self._clear is None else known.mul_(self._clear)
        expected, coarse = resample(self._colour, maps), halved(seen)
        expected.mul_(matching_light(halved(expected), coarse, known, size_of(seen)))

        distance = colour_distance(seen.clamp(max=_HIGHLIGHT).sub_(expected.clamp(max=_HIGHLIGHT)))
        score = halved(distance).div_(tolerance)
        score.div_(frame_quantiles(score, _TYPICAL_QUANTILE, known.floor()).clamp_(min=_MIN_TYPICAL))
        correlation, likeness = _patterns(*(RGB.brightness(each).add_(_DARK).log_() for each in (seen, expected)))
        shadow = _shadow(coarse.add_(_DARK), halved(expected).add_(_DARK), likeness)
        return Difference(distance, known, score, correlation, shadow)


def _patterns(first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:  # [n, 1, 2 h, 2 w] -> [n, 1, h, w]
    """The correlation of their fine detail around each pixel; and its likeness, which is 1 where both are plain too."""
    first, second = first.sub_(blur(first, 1)), second.sub_(blur(second, 1))
    both, of_first, of_second = (blur(halved(each), 1) for each in (first * second, first.square_(), second.square_()))
    likeness = (2 * both + _PLAIN**2).div_(of_first + of_second + _PLAIN**2).clamp_(min=0)
    return both.mul_(of_first.mul_(of_second).add_(_FLAT).rsqrt_()), likeness


def _shadow(seen: Tensor, expected: Tensor, likeness: Tensor) -> Tensor:
    """A shadow darkens the ground, and keeps its hue and its pattern. Only its rim is a new pattern."""
    dimming = RGB.brightness(seen) / RGB.brightness(expected)
    is_darker = ((1 - dimming) / (1 - _LIGHTEST_SHADOW)).clamp_(0, 1).mul_(dimming > _DARKEST_SHADOW)
    hue_change = colour_distance(seen.addcmul_(expected, dimming, value=-1)).div_(_SAME_HUE)
    dimmed = is_darker.div_(hue_change.square_().add_(1))
    return torch.minimum(dimmed, dilate(dimmed * likeness, _SHADOW_RIM))
