"""NV12 and P010, the layouts of a GPU's video engines: a plane of luma, and one of interleaved 4:2:0 chroma."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any

import av
import torch
from av.video.reformatter import ColorRange
from torch import Tensor
from torch.nn.functional import interpolate

from .clip import HLG, PQ
from .conversion import luma_shares_of
from .levels import MAX_16_BIT, tone_map
from .video import ColourTags

_PITCH = 256  # bytes; the rows of a CUDA surface start on multiples of this
WAVES_SIZE = (328, 248)  # above the engines' least size, and no multiple of the pitch or a block


def planes_of(frames: Sequence[av.VideoFrame]) -> tuple[Tensor, Tensor]:  # [n, 1, H, W] and [n, 2, H / 2, W / 2]
    """Copies on the frames' own device: bytes, or for more bits, float32 on the same scale."""
    # Given the plane itself, torch would pass a stream, which PyAV refuses. Both work on the default one.
    luma, chroma = ([torch.from_dlpack(frame.planes[index].__dlpack__()) for frame in frames] for index in (0, 1))
    return _stacked(luma)[:, None], _stacked(chroma).movedim(3, 1).contiguous()


def _stacked(planes: list[Tensor]) -> Tensor:
    if planes[0].dtype == torch.uint8:
        return torch.stack(planes)
    # Few operations take uint16. The value's bits are the word's highest.
    return (torch.stack([plane.view(torch.int16) for plane in planes]).int() & MAX_16_BIT) / 256


def frames_of(luma: Tensor, chroma: Tensor) -> Iterator[av.VideoFrame]:  # bytes, shaped as above
    """NVENC is given only the luma's address and pitch, so the chroma must follow in the same buffer."""
    count, _, height, width = luma.shape
    surfaces = luma.new_empty(count, height * 3 // 2, -(-width // _PITCH) * _PITCH)[..., :width]
    surfaces[:, :height] = luma[:, 0]
    surfaces[:, height:] = chroma.movedim(1, 3).flatten(2)
    context = {"cuda_context": _context(luma.device)} if luma.is_cuda else {}
    return (av.VideoFrame.from_dlpack((surface[:height], surface[height:]), **context) for surface in surfaces)


def moving_waves(count: int) -> Tensor:  # [count, 3, H, W] uint8
    """Draw frames to try an engine on, in which every plane and every frame differs."""
    time, channel, y, x = torch.meshgrid(*map(torch.arange, (count, 3, *WAVES_SIZE[::-1])), indexing="ij")
    return (128 + 90 * (x / 17 + y / 11 + time / 2 + 2 * channel).sin()).byte()


def make_current(device: torch.device) -> None:
    """FFmpeg is to use torch's CUDA context, which a new thread gets only with its first call."""
    if device.type == "cuda":
        torch.cuda.set_device(device)
        torch.cuda.synchronize(device)


@cache
def _context(device: torch.device) -> Any:
    return av.video.frame.CudaContext(device.index, primary_ctx=False, current_ctx=True)


def in_limited_range(luma: Tensor, chroma: Tensor) -> tuple[Tensor, Tensor]:  # bytes in full range
    return (16 + luma * (219 / 255)).round_().byte(), (128 + (chroma - 128.0) * (224 / 255)).round_().byte()


def to_rgb(luma: Tensor, chroma: Tensor, tags: ColourTags) -> Tensor:  # -> [n, 3, H, W] uint8
    """HDR is tone-mapped."""
    is_full = tags.range == ColorRange.JPEG
    bright = luma / 255 if is_full else (luma - 16.0) / 219
    colour = interpolate((chroma - 128.0) / (255 if is_full else 224), luma.shape[2:], mode="bilinear")
    red_share, blue_share = luma_shares_of(tags.matrix)
    blue = bright + (2 - 2 * blue_share) * colour[:, :1]
    red = bright + (2 - 2 * red_share) * colour[:, 1:]
    green = (bright - red_share * red - blue_share * blue) / (1 - red_share - blue_share)
    signal = torch.cat([red, green, blue], 1).clamp_(0, 1)
    if tags.transfer in (PQ, HLG):
        return tone_map(signal.mul_(MAX_16_BIT).round_().int(), tags.transfer)
    return signal.mul_(255).round_().byte()
