"""Comparing frames with their background: foreground masks and the clean plate."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate

from ..devices import upload
from ..video.memory import size_of
from ..warping import as_bytes, resample
from .exposure import apply_gains, matching_gains
from ..features.filters import blur, dilate, enlarge, erode, shrink
from .footage import Footage, Reader
from .plate import Plate

_SURE, _LIKELY = 5.0, 2.4  # times the frame's own typical difference
_MIN_NOISE = 1.2  # grey levels
_EDGE_TOLERANCE = 0.12  # of the background's local range: what blur and a slight misfit explain
_SIDE = 640  # filters are sized for frames this long


class Split(NamedTuple):
    frames: Tensor  # [n, 3, H, W] float
    background: Tensor  # [n, 3, H, W] in the frames' own view and exposure
    mask: Tensor  # [n, 1, H, W] uint8, 0 or 1

    def masks(self) -> Tensor:
        return self.mask * 255

    def clean(self) -> Tensor:
        """Replace a margin around the mask too: colour and compression bleed past an outline."""
        reach = _reach(self.frames)
        replaced = blur(dilate(self.mask, 6 * reach).float(), 2 * reach)
        return as_bytes(torch.lerp(self.frames, self.background, replaced))


def split_frames(footage: Footage, reader: Reader, plate: Plate) -> Iterator[Split]:
    size, canvas = footage.alignment.size, plate.canvas
    clear = interpolate(plate.graphics, size[::-1], mode="bilinear") < 0.01
    known = torch.cat([plate.spread, plate.seen], 1)
    for rows, pixels in reader.take(canvas._rows, 40 * size[0] * size[1]):
        frames = pixels.float().contiguous()
        maps = canvas._from_frames(canvas._matrices(rows), size, footage.device)
        spread, seen = resample(known, maps, "nearest").split(1, 1)
        usable = (seen > 0) & clear & upload(_comparable(footage, rows), footage.device).view(-1, 1, 1, 1)
        background = _exposed_like(resample(plate.colour, maps, "bicubic"), frames, usable)
        yield Split(frames, torch.where(usable, background, frames), _mask(frames, background, spread, usable))


def _comparable(footage: Footage, rows: np.ndarray) -> Tensor:
    """A frame whose place is a guess has no known background, unless no frame has a better one."""
    measured = footage.alignment.measured
    return measured[rows] | ~measured.any()


def _reach(frames: Tensor) -> int:
    return max(1, round(max(size_of(frames)) / _SIDE))


def _exposed_like(background: Tensor, frames: Tensor, usable: Tensor) -> Tensor:
    """One gain for the frame, then a smooth offset for vignetting and clouds, from the pixels that already agree."""
    background = apply_gains(background, matching_gains(background, frames, usable))
    residual = shrink(frames - background, 8 * _reach(frames))
    weight = shrink(usable.float(), 8 * _reach(frames)) / (1 + residual.square().mean(1, True) / 16).square()
    sums = blur(blur(torch.cat([residual * weight, weight], 1), 3), 3)
    return background.add_(enlarge(sums[:, :3] / (sums[:, 3:] + 0.02), frames))


def _mask(frames: Tensor, background: Tensor, spread: Tensor, usable: Tensor) -> Tensor:
    """The threshold follows each frame's own noise, so nothing needs tuning."""
    reach, change = _reach(frames), frames - background
    brightness, grey = change.mean(1, True), background.mean(1, True)
    distance = change.square_().mean(1, True).sqrt_() * usable
    expected = (dilate(grey, reach) - erode(grey, reach)).mul_(_EDGE_TOLERANCE).add_(spread, alpha=0.5).add_(_MIN_NOISE)
    score = blur(distance / expected, reach)
    sampled = torch.where(usable, score, torch.nan)[..., ::5, ::5].flatten(1)
    typical = sampled.nanquantile(0.3, dim=1).nan_to_num(1.0).clamp(min=0.5).view(-1, 1, 1, 1) * 1.3

    near_sure = dilate(erode((score > _SURE * typical).byte(), reach), 7 * reach)
    likely = (score > _LIKELY * typical).byte() * near_sure
    # An outline lies where the difference falls to about half of what it is inside.
    sharp = (distance + brightness.abs()).mul_(0.5)
    inside = blur(sharp * likely, 3 * reach) / blur(likely.float(), 3 * reach).clamp(min=1e-3)
    mask = likely * (sharp > 0.55 * inside)
    mask = torch.maximum(erode(dilate(mask, 2 * reach), 2 * reach), erode(dilate(likely, 3 * reach), 7 * reach))
    return dilate(erode(mask, reach), reach) * usable
