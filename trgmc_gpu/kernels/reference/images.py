"""Grey frames: their pyramids, contrast, filters and correlation, and reading between pixels. Unknown pixels spread.

The filters use shifted views. On one core, Kornia's `box_blur` takes 11 to 16 times as long, and `dilation` 4 to 45.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate, pad, threshold

from ...geometry import project
from ...runtime.devices import upload
from ..types import SEARCH_STRIDE, Contrast, Pyramid, Search, Statistic

SAMPLED_STRIDE = 4  # of rows and of columns; a sixteenth of the pixels shows the typical contrast
LOG_OFFSET = 0.25  # grey levels; it keeps the logarithm of a flat place finite

_MIN_ENERGY = 1e-3  # keeps a flat block from dividing by zero
_MIN_FFT_BATCH, _FFT_BATCH_RATIO = 64, 4  # thumbnails are so small that the padding costs less than a plan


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
        levels.append(square_sums(grey_levels(levels[-1]), 0.25))
    return levels


def grey_levels(images: Tensor) -> Tensor:
    """Any level of a pyramid as floats, with NaN where it is unknown."""
    return threshold(images.float(), 0, torch.nan, inplace=True) if images.dtype == torch.uint8 else images


def square_sums(images: Tensor, scale: float = 1.0) -> Tensor:  # [..., h, w] -> [..., h / 2, w / 2]
    height, width = images.shape[-2:]
    rows = images[..., : height - 1 : 2, :] + images[..., 1::2, :]
    sums = rows[..., : width - 1 : 2] + rows[..., 1::2]
    return sums if scale == 1 else sums.mul_(scale)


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


def window(images: Tensor, radius: int, statistic: Statistic) -> Tensor:  # [..., h, w]; floats for the mean
    """That statistic of the square around each pixel, with the border repeated. Only the mean always passes NaN on."""
    for dim in (-1, -2):
        length = images.shape[dim]
        first, last = images.narrow(dim, 0, 1), images.narrow(dim, length - 1, 1)
        padded = torch.cat([first] * radius + [images] + [last] * radius, dim)
        images = (torch.mean, torch.amax, torch.amin)[statistic](padded.unfold(dim, 2 * radius + 1, 1), -1)
    return images


def known_means(values: Tensor) -> Tensor:  # [B, N] -> [B]
    return values.nanmean(1)


def run_sums(values: Tensor, starts: Tensor) -> Tensor:  # [K, N] whole numbers, which add up exactly, and bool
    """Give each value the sum of its run along the first axis."""
    runs = starts.cumsum(0) - starts[:1].long()
    return torch.zeros_like(values).scatter_add_(0, runs, values).gather(0, runs)


def stretch(images: Tensor, shape: tuple[int, int], between_corners: bool) -> Tensor:  # [B, C, h, w] floats
    """Bilinear resizing without antialiasing. It keeps the outermost pixels' centres, or else their outer edges."""
    # One thread is much slower over three channels than over three images.
    planes = interpolate(images.flatten(0, 1)[:, None], shape, mode="bilinear", align_corners=between_corners)
    return planes.view(*images.shape[:2], *shape)


def edge_products(
    images: Tensor,  # [K, B, h, w]
    pairs: Tensor,  # [P, 2] int64, along the first axis
    weakest: float,  # grey levels across two pixels; a weaker edge has a short vector, since its direction is unsure
) -> Tensor:  # [P, B, h / 2, w / 2]
    """The dot products of the directions of the finest edges, summed over squares of 2x2."""
    dx, dy = gradients(images - window(images, 1, Statistic.MEAN))
    scale = (dx * dx).addcmul_(dy, dy).add_(weakest**2).rsqrt_()
    dx, dy = (each.mul_(scale).nan_to_num_(0.0) for each in (dx, dy))
    first, second = pairs.unbind(1)
    return square_sums(pad(dx[first].mul_(dx[second]).addcmul_(dy[first], dy[second]), (1, 1, 1, 1)))


