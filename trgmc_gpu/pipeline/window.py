"""The frames that are in memory at one time: a stretch of one clip, or of several side by side."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..devices import upload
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
    overlays: Tensor | None = None  # [clips, h, w] float32: NaN under burnt-in graphics, 0 elsewhere

    @classmethod
    def join(cls, parts: Sequence[Window]) -> Window:
        if len(parts) == 1:
            return parts[0]
        hidden = None
        if any(part.hidden is not None for part in parts):
            hidden = torch.cat([torch.zeros_like(p.pixels).bool() if p.hidden is None else p.hidden for p in parts])
        arrays = (np.concatenate([getattr(part, name) for part in parts]) for name in ("clip", "frame", "times"))
        return cls(torch.cat([part.pixels for part in parts]), hidden, *arrays)  # type: ignore[arg-type]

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

    def pyramid(self, positions: np.ndarray, top_level: int | None = None) -> Pyramid:
        index = upload(positions, self.pixels.device)
        images = self.pixels.contiguous() if len(self) == len(positions) == 1 else self.pixels.index_select(0, index)
        if self.hidden is not None or self.overlays is not None:
            images = images.float()
        if self.hidden is not None:
            images.masked_fill_(self.hidden.index_select(0, index), torch.nan)
        if self.overlays is not None:
            images += (
                self.overlays if len(self.overlays) == 1 else self.overlays[upload(self.clip[positions], index.device)]
            )
        return build_pyramid(images, self.raster.top_level if top_level is None else top_level)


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


def regroup(pieces: Iterable[Window], length: int) -> Iterator[Window]:
    """Windows that end on a multiple of `length`, so that each ends on a keyframe."""
    waiting: list[Window] = []
    end = length
    for piece in pieces:
        while len(piece) and piece.frame[-1] >= end:
            taken = end + 1 - piece.frame[0]
            window, waiting, piece = Window.join([*waiting, piece[:taken]]), [], piece[taken:]
            end += length
            yield window
            del window
        if len(piece):
            waiting.append(piece)
    if waiting:
        yield Window.join(waiting)
