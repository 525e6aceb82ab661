"""Comparing frames with their background: foreground masks and the clean plate."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate

from ..features.filters import blur, dilate, enlarge, erode, shrink
from ..runtime.devices import upload
from ..video.memory import size_of
from .exposure import matching_gains
from .footage import Footage, Reader
from .plate import Plate
from .warping import as_bytes, resample

_SURE, _LIKELY = 5.0, 2.4  # times the frame's own typical difference
_MIN_NOISE = 1.2  # grey levels
_EDGE_TOLERANCE = 0.12  # of the background's local range: what blur and a slight misfit explain
_COLOUR_SHARE = 0.4
_OUTLINE = 0.8  # of the mean change nearby, which the faint fringe pulls down
_CLOSE = 3  # pixels
_SIDE = 640  # filters are sized for frames this long


class Split(NamedTuple):
    frames: Tensor  # [n, 3, H, W] float
    change: Tensor  # [n, 3, H, W] from the background, in the frames' own view and exposure; 0 where it is unknown
    mask: Tensor  # [n, 1, H, W] uint8, 0 or 1

    def masks(self) -> Tensor:
        return self.mask * 255

    def clean(self) -> Tensor:
        """Replace a margin around the mask too: colour and compression bleed past an outline."""
        reach = _reach(self.frames)
        replaced = blur(dilate(self.mask, 6 * reach).float(), 2 * reach)
        return as_bytes(torch.addcmul(self.frames, self.change, replaced, value=-1))


def split_frames(
    footage: Footage, reader: Reader, plate: Plate, picture: Callable[[Split], Tensor]
) -> Iterator[Tensor]:
    """Batches of one segment; `picture` is `Split.masks` or `Split.clean`."""
    size, canvas = footage.alignment.size, plate.canvas
    clear = interpolate(plate.graphics, size[::-1], mode="bilinear") < 0.01
    # How far a frame may differ from each pixel of the plate; negative where the plate knows nothing.
    grey = plate.colour.mean(1, True)
    reach = _reach(clear)
    tolerance = (dilate(grey, reach) - erode(grey, reach)).mul_(_EDGE_TOLERANCE).add_(plate.spread, alpha=0.5)
    layers = torch.cat([plate.colour, torch.where(plate.seen > 0, tolerance + _MIN_NOISE, -1000)], 1)

    def split(rows: np.ndarray, pixels: Tensor) -> Tensor:
        frames = pixels.contiguous().float()
        background, expected = resample(
            layers, canvas._from_frames(canvas._matrices(rows), size, footage.device)
        ).split(3, 1)
        usable = (expected > 0) & clear & upload(_comparable(footage, rows), footage.device).view(-1, 1, 1, 1)
        change = _change(frames, background, usable)
        return picture(Split(frames, change, _mask(change, expected.clamp_(min=_MIN_NOISE), usable)))

    return reader.map(split, canvas._rows, 48 * size[0] * size[1])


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
    weight = usable[..., ::step, ::step] / (1 + residual.square().mean(1, True) / 16).square()
    sums = blur(blur(shrink(torch.cat([residual * weight, weight], 1), 2), 3), 3)
    return change.sub_(enlarge(sums[:, :3] / (sums[:, 3:] + 0.02), frames)).mul_(usable)


def _mask(change: Tensor, expected: Tensor, usable: Tensor) -> Tensor:
    """The threshold follows each frame's own noise, so nothing needs tuning."""
    reach, (red, green, blue) = _reach(change), change.split(1, 1)
    distance = (red * red).addcmul_(green, green).addcmul_(blue, blue).mul_(1 / 3).sqrt_()
    score = blur(distance / expected, reach)
    sampled = torch.where(usable[..., ::7, ::7], score[..., ::7, ::7], torch.nan).flatten(1)
    typical = sampled.nanquantile(0.3, dim=1).nan_to_num(1.0).clamp(min=0.5).view(-1, 1, 1, 1) * 1.3

    near_sure = dilate(erode((score > _SURE * typical).byte(), reach), 7 * reach)
    likely = (score > _LIKELY * typical).byte() * near_sure
    # Colour is stored coarsely and bleeds, so brightness decides most of the outline.
    sharp = red.mul(0.3).add_(green, alpha=0.59).add_(blue, alpha=0.11).abs_().lerp_(distance, _COLOUR_SHARE)
    sums = blur(shrink(torch.cat([sharp * likely, likely], 1), 2 * reach), 2)
    inside = enlarge(sums[:, :1] / sums[:, 1:].clamp(min=1e-3), sharp)
    mask = likely * (sharp > _OUTLINE * inside)
    mask = torch.maximum(
        erode(dilate(mask, _CLOSE * reach), _CLOSE * reach), erode(dilate(likely, 2 * reach), 9 * reach)
    )
    return dilate(erode(mask, reach), reach) * usable
