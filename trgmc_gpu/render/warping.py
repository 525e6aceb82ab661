"""Resampling and resizing through Kornia, which is imported on first use because that is slow.

The maps come from the camera, which may have a lens. Whole frames of bytes go through `kernels.warp`.
"""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..geometry.camera import Maps, Size
from ..kernels import square_sums
from ..media.pixels import size_of


def resample(images: Tensor, maps: Maps, mode: str = "bilinear", padding: str = "border") -> Tensor:
    """`images` `[B or 1, C, H, W]` at `maps`. Repeating the border keeps edges from darkening."""
    from kornia.geometry.transform import remap

    images = images.expand(len(maps[0]), -1, -1, -1)
    return remap(images, *maps, mode=mode, padding_mode=padding, align_corners=False, normalized_coordinates=True)


def resample_each(images: Tensor, index: Tensor, maps: Maps) -> Tensor:  # [S, C, H, W] and [B] -> [B, C, h, w]
    """`resample(images[index], maps)`. The images are read as one tall image, so that none is copied for each use."""
    count, channels, height, width = images.shape
    tall = images.transpose(0, 1).reshape(1, channels, count * height, width)
    last_row = 1 - 1 / height
    middles = (2 * index.view(-1, 1, 1) + 1) / count - 1
    return resample(tall, Maps(maps.x, maps.y.clamp(-last_row, last_row).div_(count).add_(middles)))


def rescale(images: Tensor, size: Size, mode: str = "bilinear") -> Tensor:  # [B, C, H, W] float
    """For masks and smooth fields, which need no antialiasing. The result may be `images` itself."""
    from kornia.geometry.transform import resize

    if images.shape[-2:] == size[::-1]:
        return images
    # One thread is much slower over three channels than over three images.
    planes = resize(images.flatten(0, 1)[:, None], (size[1], size[0]), interpolation=mode)
    return planes.view(*images.shape[:2], size[1], size[0])


def halved(images: Tensor) -> Tensor:  # [..., 2 h, 2 w] float -> [..., h, w]
    return square_sums(images).div_(4)


def every(stride: int, images: Tensor) -> Tensor:
    return images[..., ::stride, ::stride]


def enlarge(images: Tensor, like: Tensor) -> Tensor:  # [B, C, h, w] to the height and width of `like`
    return rescale(images, (like.shape[-1], like.shape[-2]))


def inset(maps: Maps, source_size: Size) -> Tensor:  # [B, 1, h, w]
    """How far inside the source's edge each sample lies, in its pixels; negative outside."""
    x, y = (values.abs().sub_(1).mul_(-side / 2) for values, side in zip(maps, source_size, strict=True))
    return torch.minimum(x, y)[:, None]


def colour_distance(change: Tensor) -> Tensor:  # [n, 3, h, w] -> [n, 1, h, w] grey levels
    red, green, blue = change.split(1, 1)
    return (red * red).addcmul_(green, green).addcmul_(blue, blue).mul_(1 / 3).sqrt_()


def as_bytes(images: Tensor, black: int = 0) -> Tensor:  # float, which it overwrites; 0 becomes `black`
    # The CPU converts faster by way of 16 bits.
    return images.add_(black + 0.5).clamp_(0, 255).to(torch.int16).to(torch.uint8)


def cell_basis(knots: np.ndarray, pitch: int) -> np.ndarray:  # [k] -> [k * k, pitch * pitch]
    """Values at a cell's knots, times this, give the polynomial through them at each of its pixels."""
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
    """The largest size of this shape within `bounds`."""
    scale = min(bounds[0] / size[0], bounds[1] / size[1])
    width, height = (max(1, min(bound, round(side * scale))) for side, bound in zip(size, bounds, strict=True))
    return width, height


def within(size: Size, side: int) -> Size:
    """Scaled down, if need be, so that neither side is longer than `side`."""
    return size if max(size) <= side else fitted(size, (side, side))


def margins(size: Size, bounds: Size) -> Size:
    """The left and the top one, of a picture in the middle of `bounds`."""
    return (bounds[0] - size[0]) // 2, (bounds[1] - size[1]) // 2


def letterboxed(frames: Tensor, size: Size) -> Tensor:  # [n, C, h, w], centred on black
    wide, tall = size[0] - frames.shape[-1], size[1] - frames.shape[-2]
    left, top = margins((frames.shape[-1], frames.shape[-2]), size)
    return pad(frames, (left, wide - left, top, tall - top)) if wide or tall else frames
