"""What every source of frames offers."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from fractions import Fraction
from itertools import islice
from numbers import Real
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError

Size = tuple[int, int]  # width, height
DEFAULT_FPS = 30.0  # for a source that states no rate
MAX_SIDE = 16384  # pixels; with the next, it refuses a frame before memory is taken for it
MAX_PIXELS = 8192 * 8192
_BLOCK_PIXELS = 4 << 20  # bounds the memory of a block of large frames
_MAX_BLOCK_FRAMES = 32  # bounds a block of small ones
_Item = TypeVar("_Item")


class Block(NamedTuple):
    """A few consecutive frames."""

    pixels: Tensor  # grey [n, h, w], uint8 or float32 in any range; or colour [n, 3, H, W] uint8
    times: np.ndarray  # [n] seconds


class Clip(ABC):
    """Frames of one size, upright, in the order shown."""

    name: str
    size: Size
    expected_frames: int | None = None  # for progress bars only: headers are often wrong
    pixel_aspect = Fraction(1)
    home: torch.device | None = None  # where the frames already are
    on_disk = False  # whether reading is slow, and safe in another thread
    rereadable = True

    def count_frames(self) -> int | None:
        """The length, as well as it can be known without decoding."""
        return self.expected_frames

    @abstractmethod
    def grey(self, size: Size) -> Iterator[Block]:
        """Brightness, resized to `size`."""

    @abstractmethod
    def colour(self, wanted: np.ndarray | None = None) -> Iterator[Block]:
        """RGB at full size; with `wanted`, only the frames of those sorted numbers."""


def check_size(name: str, size: Size) -> Size:
    width, height = size
    if min(size) < 1:
        raise InputError(f"{name}: frames of {width}x{height} have no pixels")
    if max(size) > MAX_SIDE or width * height > MAX_PIXELS:
        raise InputError(f"{name}: frames of {width}x{height} are over the limit of {MAX_SIDE} a side or 8192x8192")
    return size


def check_fps(fps: float | None) -> float:
    if fps is None:
        return DEFAULT_FPS
    if not isinstance(fps, Real) or not 0 < float(fps) < math.inf:
        raise InputError(f"fps must be a positive number, not {fps!r}")
    return float(fps)


def block_length(size: Size) -> int:
    width, height = size
    return min(_MAX_BLOCK_FRAMES, max(1, _BLOCK_PIXELS // (width * height)))


def grouped(items: Iterable[_Item], length: int) -> Iterator[list[_Item]]:
    iterator = iter(items)
    while group := list(islice(iterator, length)):
        yield group


def picked(items: Iterable[_Item], wanted: np.ndarray | None) -> Iterator[_Item]:
    """The items at the sorted positions `wanted`, reading no further than the last."""
    if wanted is None:
        return iter(items)
    numbers = set(wanted.tolist())
    return (item for number, item in enumerate(islice(items, max(numbers, default=-1) + 1)) if number in numbers)


def blocks_of(frames: Iterable[tuple[np.ndarray, float]], size: Size) -> Iterator[Block]:
    """Stack timed grey `[h, w]` or colour `[H, W, 3]` frames."""
    for group in grouped(frames, block_length(size)):
        pixels = torch.from_numpy(np.stack([frame for frame, _ in group]))
        times = np.array([time for _, time in group])
        yield Block(pixels if pixels.ndim == 3 else pixels.permute(0, 3, 1, 2), times)
