"""Resampling, resizing, and the colour models of stored frames.

The maps come from the camera, which may have a lens. Whole frames of bytes go through `kernels.warp`.

As floats, black is 0 in every plane, so gains and opacities apply to both kinds alike. Kornia's YUV conversions know
only one matrix, and no limited range.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate, pad

from .. import kernels
from ..geometry.camera import Maps, Size
from ..media.clip import PixelFormat
from ..media.pixels import resize, size_of, whole_factor
from ..runtime.devices import upload

Planes = tuple[Tensor, ...]  # RGB [n, 3, H, W]; or luma [n, 1, H, W] and chroma [n, 2, H / 2, W / 2]
_LUMA_RANGE, _CHROMA_RANGE = 219 / 255, 224 / 255  # of a byte, in limited range
_AS_IT_IS = 65536, 0, 0  # the weights of `kernels.grey` for a single plane
_MAX_SQUARE = 3  # pixels a side that are averaged before the filter; the means of larger squares alias visibly
_CHANNELS_AT_ONCE = (4, 3, 2, 1)  # the CPU resizes up to four channels of bytes for the price of one


def resample(images: Tensor, maps: Maps, mode: str = "bilinear", padding: str = "border") -> Tensor:
    """Sample `images` `[B or 1, C, H, W]` at `maps`. Repeating the border keeps edges from darkening."""
    if (mode, padding) == ("bilinear", "border"):
        return kernels.remap(images, *maps)
    from kornia.geometry.transform import remap

    images = images.expand(len(maps[0]), -1, -1, -1)
    return remap(images, *maps, mode=mode, padding_mode=padding, align_corners=False, normalized_coordinates=True)


def rescale(images: Tensor, size: Size, mode: str = "bilinear") -> Tensor:  # [B, C, H, W] float
    """Resize masks and smooth fields, which need no antialiasing. The result may be `images` itself."""
    if images.shape[-2:] == size[::-1]:
        return images
    if mode == "bilinear":
        return kernels.stretch(images, (size[1], size[0]), False)
    return interpolate(images.flatten(0, 1)[:, None], size[::-1], mode=mode).view(*images.shape[:2], *size[::-1])


def every(stride: int, images: Tensor) -> Tensor:
    return images[..., ::stride, ::stride]


def enlarge(images: Tensor, like: Tensor) -> Tensor:  # [B, C, h, w] to the height and width of `like`
    return rescale(images, (like.shape[-1], like.shape[-2]))


def inset(maps: Maps, source_size: Size) -> Tensor:  # [B, 1, h, w]
    """Return how far inside the source's edge each sample lies, in its pixels; negative outside."""
    x, y = (values.abs().sub_(1).mul_(-side / 2) for values, side in zip(maps, source_size, strict=True))
    return torch.minimum(x, y)[:, None]


def colour_distance(change: Tensor) -> Tensor:  # [n, 3, h, w] -> [n, 1, h, w] grey levels
    red, green, blue = change.split(1, 1)
    return (red * red).addcmul_(green, green).addcmul_(blue, blue).mul_(1 / 3).sqrt_()


def as_bytes(images: Tensor, black: int = 0) -> Tensor:  # float, which it overwrites; 0 becomes `black`
    # The CPU converts faster by way of 16 bits.
    return images.add_(black + 0.5).clamp_(0, 255).to(torch.int16).to(torch.uint8)


def cell_basis(knots: np.ndarray, pitch: int) -> np.ndarray:  # [k] -> [k * k, pitch * pitch]
    """Return the matrix that turns values at a cell's knots into their polynomial at each of its pixels."""
    pixels = (np.arange(pitch) + 0.5) / pitch
    along_a_side = (np.vander(pixels, len(knots)) @ np.linalg.inv(np.vander(knots))).T
    return np.kron(along_a_side, along_a_side)