def match_blocks(images: Tensor, search: Search) -> Tensor:  # [B + 1, h, w] consecutive -> [B, rows * columns, 2]
    """For each block, the shift near two peaks at which its window correlates best with the next image."""
    preference, main_costs, other_costs, down, across, pitch = search
    images = images.nan_to_num(0.0)
    spectra = spectra_of(images, preference.shape)
    correlation = correlate(spectra, spectra.roll(-1, 0), preference.shape)[: len(images) - 1] * preference
    ys, xs = (_signed(side, images.device) for side in correlation.shape[1:])

    def peak(values: Tensor) -> Tensor:  # [B, 2]
        best = values.flatten(1).max(1).indices
        return torch.stack([xs[best % len(xs)], ys[best // len(xs)]], 1)

    main, reach = peak(correlation), len(main_costs) // 2
    is_near = ((ys - main[:, 1:]).abs() <= reach)[:, :, None] & ((xs - main[:, :1]).abs() <= reach)[:, None]
    other = peak(correlation.masked_fill(is_near, -torch.inf))
    main_scores, main_shifts = _best_near(images, main, main_costs, down, across)
    other_scores, other_shifts = _best_near(images, other, other_costs, down, across)
    return torch.where((other_scores > main_scores)[..., None], other_shifts, main_shifts).float() * pitch


def spectra_of(images: Tensor, shape: Sequence[int]) -> Tensor:  # [B, h, w] -> [B or more, m, n / 2 + 1]
    """Transform the images, padded with zeros to `shape`.

    cuFFT makes a plan for each length of batch too, so on a GPU the batch is padded to one of a few.
    """
    count, height, width = images.shape
    padded = count if images.is_cpu else _MIN_FFT_BATCH
    while padded < count:
        padded *= _FFT_BATCH_RATIO
    return torch.fft.rfft2(pad(images, (0, shape[1] - width, 0, shape[0] - height, 0, padded - count)))


def correlate(before: Tensor, after: Tensor, shape: Sequence[int]) -> Tensor:  # spectra -> [B, m, n] by shift
    return torch.fft.irfft2(after * before.conj(), shape)


def _signed(side: int, device: torch.device) -> Tensor:  # [side] 0, 1, 2, ..., -2, -1
    return (torch.arange(side, device=device) + side // 2) % side - side // 2


def _best_near(images: Tensor, around: Tensor, costs: Tensor, down: Tensor, across: Tensor) -> tuple[Tensor, Tensor]:
    """Each block's score `[B, N]` and its shift `[B, N, 2]`, near one shift `[B, 2]` of the whole image."""
    side = len(costs)
    before = images[:-1, ::SEARCH_STRIDE, ::SEARCH_STRIDE]
    after = _shifted(images[1:], around, side // 2)
    candidates = after.unfold(1, side, SEARCH_STRIDE).unfold(2, side, SEARCH_STRIDE).flatten(3)  # [B, h/2, w/2, S*S]

    def window_sums(values: Tensor) -> Tensor:  # [B, h / 2, w / 2, K] -> [B, rows * columns, K]
        rows = (down @ values.flatten(2)).unflatten(2, values.shape[2:])
        return (across @ rows).flatten(1, 2)

    energy = window_sums(before[..., None].square())
    scores, best = (window_sums(candidates * before[..., None]) / (energy + _MIN_ENERGY) - costs.flatten()).max(2)
    offsets = torch.stack([best % side, best // side], -1) - side // 2
    return scores, around[:, None] + offsets


def _shifted(images: Tensor, shift: Tensor, reach: int) -> Tensor:  # [B, h, w], [B, 2] -> [B, h + 2 reach, w + 2 reach]
    count, height, width = images.shape
    x = torch.arange(-reach, width + reach, device=images.device) + shift[:, :1]
    y = torch.arange(-reach, height + reach, device=images.device) + shift[:, 1:]
    frame = torch.arange(count, device=images.device)[:, None, None]
    return pad(images, (1, 1, 1, 1))[frame, 1 + y.clamp(-1, height)[:, :, None], 1 + x.clamp(-1, width)[:, None]]
