"""The frames that are in memory at one time: a stretch of one clip, or of several side by side.

A *frame* is a number within its clip. A *position* is an index into a window.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ... import kernels
from ...kernels.types import Pyramid
from ...media.clip import Block
from ...media.pixels import stretch_each
from ...runtime.devices import large_empty, upload
from ...runtime.indexing import run_starts
from .ignore import Ignored
from .raster import Raster, Scaling, raster_of


@dataclass(frozen=True, eq=False)
class Window:
    pixels: Tensor  # [T, h, w] uint8; 0 on pixels to leave out, and nowhere else
    clip: np.ndarray  # [T] ascending
    frame: np.ndarray  # [T] consecutive within each clip
    times: np.ndarray  # [T] seconds
    clear: Tensor | None = None  # [K, h, w] uint8: 0 under the fixed layer, and 1 elsewhere
    clear_of: np.ndarray | None = None  # [T] which of those each frame has
    carries: bool = False  # whether each clip's first frame here was the last of the window before
    is_live: bool = False  # whether its last frame must be answered at once

    @classmethod
    def from_block(
        cls, block: Block, scaling: Scaling, ignore: Ignored | None, device: torch.device, *, start: int, clip: int = 0
    ) -> Window:
        """Upload grey frames from number `start` on as bytes, less what is ignored. It overwrites the block."""
        count = len(block.pixels)
        crop = (slice(None), slice(scaling.raster.height), slice(scaling.raster.width))
        pixels = upload(block.pixels, device)[crop]
        ignored = None if ignore is None else ignore.masks(start, count, device)[crop]
        if pixels.dtype != torch.uint8:
            unknown = ~pixels.isfinite()
            ignored = unknown if ignored is None else ignored | unknown
            pixels = stretch_each(pixels.masked_fill(ignored, torch.nan))
        pixels.clamp_(min=1)
        if ignored is not None:
            pixels.mul_(1 - ignored.view(torch.uint8))  # on the CPU, `masked_fill` is much slower
        return cls(pixels, np.full(count, clip), np.arange(start, start + count), block.times)

    @classmethod
    def join(cls, parts: Sequence[Window], pixels: Tensor | None = None) -> Window:
        """Concatenate windows. `pixels` are those of all the parts, if they already lie together."""
        if len(parts) == 1:
            return parts[0]
        return cls(
            pixels=torch.cat([part.pixels for part in parts]) if pixels is None else pixels,
            clip=np.concatenate([part.clip for part in parts]),
            frame=np.concatenate([part.frame for part in parts]),
            times=np.concatenate([part.times for part in parts]),
            carries=parts[0].carries,
        )

    def __len__(self) -> int:
        return len(self.frame)

    def __getitem__(self, part: slice) -> Window:
        return Window(self.pixels[part], self.clip[part], self.frame[part], self.times[part])

    @property
    def raster(self) -> Raster:
        return raster_of(self.pixels.shape[2], self.pixels.shape[1])

    @property
    def is_carried(self) -> np.ndarray:  # [T] bool
        return run_starts(self.clip) & self.carries

    def position(self, clip: np.ndarray, frame: np.ndarray) -> np.ndarray:
        first = np.searchsorted(self.clip, clip)
        return first + frame - self.frame[first]

    def under(self, clear: Tensor | None, clear_of: np.ndarray | None = None) -> Window:
        """Return this window under another fixed layer."""
        return self if clear is self.clear else replace(self, clear=clear, clear_of=clear_of)

    def partly_under(self, other: Window, is_taken: np.ndarray) -> Window:  # [T] bool
        """Return this window with the fixed layer of the `other` in some of its frames."""
        assert other.clear is not None and other.clear_of is not None
        own = torch.ones_like(other.clear[:1]) if self.clear is None else self.clear
        own_rows = 0 if self.clear_of is None or self.clear is None else self.clear_of
        return self.under(torch.cat([own, other.clear]), np.where(is_taken, len(own) + other.clear_of, own_rows))

    def frames(self, positions: np.ndarray) -> Tensor:  # [B] -> [B, h, w]
        """Return these frames, with what lies under the fixed layer as unknown."""
        first, device = int(positions[0]), self.pixels.device
        if (positions[1:] - positions[:-1] == 1).all():
            images = self.pixels[first : first + len(positions)]
        else:
            images = self.pixels.index_select(0, upload(positions, device))
        if self.clear is None or self.clear_of is None:
            return images
        return images * self.clear[slice(None) if len(self.clear) == 1 else upload(self.clear_of[positions], device)]

    def indexed(self, positions: np.ndarray) -> tuple[Tensor, Tensor]:  # [B] -> [T or B, h, w] and [B]
        """Return the same as frames and an index into them, which spares a copy where there is no fixed layer."""
        if self.clear is None:
            return self.pixels, upload(positions, self.pixels.device)
        return self.frames(positions), torch.arange(len(positions), device=self.pixels.device)

    def pyramid(self, positions: np.ndarray, top_level: int | None = None) -> Pyramid:
        """Build pyramids up to that level, or to the thumbnail."""
        return kernels.pyramid(self.frames(positions), self.raster.top_level if top_level is None else top_level)


def regroup(
    pieces: Iterable[Window], length: int, expected: int | None = None, *, carry: bool = False
) -> Iterator[Window]:
    """Yield windows that end on a multiple of `length`, and so on a keyframe. Each overwrites the last.

    A clip that is `expected` to have fewer frames gets a smaller buffer. With `carry`, a window starts with the frame
    that ended the one before.
    """
    buffer: Tensor | None = None
    waiting: list[Window] = []
    filled, last_frame = 0, length
    for piece in pieces:
        while len(piece):
            room = last_frame + 1 - piece.frame[0]
            part, piece = piece[:room], piece[room:]
            if buffer is None or filled + len(part) > len(buffer):
                capacity = min(length + 1, max(expected, len(part))) if expected and buffer is None else length + 1
                old, buffer = buffer, large_empty((capacity, *part.pixels.shape[1:]), part.pixels)
                if old is not None:
                    buffer[:filled] = old[:filled]
            waiting.append(replace(part, pixels=buffer[filled : filled + len(part)].copy_(part.pixels)))
            filled += len(part)
            if part.frame[-1] == last_frame:
                yield Window.join(waiting, buffer[:filled])
                last, waiting, filled = waiting[-1][-1:], [], 0
                if carry:
                    waiting, filled = [replace(last, pixels=buffer[:1].copy_(last.pixels), carries=True)], 1
                last_frame += length
    if buffer is not None and any(not part.carries for part in waiting):
        yield Window.join(waiting, buffer[:filled])
