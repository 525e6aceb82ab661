"""Grey frames: their pyramids, contrast and filters, and reading between pixels. Unknown pixels spread.

The filters use shifted views. On one core, Kornia's `box_blur` takes 11 to 16 times as long, and `dilation` 4 to 45.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad, threshold

from ...geometry import project
from ...runtime.devices import upload
from ..types import Contrast, Pyramid

SAMPLED_STRIDE = 4  # of rows and of columns; a sixteenth of the pixels shows the typical contrast
LOG_OFFSET = 0.25  # grey levels; it keeps the logarithm of a flat place finite

_EDGE = 4.0  # grey levels across two pixels of a shrunk frame; a weaker gradient has no reliable direction


def grey(
    frames: Tensor,  # [B, 1 or 3, H, W] uint8, in any layout
    weights: tuple[int, int, int],  # of the channels, in 65536ths
    shrink: int,
) -> Tensor:  # [B, H / shrink, W / shrink] uint8
    """Each pixel's luma, rounded, and then the rounded mean of each square. Floats hold every step exactly."""
    from kornia.color import rgb_to_grayscale

    luma = frames.float()
    if frames.shape[1] == 3:
        shares = upload(torch.tensor(weights, dtype=torch.float32, device="cpu") / 65536, frames.device)
        luma = (rgb_to_grayscale(luma, shares) + 0.5).floor()
    if shrink > 1:
        luma = (avg_pool2d(luma, shrink) + 0.5).floor()
    return luma[:, 0].to(torch.uint8).contiguous()


def pyramid(images: Tensor, top_level: int) -> Pyramid:  # [B, h, w] uint8
    """Means of 2x2 pixels."""
    levels = [images]
    for _ in range(top_level):
        levels.append(square_sums(grey_levels(levels[-1])).div_(4))
    return levels


def grey_levels(images: Tensor) -> Tensor:
    """Any level of a pyramid as floats, with NaN where it is unknown."""
    return threshold(images.float(), 0, torch.nan, inplace=True) if images.dtype == torch.uint8 else images


def square_sums(images: Tensor) -> Tensor:  # [..., h, w] -> [..., h / 2, w / 2]
    height, width = images.shape[-2:]
    rows = images[..., : height - 1 : 2, :] + images[..., 1::2, :]
    return rows[..., : width - 1 : 2] + rows[..., 1::2]


def smooth(images: Tensor) -> Tensor:  # [..., h, w] -> [..., h - 2, w - 2]
    """A 3x3 binomial filter."""
    rows = images[..., :-2, :] + images[..., 2:, :] + 2 * images[..., 1:-1, :]
    return (rows[..., :-2] + rows[..., 2:] + 2 * rows[..., 1:-1]) / 16


def gradients(images: Tensor) -> tuple[Tensor, Tensor]:  # [..., h, w] -> twice [..., h - 2, w - 2]
    """Differences across two pixels, in x and in y."""
    return images[..., 1:-1, 2:] - images[..., 1:-1, :-2], images[..., 2:, 1:-1] - images[..., :-2, 1:-1]


def sample(
    images: Tensor,  # [B, h, w] uint8 or float32
    points: Tensor,  # [B or 1, N, 2]
    homographies: Tensor,  # [B, H, 3, 3]
    pitch: float,
) -> Tensor:  # [B, H, N]
    """The images where each homography puts the points; unknown beyond the centres of the outermost pixels."""
    bordered = with_unknown_border(images)
    x, y = project(homographies, points[:, None]).unbind(-1)
    per_x, per_y = map_scales(bordered, pitch)
    return read(bordered, x * per_x, y * per_y)


def with_unknown_border(images: Tensor, width: int = 1) -> Tensor:  # [B, h, w] -> [B, h + 2 width, w + 2 width] floats
    return grey_levels(pad(images, (width,) * 4, value=0 if images.dtype == torch.uint8 else torch.nan))


def map_scales(images: Tensor, pitch: float) -> tuple[float, float]:
    """What turns x and y from the centre into the coordinates of `read`, in which the edges are at -1 and 1."""
    return 2 / (pitch * images.shape[-1]), 2 / (pitch * images.shape[-2])


def read(images: Tensor, x: Tensor, y: Tensor) -> Tensor:  # [B, h, w], and [B, m, n] twice -> [B, m, n]
    from kornia.geometry.transform import remap

    return remap(images[:, None], x, y, padding_mode="border", align_corners=False, normalized_coordinates=True)[:, 0]


def even_contrast(images: Tensor, min_contrast: float) -> Contrast:  # [B, h, w]
    """Each pixel against its surroundings, squashed at the frame's typical contrast or at `min_contrast`."""
    contrast = _local_contrast(grey_levels(images))
    size = contrast.abs()
    geometric_mean = (size[:, ::SAMPLED_STRIDE, ::SAMPLED_STRIDE] + LOG_OFFSET).log().nanmean((1, 2)).exp()
    typical = geometric_mean.nan_to_num(0.0).clamp(min=min_contrast)
    return Contrast(smooth(contrast / (size + typical[:, None, None])), typical)


def _local_contrast(images: Tensor) -> Tensor:  # [B, h, w] -> [B, h - 4, w - 4]
    """Against the median of four neighbours, so that a speck marks only its own place.

    They lie two pixels away, which passes over the finest noise.
    """
    left, right = images[:, 2:-2, :-4], images[:, 2:-2, 4:]
    above, below = images[:, :-4, 2:-2], images[:, 4:, 2:-2]
    upper_middle = torch.minimum(torch.maximum(left, right), torch.maximum(above, below))
    lower_middle = torch.maximum(torch.minimum(left, right), torch.minimum(above, below))
    return (upper_middle + lower_middle) / 2 - images[:, 2:-2, 2:-2]


def _window(images: Tensor, radius: int, combine: Callable[..., Tensor]) -> Tensor:
    """Combine over a square, with the border repeated."""
    for dim in (-1, -2):
        length = images.shape[dim]
        first, last = images.narrow(dim, 0, 1), images.narrow(dim, length - 1, 1)
        padded = torch.cat([first] * radius + [images] + [last] * radius, dim)
        images = combine(padded.narrow(dim, 0, length), padded.narrow(dim, 1, length))
        for offset in range(2, 2 * radius + 1):
            combine(images, padded.narrow(dim, offset, length), out=images)
    return images


def dilate(images: Tensor, radius: int) -> Tensor:
    return _window(images, radius, torch.maximum)


def erode(images: Tensor, radius: int) -> Tensor:
    return _window(images, radius, torch.minimum)


def blur(images: Tensor, radius: int) -> Tensor:
    return _window(images, radius, torch.add).mul_((2 * radius + 1) ** -2)


def edge_directions(images: Tensor) -> Tensor:  # [B, h, w] -> [B, 2, h - 2, w - 2]; short where flat
    dx, dy = gradients(images)
    scale = (dx * dx).addcmul_(dy, dy).add_(_EDGE**2).rsqrt_()
    return torch.stack([dx.mul_(scale), dy.mul_(scale)], 1).nan_to_num_(0.0)
