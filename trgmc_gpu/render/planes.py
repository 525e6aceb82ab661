"""Frames as they are stored: RGB, or the luma and chroma of YUV 4:2:0, which has half the samples to warp.

As floats, black is 0 in every plane, so gains and opacities apply to both kinds alike. Kornia's YUV conversions know
only one matrix, and no limited range.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .. import kernels
from ..geometry.camera import Size
from ..media.clip import PixelFormat
from ..media.pixels import resize, size_of, whole_factor
from ..runtime.devices import upload
from .warping import as_bytes, rescale

Planes = tuple[Tensor, ...]  # RGB [n, 3, H, W]; or luma [n, 1, H, W] and chroma [n, 2, H / 2, W / 2]
_LUMA_RANGE, _CHROMA_RANGE = 219 / 255, 224 / 255  # of a byte, in limited range
_AS_IT_IS = 65536, 0, 0  # the weights of `kernels.grey` for a single plane
_MAX_SQUARE = 3  # pixels a side that are averaged before the filter; the means of larger squares alias visibly
_CHANNELS_AT_ONCE = (4, 3, 2, 1)  # the CPU resizes up to four channels of bytes for the price of one


@dataclass(frozen=True)
class ColourModel:
    """The arithmetic of frames in RGB. `Yuv` overrides it for luma and chroma."""

    pixel_format: PixelFormat = PixelFormat.RGB  # that frames are read in
    steps: tuple[int, ...] = (1,)  # pixels between the samples of each plane
    blacks: tuple[int, ...] = (0,)  # in each plane of bytes
    red: float = 0.299  # its share of the brightness
    blue: float = 0.114

    def sizes(self, size: Size) -> list[Size]:
        return [(-(-size[0] // step), -(-size[1] // step)) for step in self.steps]

    def resized(self, planes: Planes, size: Size) -> Planes:  # bytes
        return tuple(map(_resized_bytes, planes, self.sizes(size)))

    def small_rgb(self, planes: Planes, size: Size) -> Tensor:  # bytes -> [n, 3, h, w] bytes
        return _resized_bytes(planes[0], size)

    def as_floats(self, planes: Planes) -> Planes:
        return tuple(plane.float().contiguous().sub_(black) for plane, black in zip(planes, self.blacks, strict=True))

    def as_bytes(self, planes: Planes) -> Planes:  # floats, which it overwrites
        return tuple(map(as_bytes, planes, self.blacks))

    def to_rgb(self, planes: Planes, size: Size) -> Tensor:  # floats -> [n, 3, h, w], with no antialiasing
        return rescale(planes[0], size)

    def from_rgb(self, images: Tensor) -> Planes:  # [n, 3, H, W] floats
        return (images,)

    def brightness(self, images: Tensor) -> Tensor:  # [n, 3, h, w] -> [n, 1, h, w]
        from kornia.color import rgb_to_grayscale

        shares = np.array([self.red, 1 - self.red - self.blue, self.blue])
        return rgb_to_grayscale(images, upload(shares, images.device, images.dtype))

    def relit(self, planes: Planes, gains: Tensor, into: ColourModel | None = None) -> Planes:
        """Floats, which it overwrites, times RGB `gains` `[n, 3, 1, 1]`.

        The result is in the format `into`, which must be of the same kind.
        """
        return (planes[0].mul_(gains),)


RGB = ColourModel()


@dataclass(frozen=True)
class Yuv(ColourModel):
    pixel_format: PixelFormat = PixelFormat.YUV
    steps: tuple[int, ...] = (1, 2)
    blacks: tuple[int, ...] = (16, 128)

    def to_rgb(self, planes: Planes, size: Size) -> Tensor:
        images = torch.cat([rescale(plane, size) for plane in planes], 1)
        return _mixed(self._decoding(images), images)

    def small_rgb(self, planes: Planes, size: Size) -> Tensor:
        return as_bytes(self.to_rgb(self.as_floats(tuple(_resized_bytes(plane, size) for plane in planes)), size))

    def from_rgb(self, images: Tensor) -> Planes:
        luma, chroma = _mixed(self._encoding(images), images).split([1, 2], 1)
        return luma, rescale(chroma, self.sizes(size_of(images))[1])

    def relit(self, planes: Planes, gains: Tensor, into: ColourModel | None = None) -> Planes:
        luma, chroma = planes
        encoding = (into if isinstance(into, Yuv) else self)._encoding(luma)
        matrices = encoding @ (gains[..., 0] * self._decoding(luma))  # [n, 3, 3]
        # Only the luma's own gain needs its full size. All else is mixed at the chroma's.
        luma_gain = matrices[:, :1, :1, None].clone()
        matrices[:, 0, 0].zero_()
        coarse = _mixed(matrices, torch.cat([rescale(luma, size_of(chroma)), chroma], 1))
        return luma.mul_(luma_gain).add_(rescale(coarse[:, :1], size_of(luma), "nearest")), coarse[:, 1:]

    def _encoding(self, like: Tensor) -> Tensor:  # [3, 3]
        return upload(self._matrix(), like.device, like.dtype)

    def _decoding(self, like: Tensor) -> Tensor:  # [3, 3]
        return upload(np.linalg.inv(self._matrix()), like.device, like.dtype)

    def _matrix(self) -> np.ndarray:  # [3, 3] from RGB
        luma = np.array([self.red, 1 - self.red - self.blue, self.blue])
        towards_blue = ((0, 0, 1) - luma) / (2 - 2 * self.blue)
        towards_red = ((1, 0, 0) - luma) / (2 - 2 * self.red)
        return np.stack([_LUMA_RANGE * luma, _CHROMA_RANGE * towards_blue, _CHROMA_RANGE * towards_red])


def _mixed(matrices: Tensor, images: Tensor) -> Tensor:  # [3, 3] or [n, 3, 3], and [n, 3, h, w]
    return (matrices.expand(len(images), 3, 3) @ images.flatten(2)).view(images.shape)


def _resized_bytes(images: Tensor, size: Size) -> Tensor:  # [n, C, H, W]
    if (factor := whole_factor(size_of(images), size, _MAX_SQUARE)) > 1:  # cheaper than the filter
        images = kernels.grey(images.flatten(0, 1)[:, None], _AS_IT_IS, factor).unflatten(0, images.shape[:2])
    count, channels, height, width = images.shape
    if channels == 3 or (width, height) == size:
        return resize(images, size)
    group = next(group for group in _CHANNELS_AT_ONCE if count * channels % group == 0)
    return resize(images.reshape(-1, group, height, width), size).reshape(count, channels, size[1], size[0])
