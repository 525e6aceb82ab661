"""Drawing from a source of more than 8 bits, for a codec that can keep them."""

from __future__ import annotations

import warnings
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError, TrgmcWarning
from .clip import Block, Clip, Size
from .codecs import Encoding
from .levels import MAX_16_BIT, guess_range


class DeepClip(Clip):
    """A clip's own values on the renderers' scale of 0 to 255, by a straight line that `restored` undoes."""

    def __init__(self, clip: Clip, low: float, high: float) -> None:
        self.name, self.size, self.on_disk = clip.name, clip.size, clip.on_disk
        self.pixel_aspect = clip.pixel_aspect
        self._clip, self._low, self._step = clip, low, (high - low) / 255

    def grey(self, size: Size, wanted: np.ndarray | None = None) -> Iterator[Block]:
        return self._clip.grey(size, wanted)

    def colour(self, wanted: np.ndarray | None = None) -> Iterator[Block]:
        for pixels, times in self.deep(wanted):
            yield Block(self.rounded(pixels), times)

    def deep(self, wanted: np.ndarray | None = None) -> Iterator[Block]:
        """Neither rounded nor clipped to that scale."""
        for pixels, times in self._clip.deep(wanted):
            yield Block((pixels - self._low) / self._step, times)

    def rounded(self, levels: Tensor) -> Tensor:  # [n, 1 or 3, H, W] float -> [n, 3, H, W] uint8
        return levels.round().clamp_(0, 255).to(torch.uint8).expand(-1, 3, -1, -1)

    def restored(self, levels: Tensor) -> Tensor:  # [n, 1 or 3, H, W] -> int32, with the source's channels
        values = levels[:, : 1 if self._clip.is_deep_grey else 3].float() * self._step + self._low
        return values.round_().clamp_(0, 2**self._clip.deep_bits - 1).int()


def deep_clip(clip: Clip, first_number: int, encoding: Encoding) -> DeepClip | None:
    """None where the picture is drawn at 8 bits: the source has no more, or the codec cannot hold them."""
    if not clip.deep_bits or encoding.codec == "h264":
        return None
    if not clip.is_deep_grey:
        return DeepClip(clip, 0, MAX_16_BIT)
    if not encoding.is_lossless:  # a thermal camera's narrow range would fill only a few of HEVC's levels
        return None
    first = next(clip.deep(np.array([first_number])), None)
    if first is None:
        raise InputError(f"{clip.name}: has no frame {first_number}; is this its alignment?")
    if not torch.equal(first.pixels, first.pixels.round().clamp(0, MAX_16_BIT)):
        cause = f"its values are not whole numbers from 0 to {MAX_16_BIT}, so they are stretched to 8 bits"
        warnings.warn(f"{clip.name}: {cause}", TrgmcWarning, stacklevel=1)
        return None
    return DeepClip(clip, *guess_range(first.pixels))
