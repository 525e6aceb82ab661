"""The frames that are in memory at one time: a stretch of one clip, or of several side by side."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..devices import large_empty, upload
from ..features.pyramid import Pyramid, build_pyramid
from ..features.raster import Raster, Scaling
from ..video.clip import Block
from ..video.levels import stretch_each
from .ignore import Ignored


@dataclass
class Window:
    pixels: Tensor  # [T, h, w] uint8
    hidden: Tensor | None  # [T, h, w] bool, True on pixels to leave out
    clip: np.ndarray  # [T] ascending
    frame: np.ndarray  # [T] numbers within the clip, consecutive
    times: np.ndarray  # [T] seconds
    overlays: Pyramid | None = None  # of each clip: NaN under burnt-in graphics, 0 elsewhere

    @classmethod
    def join(cls, parts: Sequence[Window], pixels: Tensor | None = None) -> Window:
        """`pixels` are those of all the parts, if they already lie together."""
        if len(parts) == 1:
            return parts[0]
        hidden = None
        if any(part.hidden is not None for part in parts):
            hidden = torch.cat([torch.zeros_like(p.pixels).bool() if p.hidden is None else p.hidden for p in parts])
        arrays = (np.concatenate([getattr(part, name) for part in parts]) for name in ("clip", "frame", "times"))
        return cls(torch.cat([part.pixels for part in parts]) if pixels is None else pixels, hidden, *arrays)  # type: ignore[arg-type]

    def __len__(self) -> int:
        return len(self.frame)

    def __getitem__(self, part: slice) -> Window:
        hidden = None if self.hidden is None else self.hidden[part]
        return Window(self.pixels[part], hidden, self.clip[part], self.frame[part], self.times[part])

    @property
    def raster(self) -> Raster:
        return Raster(self.pixels.shape[2], self.pixels.shape[1])

    def position(self, clip: np.ndarray, frame: np.ndarray) -> np.ndarray:
        first = np.searchsorted(self.clip, clip)
        return first + frame - self.frame[first]

    def pyramid(self, positions: np.ndarray, top_level: int | None = None, *, quick: bool = False) -> Pyramid:
        """`quick` leaves level 0 in bytes, with its graphics; a patch that meets them just fails to match."""
        index = upload(positions, self.pixels.device)
        images = self.pixels.contiguous() if len(self) == len(positions) == 1 else self.pixels.index_select(0, index)
        if self.hidden is not None:
            images = images.float().masked_fill_(self.hidden.index_select(0, index), torch.nan)
        pyramid = build_pyramid(images, self.raster.top_level if top_level is None else top_level)
        if self.overlays is not None:
            own = slice(None) if len(self.overlays[0]) == 1 else upload(self.clip[positions], index.device)
            for level in range(quick, len(pyramid)):
                pyramid[level] = pyramid[level].float().add_(self.overlays[level][own])
        return pyramid


def prepare(block: Block, scaling: Scaling, ignored: Ignored | None, device: torch.device, start: int = 0) -> Window:
    """Grey frames as 8-bit pixels on the device, with nothing left of what is ignored."""
    crop = (slice(None), slice(scaling.raster.height), slice(scaling.raster.width))
    pixels, count = upload(block.pixels, device)[crop], len(block.pixels)
    hidden = None if ignored is None else ignored.masks(start, count, device)[crop]
    if pixels.dtype != torch.uint8:
        hidden = ~pixels.isfinite() if hidden is None else hidden | ~pixels.isfinite()
        pixels = stretch_each(pixels.masked_fill(hidden, torch.nan))
    if hidden is not None:
        pixels = pixels.masked_fill(hidden, 0)
    return Window(pixels, hidden, np.zeros(count, np.int64), np.arange(start, start + count), block.times)


def regroup(pieces: Iterable[Window], length: int, expected: int | None = None) -> Iterator[Window]:
    """Windows that end on a multiple of `length`, so that each ends on a keyframe. Each overwrites the last."""
    buffer: Tensor | None = None
    waiting: list[Window] = []
    filled, end = 0, length
    for piece in pieces:
        while len(piece):
            part, piece = piece[: end + 1 - piece.frame[0]], piece[end + 1 - piece.frame[0] :]
            if buffer is None or filled + len(part) > len(buffer):
                capacity = min(length + 1, max(expected, len(part))) if expected and buffer is None else length + 1
                old, buffer = buffer, large_empty((capacity, *part.pixels.shape[1:]), part.pixels)
                if old is not None:
                    buffer[:filled] = old[:filled]
            part.pixels = buffer[filled : filled + len(part)].copy_(part.pixels)
            waiting.append(part)
            filled += len(part)
            if part.frame[-1] == end:
                yield Window.join(waiting, buffer[:filled])
                waiting, filled, end = [], 0, end + length
    if buffer is not None and waiting:
        yield Window.join(waiting, buffer[:filled])
