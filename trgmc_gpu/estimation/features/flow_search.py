"""Each block's shift to the nearest pixel of the thumbnail, so that near and far things are both followed."""

from __future__ import annotations

from functools import lru_cache

import torch
from torch import Tensor

from ... import kernels
from ...kernels.types import CONTRAST_RIM, PATCH_SIDE, SEARCH_STRIDE
from ...runtime.devices import upload
from .correlation import preference_between_neighbours
from .flow_blocks import Blocks

# In pixels of the thumbnail:
_MAIN_REACH, _OTHER_REACH = 3, 2  # around the strongest shift, for parallax and roll; and around one other layer's
_WINDOW = 7  # from a block's centre, over which it is compared; a block alone is too small to be told apart there
_COST_PER_PIXEL, _OTHER_COST = 0.02, 0.15  # in correlation; they break ties in flat or repeating texture


def search_thumbnails(contrast: Tensor, blocks: Blocks) -> Tensor:  # [B + 1, h - 6, w - 6] -> [B, N, 2] units
    """The best shift near the two strongest of the whole frame."""
    thumbnails, device = contrast.nan_to_num(0.0), contrast.device
    preference = preference_between_neighbours(blocks.raster, device)
    return kernels.match_blocks(
        thumbnails, preference, *_costs(device), *_tents(blocks, device), blocks.coarser().pitch
    )


@lru_cache(maxsize=32)
def _tents(blocks: Blocks, device: torch.device) -> tuple[Tensor, Tensor]:  # [rows, h / 2] and [columns, w / 2]
    """The weights of a tent-shaped mean around each block, along each axis."""
    halvings = blocks.raster.top_level - blocks.level

    def along(axis: int, count: int) -> Tensor:
        centres = (blocks.origin[axis] + PATCH_SIDE * (torch.arange(count) + 0.5)) / 2**halvings
        pixels = torch.arange(CONTRAST_RIM, (blocks.size[axis] >> halvings) - CONTRAST_RIM, SEARCH_STRIDE) + 0.5
        weights = (1 - (pixels - centres[:, None]).abs() / _WINDOW).clamp(min=0)
        return upload(weights * (SEARCH_STRIDE / _WINDOW), device)

    rows, columns = blocks.shape
    return along(1, rows), along(0, columns)


@lru_cache(maxsize=8)
def _costs(device: torch.device) -> tuple[Tensor, Tensor]:  # [S, S] each
    """Of each offset from the main peak, and from the other."""
    offsets = torch.arange(-_MAIN_REACH, _MAIN_REACH + 1.0)
    main = _COST_PER_PIXEL * torch.hypot(offsets, offsets[:, None])
    return upload(main, device), upload(torch.full((2 * _OTHER_REACH + 1,) * 2, _OTHER_COST), device)