def inpainted(colour: Tensor, seen: Tensor) -> Tensor:  # [B, C, H, W] and [B, 1, H, W]
    """Fill what was not seen from ever coarser means, so that sampling near its edge draws in no black."""
    if max(colour.shape[-2:]) <= 1:
        return colour
    width, height = ((side + 1) // 2 for side in size_of(colour))
    share = rescale(seen, (width, height), "area")
    means = rescale(colour * seen, (width, height), "area") / share.clamp(min=1e-6)
    coarse = inpainted(means, (share > 0).float())
    return torch.where(seen > 0, colour, enlarge(coarse, colour))


def fitted(size: Size, bounds: Size) -> Size:
    """Return the largest size of this shape within `bounds`."""
    scale = min(bounds[0] / size[0], bounds[1] / size[1])
    width, height = (max(1, min(bound, round(side * scale))) for side, bound in zip(size, bounds, strict=True))
    return width, height


def within(size: Size, side: int) -> Size:
    """Scale a size down, if need be, so that neither side is longer than `side`."""
    return size if max(size) <= side else fitted(size, (side, side))


def margins(size: Size, bounds: Size) -> Size:
    """Return the left and the top margin of a picture in the middle of `bounds`."""
    return (bounds[0] - size[0]) // 2, (bounds[1] - size[1]) // 2


def letterboxed(frames: Tensor, size: Size) -> Tensor:  # [n, C, h, w], centred on black
    wide, tall = size[0] - frames.shape[-1], size[1] - frames.shape[-2]
    left, top = margins((frames.shape[-1], frames.shape[-2]), size)
    return pad(frames, (left, wide - left, top, tall - top)) if wide or tall else frames


@dataclass(frozen=True)
class ColourModel:
    """The arithmetic of frames in RGB. `Yuv` overrides it for luma and chroma."""

    pixel_format: PixelFormat = PixelFormat.RGB  # that frames are read in
    steps: tuple[int, ...] = (1,)  # pixels between the samples of each plane
    blacks: tuple[int, ...] = (0,)  # in each plane of bytes
    red: float = 0.299  # its share of the brightness
    blue: float = 0.114

    @property
    def shares(self) -> tuple[float, float, float]:
        return self.red, 1 - self.red - self.blue, self.blue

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
        (red, green, blue), (of_red, of_green, of_blue) = images.split(1, 1), self.shares
        return (red * of_red).add_(green, alpha=of_green).add_(blue, alpha=of_blue)

    def relit(self, planes: Planes, gains: Tensor, into: "ColourModel | None" = None) -> Planes:
        """Multiply floats by RGB `gains` `[n, 3, 1, 1]`, in place.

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
        luma, chroma = (_resized_bytes(plane, size) for plane in planes)
        matrix = upload(_between_bytes(np.linalg.inv(self._matrix()), self, RGB), luma.device, torch.float32)
        return kernels.mix_planes(luma[:, 0], chroma, matrix.expand(len(luma), 3, 4))

    def relit_bytes(self, planes: Planes, gains: Tensor, into: "Yuv") -> Planes:
        """Do as `relit` does, from bytes to bytes."""
        luma, chroma = planes
        ends = _between_bytes(into._matrix(), RGB, into), _between_bytes(np.linalg.inv(self._matrix()), self, RGB)
        encoding, decoding = upload(np.stack(ends), luma.device, torch.float32)
        matrices = encoding[:, :3] @ (gains[..., 0] * decoding)
        matrices[..., 3] += encoding[:, 3]
        coarse = _resized_bytes(luma, size_of(chroma))[:, 0]
        return kernels.mix_planes(luma[:, 0], chroma, matrices[:, :1]), kernels.mix_planes(
            coarse, chroma, matrices[:, 1:]
        )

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
        luma = np.array(self.shares)
        towards_blue = ((0, 0, 1) - luma) / (2 - 2 * self.blue)
        towards_red = ((1, 0, 0) - luma) / (2 - 2 * self.red)
        return np.stack([_LUMA_RANGE * luma, _CHROMA_RANGE * towards_blue, _CHROMA_RANGE * towards_red])


def _between_bytes(matrix: np.ndarray, source: ColourModel, target: ColourModel) -> np.ndarray:  # [3, 3] -> [3, 4]
    """Add the offset that a matrix between floats needs between the bytes of two models."""
    before, after = (np.array(each.blacks)[[0, -1, -1]] for each in (source, target))
    return np.c_[matrix, after - matrix @ before]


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
