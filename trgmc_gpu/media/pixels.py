"""Resizing frames, making them grey, and bringing values of any type and range to 8 bits."""

import math
from functools import cache

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate

from .. import kernels
from ..runtime.devices import upload
from .clip import HLG, PQ, Size

MAX_16_BIT = 65535
_LUMA = (19595, 38470, 7471)  # 65536ths of red, green and blue, by ITU-R BT.601; as Pillow reads images
_BT2020_TO_BT709 = ((1.6605, -0.5876, -0.0728), (-0.1246, 1.1329, -0.0083), (-0.0182, -0.1006, 1.1187))
_BT2020_LUMA = (0.2627, 0.678, 0.0593)
_WHITE_NITS = 203.0  # the reference white of ITU-R BT.2408
_KNEE = 0.6  # of reference white; brighter light is compressed, so that highlights do not clip
_MAX_DEVIATIONS = 10  # standard deviations from the mean; stars reach as far, and only hot pixels lie beyond
_RANGE_SAMPLES = 100_000  # values, which bounds the cost of the quantiles


def stretch_each(frames: Tensor) -> Tensor:  # [n, h, w] float, NaN where unknown -> uint8
    """Spread each frame's own range over 0 to 255; a few hot pixels do not set that range."""
    flat = frames.flatten(1)
    mean = flat.nanmean(1, keepdim=True)
    reach = _MAX_DEVIATIONS * (flat - mean).square().nanmean(1, keepdim=True).sqrt()
    flat = torch.where(flat.isnan(), mean, flat)
    low = torch.maximum(flat.amin(1, keepdim=True), mean - reach)
    high = torch.minimum(flat.amax(1, keepdim=True), mean + reach)
    return _bytes((flat - low) * (255 / (high - low))).view(frames.shape)


class DisplayRange:
    """One range for a whole clip, so that pictures do not flicker. The first frames decide it."""

    def __init__(self) -> None:
        self._range: tuple[float, float] | None = None

    def __call__(self, frames: Tensor) -> Tensor:  # any shape and type -> uint8
        if frames.dtype == torch.uint8:
            return frames
        if self._range is None:
            self._range = guess_range(frames)
        low, high = self._range
        return _bytes((frames.float() - low) * (255 / (high - low)))


def guess_range(frames: Tensor) -> tuple[float, float]:
    sample = frames.flatten()[:: max(1, frames.numel() // _RANGE_SAMPLES)].float().cpu().numpy()
    sample = sample[np.isfinite(sample)]
    low, high = np.quantile(sample, [0.001, 0.999]).tolist() if len(sample) else (0.0, 1.0)
    if frames.is_floating_point() and low >= -0.1 and high <= 1.1:
        return 0.0, 1.0
    if low >= 0 and high <= 256:
        return 0.0, 255.0
    if low >= 0 and high <= 65535 and high - low > 65535 / 3:
        return 0.0, 65535.0
    margin = max(0.1 * (high - low), 1e-6)
    return low - margin, high + margin


def tone_map(signal: Tensor, transfer: int) -> Tensor:  # [n, 3, H, W] int32 of 16 bits in BT.2020 -> uint8 BT.709
    """HDR as it should look on an ordinary display, with the highlights rolled off."""
    wide = _to_light(transfer, signal.device).index_select(0, signal.flatten()).view(*signal.shape[:2], -1)
    light, brightness = (_mixing(signal.device) @ wide).split([3, 1], 1)
    light = light.clamp(min=0)
    if transfer == HLG:
        light *= (brightness * (_WHITE_NITS / 1000)) ** 0.2
    peak = light.amax(1, keepdim=True).clamp_(min=_KNEE)
    light *= (1 - (1 - _KNEE) ** 2 / (peak + 1 - 2 * _KNEE)) / peak
    return light.log_().div_(2.4).exp_().mul_(255).round_().byte().view(signal.shape)


@cache
def _mixing(device: torch.device) -> Tensor:  # [4, 3]
    return upload(np.array([*_BT2020_TO_BT709, _BT2020_LUMA]), device, torch.float32)


@cache
def _to_light(transfer: int, device: torch.device) -> Tensor:  # [65536] in units of reference white, by ITU-R BT.2100
    value = np.linspace(0, 1, 65536)
    if transfer == PQ:
        power = value ** (1 / 78.84375)
        nits = 10000 * ((power - 0.8359375).clip(0) / (18.8515625 - 18.6875 * power)) ** (1 / 0.1593017578125)
    else:
        nits = 1000 * np.where(value < 0.5, value**2 / 3, (np.exp((value - 0.55991073) / 0.17883277) + 0.28466892) / 12)
    return upload(nits / _WHITE_NITS, device, torch.float32)


def _bytes(values: Tensor) -> Tensor:
    return values.nan_to_num(0.0).round_().clamp_(0, 255).to(torch.uint8)


def size_of(frames: Tensor) -> Size:  # [..., H, W]
    return frames.shape[-1], frames.shape[-2]


def resize(frames: Tensor, size: Size) -> Tensor:  # [n, C, H, W]; uint8 stays so, all else becomes float32
    """Kornia's antialiased `resize` takes no bytes, and blurs by a convolution, which cuDNN may round to TF32."""
    if size_of(frames) == size:
        return frames
    # Only the CPU has this kernel, and it mistakes the layout of a single row or column.
    if frames.dtype == torch.uint8 and frames.device.type == "cpu" and min(*size, *size_of(frames)) > 1:
        return interpolate(frames, size[::-1], mode="bilinear", antialias=True)
    resized = interpolate(frames.float(), size[::-1], mode="bilinear", antialias=True)
    return resized.round_().to(torch.uint8) if frames.dtype == torch.uint8 else resized


def to_grey(frames: Tensor, size: Size, *, bgr: bool = False) -> Tensor:  # [n, C, H, W] -> [n, h, w]
    """A resized copy, in uint8 if the frames are, else in float32. It does not depend on their layout in memory."""
    weights = _LUMA[::-1] if bgr else _LUMA
    if frames.dtype == torch.uint8:
        grey = kernels.grey(frames, weights, whole_factor(size_of(frames), size))[:, None]
    else:
        grey = frames.to(torch.float32, memory_format=torch.contiguous_format, copy=True)
        if frames.shape[1] > 1:
            first, second, third = grey.split(1, 1)
            grey = (first * weights[0] + second * weights[1] + third * weights[2]) / sum(weights)
    return resize(grey, size)[:, 0]


def whole_factor(old: Size, new: Size, limit: float = math.inf) -> int:
    """The most that frames can shrink on their way to the `new` size, by means of squares that tile them exactly."""
    most = int(max(1, min(old[0] // new[0], old[1] // new[1], limit)))
    return next(factor for factor in range(most, 0, -1) if old[0] % factor == old[1] % factor == 0)
