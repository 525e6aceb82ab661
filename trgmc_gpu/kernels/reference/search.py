"""Block matching, to the nearest pixel."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..types import SEARCH_STRIDE

_MIN_ENERGY = 1e-3  # keeps a flat block from dividing by zero
_MIN_FFT_BATCH, _FFT_BATCH_RATIO = 64, 4  # thumbnails are so small that the padding costs less than a plan


def match_blocks(
    images: Tensor,  # [B + 1, h, w] consecutive, with 0 where nothing is known
    preference: Tensor,  # [m, n] weighs their correlation at each shift, in the order of an FFT; 16 divides n
    main_costs: Tensor,  # [S, S] of each offset from its highest peak, by y and x; S is odd, and at most 7
    other_costs: Tensor,  # the same for the highest peak beyond those offsets
    down: Tensor,  # [rows, h / 2] the weights of each block's window, on every other pixel
    across: Tensor,  # [columns, w / 2]
    pitch: float,
) -> Tensor:  # [B, rows * columns, 2]
    """For each block, the shift near those two peaks at which its window correlates best with the next image."""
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
