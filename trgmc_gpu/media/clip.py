"""What every source of frames offers, and the excerpt of one between two times. Nothing here imports torch."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from copy import copy
from enum import Enum, auto
from fractions import Fraction
from itertools import islice
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np

from ..errors import HardwareError, InputError
from ..runtime.progress import heartbeat
from .options import SAME_TIME, WHOLE, Span, check_rate

if TYPE_CHECKING:
    import torch
    from torch import Tensor


Size = tuple[int, int]  # width, height
DEFAULT_FPS = 30.0  # for a source that states no rate
PQ, HLG = 16, 18  # transfer characteristics, as ITU-T H.273 numbers them
MAX_SIDE = 16384  # pixels; with the next, it refuses a frame before memory is taken for it
MAX_PIXELS = 8192 * 8192
_BLOCK_PIXELS = 4 << 20  # bounds the memory of a block of large frames
_MAX_BLOCK_FRAMES = 32  # bounds a block of small ones
_Item = TypeVar("_Item")


@contextmanager
def blamed_on_hardware(engine: str) -> Iterator[None]:
    """Drivers, FFmpeg and PyAV each fail in their own ways. A fault of the input shows again in software."""
    try:
        yield
    except HardwareError:
        raise
    except Exception as error:
        raise HardwareError(f"{engine} failed ({type(error).__name__}: {error})") from error


class PixelFormat(Enum):
    GREY = auto()  # [n, h, w] uint8, or float32 in any range
    RGB = auto()  # [n, 3, H, W] uint8
    YUV = auto()  # luma [n, 1, H, W] and chroma [n, 2, H / 2, W / 2] in limited range, if the clip `has_plain_planes`
    DEEP = auto()  # [n, 1 or 3, H, W] float32 that is neither stretched nor tone-mapped, if it has `deep_bits`


class Block(NamedTuple):
    """A few consecutive frames."""

    pixels: Tensor
    times: np.ndarray  # [n] seconds
    chroma: Tensor | None = None  # for YUV, whose `pixels` are the luma

    @property
    def planes(self) -> tuple[Tensor, ...]:
        return (self.pixels,) if self.chroma is None else (self.pixels, self.chroma)


class Clip(ABC):
    """Frames of one size, upright, in the order shown."""

    name: str
    size: Size
    expected_frames: int | None = None  # for progress bars only: headers are often wrong
    pixel_aspect = Fraction(1)
    sensor_down = 0, 1  # the direction, x and y, from the first row that was stored to the last
    home: torch.device | None = None  # where the frames already are
    on_disk = False  # whether reading is slow, and safe in another thread
    rereadable = True
    is_whole = True  # false for an excerpt
    first_number = 0  # in the source, of the frame at which reading starts
    stop_time = math.inf  # seconds; reading may end here, and still report the damage that it has met
    deep_bits = 0  # of the values in `PixelFormat.DEEP`; 0 if the source has no more than 8
    has_plain_planes = False  # whether it is 8-bit 4:2:0 that needs no tone mapping or deinterlacing
    is_deep_grey = False
    is_hyperstack = False  # whether it is a stack with values, channels or slices that a video cannot hold

    def count_frames(self) -> int | None:
        """The length, as well as it can be known without decoding."""
        return self.expected_frames

    def seek(self, time: float, number: int | None = None) -> Clip:
        """The same clip, whose reading starts as shortly before `time` as it can.

        Skipped frames are counted, not decoded, so hidden damage among them would shift the numbers. If the frame
        at `time` is known to have another `number` than that count gives, nothing is skipped.
        """
        return self

    @abstractmethod
    def read(
        self, frames: np.ndarray | None = None, form: PixelFormat = PixelFormat.RGB, size: Size | None = None
    ) -> Iterator[Block]:
        """Read the `frames` with these sorted numbers, or all of them. Grey ones can be resized to `size`.

        Damage is reported when all frames are read in grey, as they are once for aligning.
        """


def check_size(name: str, size: Size) -> Size:
    width, height = size
    if min(size) < 1:
        raise InputError(f"{name}: frames of {width}x{height} have no pixels")
    if max(size) > MAX_SIDE or width * height > MAX_PIXELS:
        raise InputError(f"{name}: frames of {width}x{height} are over the limit of {MAX_SIDE} a side or 8192x8192")
    return size


def check_fps(fps: float | None) -> float:
    return DEFAULT_FPS if fps is None else check_rate(fps)


def block_length(size: Size) -> int:
    width, height = size
    return min(_MAX_BLOCK_FRAMES, max(1, _BLOCK_PIXELS // (width * height)))


def grouped(items: Iterable[_Item], length: int) -> Iterator[list[_Item]]:
    iterator = iter(items)
    while group := list(islice(iterator, length)):
        yield group


def picked(items: Iterable[_Item], wanted: np.ndarray | None, first: int = 0) -> Iterator[_Item]:
    """Yield the items with the sorted numbers `wanted`, counting from `first`, and read no further than the last."""
    numbers = None if wanted is None else set((wanted - first).tolist())
    for number, item in enumerate(islice(items, None if numbers is None else max(numbers, default=-1) + 1)):
        heartbeat()
        if numbers is None or number in numbers:
            yield item


def blocks_of(frames: Iterable[tuple[np.ndarray, float]], size: Size) -> Iterator[Block]:
    """Stack timed grey `[h, w]` or colour `[H, W, 3]` frames."""
    import torch

    for group in grouped(frames, block_length(size)):
        pixels = torch.from_numpy(np.stack([frame for frame, _ in group]))
        times = np.array([time for _, time in group])
        yield Block(pixels if pixels.ndim == 3 else pixels.permute(0, 3, 1, 2), times)


def excerpt(clip: Clip, span: Span) -> Clip:
    return clip if span == WHOLE else Excerpt(clip, span)


class Excerpt(Clip):
    """Times and numbers stay the source's. `first_number` is known once `read` has given a block."""

    is_whole = False

    def __init__(self, clip: Clip, span: Span) -> None:
        self.name, self.size, self.home = clip.name, clip.size, clip.home
        self.on_disk, self.rereadable = clip.on_disk, clip.rereadable
        self.pixel_aspect, self.sensor_down = clip.pixel_aspect, clip.sensor_down
        self._span = span
        self._clip = copy(clip.seek(span.start) if span.start else clip)
        self._clip.stop_time = span.end - SAME_TIME

    def read(
        self, frames: np.ndarray | None = None, form: PixelFormat = PixelFormat.RGB, size: Size | None = None
    ) -> Iterator[Block]:
        blocks = self._clip.read(frames, form, size)
        return self._within(blocks) if frames is None else blocks

    def _within(self, blocks: Iterator[Block]) -> Iterator[Block]:
        number, found = self._clip.first_number, False
        for pixels, times, _ in blocks:
            first, stop = np.searchsorted(times, np.subtract(self._span, SAME_TIME)).tolist()
            if first < stop:
                if not found:
                    self.first_number, found = number + first, True
                yield Block(pixels[first:stop], times[first:stop])
            if stop < len(times):
                break
            number += len(times)
        if not found:
            raise InputError(f"{self.name}: has no frame {self._span}; check start and end")
