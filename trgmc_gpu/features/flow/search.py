"""Each block's shift to the nearest pixel of the thumbnail, so that near and far things are both followed."""

from __future__ import annotations

from functools import lru_cache

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...runtime.devices import upload
from ..correlation import FinePeak, correlation_peaks, fine_peak
from .blocks import SIDE, Blocks
from .contrast import RIM

# In pixels of the thumbnail:
_MAIN_REACH, _OTHER_REACH = 3, 2  # around the strongest shift, for parallax and roll; and around one other layer's
_WINDOW = 7  # from a block's centre, over which it is compared; a block alone is too small to be told apart there
_STRIDE = 2  # between the pixels compared; the images are smoothed, so the others say the same
_COST_PER_PIXEL, _OTHER_COST = 0.02, 0.15  # in correlation; they break ties in flat or repeating texture


def search_thumbnails(contrast: Tensor, blocks: Blocks) -> Tensor:  # [B + 1, h - 6, w - 6] -> [B, 2, N]
    """The best shift near the two strongest of the whole frame."""
    thumbnails = pad(contrast.nan_to_num(0.0), (RIM,) * 4)
    peaks = correlation_peaks(thumbnails, blocks.raster, _MAIN_REACH)
    # With the batch as the last axis, every product and mean below runs over long rows.
    before = thumbnails[:-1, ::_STRIDE, ::_STRIDE].permute(1, 2, 0).contiguous()
    after = pad(thumbnails[1:], (1, 1, 1, 1))
    around_main = _block_means(_products(before, after, peaks.main, _MAIN_REACH), blocks)
    around_other = _block_means(_products(before, after, peaks.other, _OTHER_REACH), blocks)
    energy = _block_means(before.square()[:, :, None], blocks)

    offsets, is_other, costs = _candidates(after.device)
    scores = torch.cat([around_main, around_other], 1).div_(energy + 1e-3).sub_(costs)
    best = scores.max(1).indices.T
    shifts = torch.where(is_other[best], peaks.other[:, None], peaks.main[:, None]) + offsets[best]
    return shifts.mT.float()


def main_shift(contrast: Tensor, blocks: Blocks) -> FinePeak:  # [B + 1, h - 6, w - 6]
    """The strongest shift of the whole frame, to a fraction of a pixel."""
    return fine_peak(pad(contrast.nan_to_num(0.0), (RIM,) * 4), blocks.raster)


def _products(
    before: Tensor,  # [h / 2, w / 2, B]
    after: Tensor,  # [B, h + 2, w + 2] with a border of zeros
    shift: Tensor,  # [B, 2] whole pixels
    reach: int,
) -> Tensor:  # [h / 2, w / 2, S, B]
    """One thumbnail times the next, at each of the S shifts within `reach` of `shift`."""
    _, height, width = after.shape
    steps = torch.arange(1 - reach, max(height, width) + reach, device=after.device)
    x = (steps[: width - 2 + 2 * reach] + shift[:, :1]).clamp_(0, width - 1)
    y = (steps[: height - 2 + 2 * reach] + shift[:, 1:]).clamp_(0, height - 1)
    moved = after.gather(1, y[..., None].expand(-1, -1, width))
    moved = moved.gather(2, x[:, None].expand(-1, y.shape[1], -1)).permute(1, 2, 0).contiguous()
    views = moved.unfold(0, 2 * reach + 1, _STRIDE).unfold(1, 2 * reach + 1, _STRIDE).movedim(2, -1)
    return torch.mul(views, before[:, :, None, None], out=before.new_empty(views.shape)).flatten(2, 3)


def _block_means(values: Tensor, blocks: Blocks) -> Tensor:  # [h / 2, w / 2, S, B] -> [N, S, B]
    down, across = _tents(blocks, values.device)
    rows = (down @ values.flatten(1)).view(len(down), values.shape[1], -1)
    return torch.bmm(across.expand(len(down), -1, -1), rows).view(blocks.count, *values.shape[2:])


@lru_cache(maxsize=32)
def _tents(blocks: Blocks, device: torch.device) -> tuple[Tensor, Tensor]:  # [rows, h / 2] and [columns, w / 2]
    """The weights of a tent-shaped mean around each block, along each axis."""
    halvings = blocks.raster.top_level - blocks.level

    def along(axis: int, count: int) -> Tensor:
        centres = (blocks.origin[axis] + SIDE * (torch.arange(count) + 0.5)) / 2**halvings
        pixels = torch.arange(0, blocks.size[axis] >> halvings, _STRIDE) + 0.5
        weights = (1 - (pixels - centres[:, None]).abs() / _WINDOW).clamp(min=0)
        return upload(weights * (_STRIDE / _WINDOW), device)

    rows, columns = blocks.shape
    return along(1, rows), along(0, columns)


@lru_cache(maxsize=8)
def _candidates(device: torch.device) -> tuple[Tensor, Tensor, Tensor]:  # [S, 2], [S, 1] bool and [S, 1]
    """Each searched shift's offset from its peak, whether that is the other peak, and its cost."""
    main, other = (torch.cartesian_prod(*[torch.arange(-r, r + 1)] * 2).flip(1) for r in (_MAIN_REACH, _OTHER_REACH))
    is_other = (torch.arange(len(main) + len(other)) >= len(main))[:, None]
    offsets = torch.cat([main, other])
    costs = torch.where(is_other, _OTHER_COST, _COST_PER_PIXEL * offsets.float().norm(dim=1, keepdim=True))
    return upload(offsets, device), upload(is_other, device), upload(costs, device)
