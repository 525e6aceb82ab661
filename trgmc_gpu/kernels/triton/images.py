"""Grey frames, their pyramids and their contrast, each in one pass over memory."""

from __future__ import annotations

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..reference.images import LOG_OFFSET, SAMPLED_STRIDE
from ..types import CONTRAST_RIM, Contrast, Pyramid
from .common import PIXEL_TYPES, at_least, checked, checked_images, items, kernel, load_levels, pixel_of, project, read

_LOG_OFFSET, _SAMPLED_STRIDE = tl.constexpr(LOG_OFFSET), tl.constexpr(SAMPLED_STRIDE)
_RIM = tl.constexpr(CONTRAST_RIM)
_REACH = tl.constexpr(2)  # pixels to the neighbours that local contrast is taken against
_SAMPLES_AT_ONCE = tl.constexpr(1024)  # four for each thread of eight warps


def grey(frames: Tensor, weights: tuple[int, int, int], shrink: int) -> Tensor:  # [B, 1 or 3, H, W]
    if frames.dtype != torch.uint8 or frames.ndim != 4 or frames.shape[1] not in (1, 3):
        raise ValueError(f"frames must be bytes in 1 or 3 channels, not {frames.dtype} of {tuple(frames.shape)}")
    count, channels, height, width = frames.shape
    if channels == 1:
        frames, weights = frames.expand(-1, 3, -1, -1), (65536, 0, 0)
    out = frames.new_empty(count, height // shrink, width // shrink)
    _grey(out.numel(), [frames], [out], *out.shape[1:], *frames.stride(), *weights, shrink)
    return out


@kernel(block=256, warps=4)
def _grey(
    frames: tl.tensor,
    out: tl.tensor,
    count: tl.int64,
    height: tl.int32,
    width: tl.int32,
    per_frame: tl.int64,
    per_channel: tl.int64,
    per_row: tl.int64,
    per_column: tl.int64,
    red: tl.int32,
    green: tl.int32,
    blue: tl.int32,
    shrink: tl.int32,
    BLOCK: tl.constexpr,
) -> None:
    number, exists = items(count, BLOCK)
    frame, x, y = pixel_of(number, height, width)
    area, total = shrink * shrink, tl.zeros([BLOCK], tl.int32)
    done = 0
    while done < area:
        row, column = (y * shrink + done // shrink).to(tl.int64), (x * shrink + done % shrink).to(tl.int64)
        pixel = frames + frame * per_frame + row * per_row + column * per_column
        luma = red * tl.load(pixel, exists, 0).to(tl.int32)
        luma += green * tl.load(pixel + per_channel, exists, 0).to(tl.int32)
        luma += blue * tl.load(pixel + per_channel + per_channel, exists, 0).to(tl.int32)
        total += (luma + 32768) >> 16
        done += 1
    tl.store(out + number, ((2 * total + area) // (2 * area)).to(tl.uint8), exists)


def pyramid(images: Tensor, top_level: int) -> Pyramid:  # [B, h, w]
    levels = [checked_images(images, torch.uint8)]
    for _ in range(top_level):
        count, height, width = levels[-1].shape
        half = images.new_empty((count, height // 2, width // 2), dtype=torch.float32)
        _halve(half.numel(), levels[-1:], [half], height, width)
        levels.append(half)
    return levels


@kernel(block=512, warps=4)
def _halve(
    images: tl.tensor, out: tl.tensor, count: tl.int64, height: tl.int32, width: tl.int32, BLOCK: tl.constexpr
) -> None:
    number, exists = items(count, BLOCK)
    frame, x, y = pixel_of(number, height // 2, width // 2)
    corner = images + frame * (height * width) + 2 * (y * width + x)
    left = load_levels(corner, exists) + load_levels(corner + width, exists)
    right = load_levels(corner + 1, exists) + load_levels(corner + width + 1, exists)
    tl.store(out + number, (left + right) * 0.25, exists)


def sample(images: Tensor, points: Tensor, homographies: Tensor, pitch: float) -> Tensor:  # -> [B, H, N]
    images = checked_images(images, *PIXEL_TYPES)
    is_shared = len(points) == 1
    points = checked("points", points, (1 if is_shared else len(images), None, 2))
    homographies = checked("homographies", homographies, (len(images), None, 3, 3))
    out = points.new_empty(*homographies.shape[:2], points.shape[1])
    per_frame = 0 if is_shared else points.shape[1]
    _sample(out.numel(), [images, points, homographies], [out], *images.shape[1:], *out.shape[1:], per_frame, pitch)
    return out


@kernel(block=128, warps=4)
def _sample(
    images: tl.tensor,
    points: tl.tensor,
    homographies: tl.tensor,
    out: tl.tensor,
    count: tl.int64,
    height: tl.int32,
    width: tl.int32,
    motions: tl.int32,
    length: tl.int32,
    points_per_frame: tl.int32,
    pitch: tl.float32,
    BLOCK: tl.constexpr,
) -> None:
    number, exists = items(count, BLOCK)
    frame, point, motion = pixel_of(number, motions, length)
    homography = homographies + 9 * (frame * motions + motion)
    x, y, _, _, _, _ = project(homography, points + 2 * (frame * points_per_frame + point), exists)
    tl.store(out + number, read(images + frame * (height * width), x / pitch, y / pitch, height, width, exists), exists)


def even_contrast(images: Tensor, min_contrast: float) -> Contrast:  # [B, h, w]
    images = checked_images(images, *PIXEL_TYPES, min_side=2 * CONTRAST_RIM + 1)
    count, height, width = images.shape
    typical = images.new_empty(count, dtype=torch.float32)
    evened = typical.new_empty(count, height - 2 * CONTRAST_RIM, width - 2 * CONTRAST_RIM)
    _typical_contrast(count, [images], [typical], height, width, min_contrast)
    _even_out(evened.numel(), [images, typical], [evened], height, width)
    return Contrast(evened, typical)


@kernel(block=1, warps=8)
def _typical_contrast(
    images: tl.tensor,
    typical: tl.tensor,
    count: tl.int64,
    height: tl.int32,
    width: tl.int32,
    min_contrast: tl.float32,
    BLOCK: tl.constexpr,
) -> None:
    """One program sums a whole frame, so that the sum repeats exactly."""
    frame = tl.program_id(0).to(tl.int64)
    first_pixel = images + frame * (height * width) + _REACH * (width + 1)
    columns = tl.cdiv(width - 2 * _REACH, _SAMPLED_STRIDE)
    samples = tl.cdiv(height - 2 * _REACH, _SAMPLED_STRIDE) * columns
    total, known = tl.zeros([_SAMPLES_AT_ONCE], tl.float32), tl.zeros([_SAMPLES_AT_ONCE], tl.float32)
    done = 0
    while done < samples:
        number = done + tl.arange(0, _SAMPLES_AT_ONCE)
        pixel = first_pixel + _SAMPLED_STRIDE * (number // columns * width + number % columns)
        logarithm = tl.log(tl.abs(_local_contrast(pixel, width, number < samples)) + _LOG_OFFSET)
        is_known = logarithm == logarithm
        total += tl.where(is_known, logarithm, 0.0)
        known += is_known.to(tl.float32)
        done += _SAMPLES_AT_ONCE
    mean = tl.exp(tl.sum(total, 0) / tl.sum(known, 0))
    tl.store(typical + frame, at_least(tl.where(mean == mean, mean, 0.0), min_contrast))


@kernel(block=128, warps=4)
def _even_out(
    images: tl.tensor,
    typical: tl.tensor,
    out: tl.tensor,
    count: tl.int64,
    height: tl.int32,
    width: tl.int32,
    BLOCK: tl.constexpr,
) -> None:
    """Each pixel works out its neighbours' contrast again, from the cache, which costs less than storing it."""
    number, exists = items(count, BLOCK)
    frame, x, y = pixel_of(number, height - 2 * _RIM, width - 2 * _RIM)
    centre = images + frame * (height * width) + ((y + _RIM) * width + x + _RIM)
    half = tl.load(typical + frame, exists, 1.0)
    total = tl.zeros([BLOCK], tl.float32)
    for down in tl.static_range(-1, 2):
        for across in tl.static_range(-1, 2):
            contrast = _local_contrast(centre + (down * width + across), width, exists)
            binomial = (2 - down * down) * (2 - across * across) / 16
            total += binomial * (contrast / (tl.abs(contrast) + half))
    tl.store(out + number, total, exists)


@triton.jit
def _local_contrast(pixel: tl.tensor, width: tl.int32, exists: tl.tensor) -> tl.tensor:
    left, right = load_levels(pixel - _REACH, exists), load_levels(pixel + _REACH, exists)
    above, below = load_levels(pixel - _REACH * width, exists), load_levels(pixel + _REACH * width, exists)
    upper_middle = tl.minimum(tl.maximum(left, right), tl.maximum(above, below))
    lower_middle = tl.maximum(tl.minimum(left, right), tl.minimum(above, below))
    all_four = left + right + above + below
    median = tl.where(all_four == all_four, (upper_middle + lower_middle) * 0.5, all_four)
    return median - load_levels(pixel, exists)
