"""Bringing pixel values of any type and range to 8 bits."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

PQ, HLG = 16, 18  # transfer characteristics, as ITU-T H.273 numbers them
_BT2020_TO_BT709 = ((1.6605, -0.5876, -0.0728), (-0.1246, 1.1329, -0.0083), (-0.0182, -0.1006, 1.1187))
_WHITE_NITS = 203.0  # the reference white of ITU-R BT.2408
_KNEE = 0.6


def stretch_each(frames: Tensor) -> Tensor:  # [n, h, w] float, NaN where unknown -> uint8
    """Spread each frame's own range over 0 to 255; a few hot pixels do not set that range."""
    flat = frames.flatten(1)
    mean = flat.nanmean(1, keepdim=True)
    reach = 4 * (flat - mean).square().nanmean(1, keepdim=True).sqrt()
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
            self._range = _guess_range(frames)
        low, high = self._range
        return _bytes((frames.float() - low) * (255 / (high - low)))


def _guess_range(frames: Tensor) -> tuple[float, float]:
    sample = frames.flatten()[:: max(1, frames.numel() // 100_000)].float().cpu().numpy()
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


def tone_map(signal: Tensor, transfer: int) -> Tensor:  # [H, W, 3] uint16 BT.2020 -> uint8 BT.709
    """HDR as it should look on an ordinary display, with the highlights rolled off."""
    value = signal.float() / 65535
    if transfer == PQ:
        power = value.pow(1 / 78.84375)
        nits = 10000 * ((power - 0.8359375).clamp(min=0) / (18.8515625 - 18.6875 * power)).pow(1 / 0.1593017578125)
    else:
        scene = torch.where(
            value < 0.5, value.square() / 3, (((value - 0.55991073) / 0.17883277).exp() + 0.28466892) / 12
        )
        nits = 1000 * scene * (scene @ torch.tensor([0.2627, 0.6780, 0.0593])).pow(0.2)[..., None]
    light = (nits @ (torch.tensor(_BT2020_TO_BT709).T / _WHITE_NITS)).clamp(min=0)
    peak = light.amax(-1, keepdim=True).clamp(min=_KNEE)
    rolled = 1 - (1 - _KNEE) ** 2 / (peak + 1 - 2 * _KNEE)
    return _bytes(255 * (light * (rolled / peak)).pow(1 / 2.4))


def _bytes(values: Tensor) -> Tensor:
    return values.nan_to_num(0.0).round_().clamp_(0, 255).to(torch.uint8)
